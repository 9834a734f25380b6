import imagecodecs
import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import nifti_values, rms, voxels


@pytest.fixture(scope="module")
def chest(data):
    return nifti_values(data / "nifti/chest.nii.gz")


@pytest.mark.parametrize(("name", "fidelity", "entropy"), [("chest", 0.957, 7.03), ("head", 0.949, 6.73)])
def test_preset_paper_gives_the_papers_figures(data, tmp_path, name, fidelity, entropy):
    source = imagecodecs.imread(data / f"paper/{name}.png")[..., 0]
    whe.process(data / f"paper/{name}.png", tmp_path / "out.png", preset="paper")
    result = imagecodecs.imread(tmp_path / "out.png")
    assert whe.metrics.structural_fidelity(source, result) == pytest.approx(fidelity, abs=0.002)
    assert whe.metrics.entropy(result) == pytest.approx(entropy, abs=0.1)
    assert rms(result, imagecodecs.imread(data / f"paper/{name}-published-result.png")) < 1.2


@pytest.mark.parametrize(
    ("source", "z"),
    [("nifti/chest.nii.gz", 10), ("nifti/chest.nii.gz", 90), ("dicom/abdomen", 5), ("dicom/head-tilted-uneven", 6)],
)
def test_defaults_are_close_to_the_exact_result(data, source, z):
    plane = whe.open_volume(data / source).data[z].compute()
    exact = 255 * whe.tone_map(plane, levels=2048, downscale=1, dither_levels=True, dtype="float32")
    fast = 255 * whe.tone_map(plane, dtype="float32")
    assert rms(fast, exact) < 1
    assert np.abs(fast - exact).max() < 4


def test_volume_mode_at_downscale_4_is_close_to_exact(chest):
    piece = chest[60:124, 230:294, 130:194]
    settings = {"mode": "volume", "spacing": (1, 0.78125, 0.78125), "dtype": "float32"}
    assert 255 * rms(whe.tone_map(piece, downscale=4, **settings), whe.tone_map(piece, downscale=1, **settings)) < 1.5


def test_volume_mode_scores_higher_on_coronal_cuts(chest):
    def coronal(mode):
        result = whe.tone_map(chest, spacing=(1, 0.78125, 0.78125), mode=mode)
        return whe.metrics.structural_fidelity(*(each[:, 180:400:20].swapaxes(0, 1) for each in (chest, result)))

    assert coronal("volume") > coronal("slice")


@pytest.mark.parametrize(("source", "padding"), [("dicom/abdomen", -3024), ("dicom/head-tilted-uneven", -1500)])
def test_fov_leaves_out_just_the_padding(data, source, padding):
    plane = voxels(data / source)[0]
    result = whe.tone_map(plane, mask="fov", value_range=(-4000, 3071), dtype="float32")
    assert np.array_equal(result == 0, plane == padding)
