import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import binary_fill_holes, gaussian_filter

import whe_dask as whe
from tests.support.scans import LPS, phantom, save_nifti, torso, voxels
from whe_dask.config import load_settings

VALUES, SPACING = torso((3, 180, 180), noise=8), (2.5, 1.5, 1.5)
AFFINE = LPS @ np.diag([2, 2, 1, 1])


@pytest.mark.parametrize(
    ("tissue", "window"), [("lung", (-1350, 150)), ("fat", (-160, 240)), ("organ", (-160, 240)), ("bone", (-500, 1300))]
)
@pytest.mark.parametrize(("gain", "white"), [(1, 1), (0.5, 255), (0.5, 65535)])
def test_a_window_scores_1_and_half_its_slope_a_half(tissue, window, gain, white):
    def operator(plane):
        return white * gain * np.clip((plane - window[0]) / np.ptp(window), 0, 1)

    row = whe.metrics.lesion_contrast(VALUES, operator, SPACING)[tissue]
    assert (row["contrast"][12], row["noise"]) == pytest.approx((0.93 * gain, gain), abs=0.01)  # Soft edges.


def test_blurring_loses_small_lesions_first():
    row = whe.metrics.lesion_contrast(VALUES, lambda plane: gaussian_filter((plane + 160) / 400, 2), SPACING, white=1)
    assert row["organ"]["contrast"][5] < 0.5 * row["organ"]["contrast"][25]
    assert row["organ"]["noise"] < 0.25


def test_discs_with_a_depth_go_through_that_many_slices():
    def mean_of_nine(volume):
        return np.broadcast_to(volume.mean(axis=0), volume.shape) / 400

    table = whe.metrics.lesion_contrast(torso((9, 120, 120)), mean_of_nine, (4, 2, 2), slices=[4], depth=12, white=1)
    assert table["organ"]["contrast"][25] == pytest.approx(3 / 9, abs=0.02)


def test_brain_is_measured_in_the_head_alone_and_all_in_one_shows_it():
    scan = phantom(40, 256)
    values, spacing = scan.data.compute(), scan.spacing

    def table(z, **settings):
        return whe.metrics.lesion_contrast(
            values[z], lambda p: whe.tone_map(p, dtype="float32", **settings), spacing[1:]
        )

    assert "brain" not in table(20)
    assert table(57)["brain"]["contrast"][12] < 0.3 < 0.75 < table(57, preset="all-in-one")["brain"]["contrast"][12]


def test_the_command_equals_the_function_on_arrays(tmp_path, cli):
    source = save_nifti(tmp_path / "a.nii.gz", VALUES + 1024, AFFINE)
    found = json.loads(cli("contrast", source, "--preset", "all-in-one", "--json", "-o", tmp_path / "sites.png").out)
    table = whe.metrics.lesion_contrast(
        VALUES, lambda p: whe.tone_map(p, spacing=1.5, preset="all-in-one", dtype="float32"), SPACING
    )
    for name, row in table.items():
        assert found["tissues"][name]["contrast"]["12"] == pytest.approx(row["contrast"][12], abs=1e-3)
    assert found["worst"] == pytest.approx(min(row["contrast"][12] for row in table.values()), abs=1e-3)
    assert Image.open(tmp_path / "sites.png").width > 1000
    faint = cli("contrast", source, "--mode", "volume", "--mask", "body", "--details", "--levels", 64).out.partition(
        "Faint lesions\n"
    )[2]
    assert [line.split()[0] for line in faint.splitlines()] == ["tissue", *table]
    assert "not in Hounsfield" in cli("contrast", save_nifti(tmp_path / "b.nii", VALUES / 1000), code=2).err


@pytest.mark.parametrize(
    "options", [{"clip_limits": [1, 2, 60]}, {"preset": "all-in-one", "strengths": [0.3, 0.8, 4]}], ids=str
)
def test_a_sweep_of_ct_takes_the_most_contrast_within_the_noise_bound(tmp_path, options):
    found = whe.sweep(
        save_nifti(tmp_path / "a.nii", VALUES, AFFINE),
        tmp_path / "s.png",
        exponents=[1.5],
        slices=1,
        mask="body",
        **options,
    )
    (contrast,), (noise,) = found["contrast"], found["noise"]
    assert noise[1] <= 1.35 < noise[2]
    assert contrast[0] < contrast[1] == found["best"]["contrast"]
    again = whe.contrast(tmp_path / "a.nii", preset=load_settings(config=tmp_path / "s.toml"), slices=1, mask="body")
    assert again["worst"] == pytest.approx(contrast[1], abs=1e-3)
    assert Image.open(tmp_path / "s.png").width >= 4 * 512


def test_other_data_is_swept_by_fidelity(tmp_path):
    found = whe.sweep(
        save_nifti(tmp_path / "a.nii", VALUES / 1000), tmp_path / "s.png", exponents=[1], clip_limits=[2], slices=1
    )
    assert found["by"] == "fidelity"


@pytest.mark.parametrize("photometric", ["miniswhite", "minisblack"])
def test_score_finds_the_mask_that_map_found(tmp_path, photometric):
    tifffile.imwrite(tmp_path / "a.tif", (VALUES + 1024).astype(np.uint16), photometric=photometric)
    whe.process(tmp_path / "a.tif", tmp_path / "b.tif", mask="body", dtype="float32")
    inside = np.array([binary_fill_holes(plane > 0) for plane in voxels(tmp_path / "b.tif")])
    assert 0.3 < inside.mean() < 0.8
    assert whe.score(tmp_path / "a.tif", tmp_path / "b.tif", mask="body") == whe.score(
        tmp_path / "a.tif", tmp_path / "b.tif", mask=inside
    )
