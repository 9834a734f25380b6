import dask.array as da
import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import SPACING, save_nifti, torso, voxels
from whe_dask.quality import halo
from whe_dask.quality.steadiness import flicker

LEAST = {"lung": 0.9, "fat": 0.9, "organ": 0.9, "bone": 0.8, "brain": 0.8}


def mapped(image, **settings):
    return whe.tone_map(image, preset="all-in-one", **settings)


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("mask", [None, "body"])
def test_same_bytes_in_memory_lazily_and_from_file(tmp_path, mode, mask):
    image = np.concatenate([torso((7, 200, 210), noise) for noise in (3, 7, 15)])
    settings = {"mode": mode, "mask": mask}
    expected = mapped(image, spacing=SPACING, workers=1, **settings)
    assert np.array_equal(mapped(image, spacing=SPACING, workers=3, **settings), expected)
    assert np.array_equal(mapped(da.from_array(image, (5, 77, 110)), spacing=SPACING, **settings).compute(), expected)
    assert np.array_equal(mapped(image.astype(float), spacing=SPACING, **settings), expected)
    report = whe.process(save_nifti(tmp_path / "a.nii.gz", image), tmp_path / "b.zarr", preset="all-in-one", **settings)
    assert np.array_equal(voxels(tmp_path / "b.zarr"), expected)
    assert report.settings.exponent == (2.6 if mode == "volume" else 1.6)


def test_a_lone_slice_is_as_in_its_stack():
    assert np.array_equal(mapped(torso()[2]), mapped(torso())[2])


@pytest.mark.parametrize("values", [(-1000, -850), (600, 900), (26, 37)], ids=["lung", "bone", "brain"])
def test_without_noise_or_soft_tissue_a_step_still_shows(values):
    result = mapped(np.repeat(np.array([values] * 40, np.int16), 20, axis=1), dtype="float32")
    assert 255 * (result[:, 25].mean() - result[:, 15].mean()) > 15


def test_the_limit_follows_the_noise():
    def grain(noise):
        return mapped(np.random.default_rng(0).normal(30, noise, (128, 128)), dtype="float32").std() * 255 / noise

    assert grain(3) > 2.7 > grain(6.5) > 1.2 > grain(12)


def test_strength_scales_the_limits_and_0_leaves_the_base_curve():
    image = torso()[0]
    grains = [mapped(image, strength=each, dtype="float32")[40:55, 55:70].std() for each in (0, 0.5, 1, 2)]
    assert grains == sorted(set(grains))
    for base in (
        mapped(image, strength=0, dtype="float32"),
        mapped(torso(), clip_limit=0, mode="volume", dtype="float32")[0],
    ):
        assert (np.diff(base.ravel()[np.argsort(image, axis=None)]) >= 0).all()


def test_clip_limit_0_is_a_plain_window():
    result = whe.tone_map(torso(), clip_limit=0, value_range=(-160, 240), dtype="float32")
    assert np.allclose(result, np.clip((torso() + 160) / 400, 0, 1), atol=1e-6)


@pytest.mark.parametrize("edge", [(-800, 50), (-100, 60), (40, 700)])
def test_overshoot_is_well_below_opencvs(edge):
    import cv2

    def opencv(image, clip):
        return cv2.createCLAHE(clip, (8, 8)).apply((image + 1024).astype(np.uint16) << 4) / 257

    ours = halo.measure(255 * mapped(halo.step_edge(*edge), dtype="float32"))
    assert ours.overshoot <= 0.6 * halo.at_contrast(opencv, ours.contrast, 1, 10000, edge).overshoot


@pytest.mark.parametrize(
    ("name", "tissues"),
    [
        ("nifti/chest.nii.gz", ("lung", "fat", "organ", "bone")),
        ("dicom/abdomen", ("lung", "fat", "organ", "bone")),
        ("dicom/head-tilted-uneven", ("bone", "brain")),
    ],
)
@pytest.mark.release
def test_each_tissue_is_about_as_clear_as_in_its_window(data, name, tissues):
    table = whe.contrast(data / name, preset="all-in-one", slices=16)["tissues"]
    for tissue in tissues:
        assert table[tissue]["contrast"][12] >= LEAST[tissue], tissue
        assert table[tissue]["contrast"][5] >= 0.7, tissue
        assert table[tissue]["noise"] <= 1.35, tissue


@pytest.mark.parametrize(("name", "most"), [("nifti/chest.nii.gz", 2), ("dicom/head-tilted-uneven", 5)])
def test_no_flicker(data, name, most):
    scan = whe.open_volume(data / name)
    changes = flicker(
        scan.data[:64].compute(), lambda v: 255 * mapped(v, spacing=scan.spacing, dtype="float32"), scan.spacing
    )
    assert changes.max() <= most


def test_the_flicker_measure_sees_a_known_change():
    steps = np.array([0, 3, 0, 3])[:, None, None]
    assert flicker(torso(), lambda volume: volume + steps, SPACING) == pytest.approx(3)
