"""The preset ct-colour: the brightness of ct, and one hue for each HU, by whichever way it is computed."""

import dask.array as da
import numpy as np
import pytest
from PIL import Image

import whe_dask as whe
from tests.support.scans import LPS, head, save_nifti, torso, voxels
from whe_dask.config import load_settings, to_toml

SPACING, AFFINE = (2.5, 1.5, 1.5), LPS @ np.diag([2, 2, 1, 1])
SCAN = np.concatenate([torso((5, 61, 57), noise=60), head((4, 61, 57))])
TINT = np.array(load_settings("ct-colour").tint)


def ycbcr(colours):
    """JPEG's matrix, from its standard."""
    rows = [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
    return np.moveaxis(colours @ np.transpose(rows), -1, 0)


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "volume"}, {"mask": "body"}, {"dither": True}, {"downscale": 1}, {"levels": 300, "mode": "volume"}],
    ids=str,
)
def test_it_is_ct_with_the_hue_of_each_hu(options):
    scan = SCAN[3:7]
    grey, colour = (whe.tone_map(scan, spacing=SPACING, preset=name, **options) for name in ("ct", "ct-colour"))
    assert colour.shape == (*scan.shape, 3) and colour.dtype == np.uint8
    y, cb, cr = ycbcr(colour)
    assert np.abs(y - grey).max() <= 0.5
    assert np.abs(np.asarray(Image.fromarray(colour[0]).convert("L"), int) - grey[0]).max() <= 1
    wanted = np.interp(scan, TINT[:, 0], TINT[:, 1] + 1j * TINT[:, 2])
    got, fits = cb + 1j * cr, (colour.min(axis=-1) > 0) & (colour.max(axis=-1) < 255)
    assert np.abs(got - wanted)[fits].max() < 1 and np.abs(wanted[fits]).max() > 40
    paled = wanted * (np.abs(got) / np.maximum(np.abs(wanted), 1e-9)).clip(None, 1)
    assert np.abs(got - paled).max() < 1 < np.abs(got - wanted).max()


def test_floats_have_exactly_the_brightness_of_ct():
    grey, colour = (whe.tone_map(SCAN, spacing=SPACING, preset=name, dtype="float32") for name in ("ct", "CT-color"))
    assert np.abs(ycbcr(colour)[0] - grey).max() < 1e-6 and 0 <= colour.min() <= colour.max() <= 1
    assert np.abs(255 * colour - whe.tone_map(SCAN, spacing=SPACING, preset="ct-colour")).max() < 6


@pytest.mark.parametrize("options", [{}, {"mode": "volume", "mask": "body"}], ids=str)
def test_same_bytes_by_every_way(tmp_path, options):
    def mapped(image, **more):
        return whe.tone_map(image, **{"spacing": SPACING, "preset": "ct-colour", **options, **more})

    expected = mapped(SCAN, workers=1)
    assert np.array_equal(mapped(da.from_array(SCAN, (4, 33, 50))).compute(), expected)
    assert np.array_equal(mapped(SCAN.astype(float)), expected)
    assert np.array_equal(mapped(SCAN + 1024, hu_offset=1024), expected)
    turned = mapped(np.moveaxis(SCAN, 0, 2), axis=-1, spacing=(1.5, 1.5, 2.5))
    assert np.array_equal(np.moveaxis(turned, 2, 0), expected)
    whe.process(save_nifti(tmp_path / "a.nii.gz", SCAN, AFFINE), tmp_path / "b.zarr", preset="ct-colour", **options)
    assert np.array_equal(voxels(tmp_path / "b.zarr"), expected)


def test_a_tint_is_a_keyword_a_flag_and_a_key(tmp_path, cli):
    source, tint = save_nifti(tmp_path / "a.nii", SCAN, AFFINE), [[0, 0, 0], [500, 50, -20]]
    expected = whe.tone_map(SCAN, spacing=SPACING, preset="ct", tint=tint)
    (tmp_path / "short.toml").write_text(f'preset = "ct"\ntint = {tint}\n')
    (tmp_path / "long.toml").write_text(to_toml(load_settings("ct", None, {"tint": tint})))
    for flags in (
        ["--preset=ct", "--tint=0:0:0,500:50:-20"],
        *(["--config", each] for each in tmp_path.glob("*.toml")),
    ):
        cli("map", source, tmp_path / "b.nii", "--overwrite", *flags)
        assert np.array_equal(voxels(tmp_path / "b.nii"), expected)
    cli("map", source, tmp_path / "c.nii", "--preset", "ct-color", "--tint=")
    assert np.array_equal(voxels(tmp_path / "c.nii"), whe.tone_map(SCAN, spacing=SPACING, preset="ct"))


@pytest.mark.parametrize("tint", [[[0, 1]], [[5, 0, 0], [5, 1, 1]], [[0, 200, 0]], [[1e9, 0, 0]], "blue", 0])
def test_a_bad_tint_is_refused(tint):
    with pytest.raises(whe.WheError, match=r"\[HU, Cb, Cr\]"):
        whe.Settings(tint=tint)
