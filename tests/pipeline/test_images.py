"""`tone_map_image` equals `whe map` on the same file."""

import inspect
from functools import partial

import dask
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr

import whe_dask as whe
from tests.support.scans import LPS, SPACING, STORAGE, nifti_values, phantom, torso
from whe_dask.pipeline.arrays import warn_of_no_spacing

SETTINGS = [{}, {"preset": "all-in-one", "mask": "body"}, {"mode": "volume", "dtype": "float32"}]


def nothing_is_computed():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed"))


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("storage", STORAGE)
def test_nibabel_simpleitk_and_volume(tmp_path, storage, settings):
    scaled = nib.Nifti1Image(torso((6, 50, 44)).T + 0.25, LPS, dtype="i2").as_reoriented(STORAGE[storage])
    nib.save(scaled, source := tmp_path / "a.nii.gz")
    whe.process(source, tmp_path / "b.nii", **settings)
    expected, image = nifti_values(tmp_path / "b.nii"), whe.tone_map_image(nib.load(source), **settings)
    nib.save(image, tmp_path / "c.nii")
    assert np.array_equal(nifti_values(tmp_path / "c.nii"), expected)
    assert np.allclose(image.affine, scaled.affine)

    read = sitk.ReadImage(source)
    image = whe.tone_map_image(read, **settings)
    assert np.abs(sitk.GetArrayFromImage(image) - expected.astype(float)).max() <= expected.max() / 200
    assert (image.GetDirection(), image.GetOrigin()) == (read.GetDirection(), read.GetOrigin())

    volume, result = whe.tone_map_image(whe.open_volume(source), **settings), whe.open_volume(tmp_path / "b.nii")
    assert np.array_equal(volume.data.compute(), result.data.compute())
    assert np.allclose(volume.affine, result.affine)


@pytest.mark.parametrize("dims", ["zyx", "xyz", "yzx"])
def test_xarray_by_names_and_coordinates_and_lazily(dims):
    values = torso((6, 50, 44))
    coordinates = {name: step * np.arange(n) for name, step, n in zip("zyx", SPACING, values.shape, strict=True)}
    image = xr.DataArray(values, coordinates, tuple("zyx"), attrs={"units": "HU", "site": "A"}).transpose(*dims)
    with nothing_is_computed():
        lazy = whe.tone_map_image(image.chunk(20), preset="lung", mode="volume")
    for result in (lazy, whe.tone_map_image(image, preset="lung", mode="volume")):
        assert (result.dims, result.attrs) == (tuple(dims), {"site": "A"})
        assert np.array_equal(
            result.transpose(*"zyx"), whe.tone_map(values, spacing=SPACING, preset="lung", mode="volume")
        )


def test_a_plain_array_is_sent_to_tone_map():
    with pytest.raises(whe.WheError, match="use tone_map"):
        whe.tone_map_image(torso())


def test_tone_map_sends_images_to_tone_map_image(caplog):
    for image in (nib.Nifti1Image(torso().T, LPS), phantom(22, 64)):
        with pytest.raises(whe.WheError, match="use tone_map_image"):
            whe.tone_map(image)
    assert np.array_equal(whe.tone_map(sitk.GetImageFromArray(torso())), whe.tone_map(torso()))
    assert "ignores the spacing of a SimpleITK image. tone_map_image uses it" in caplog.text


@pytest.mark.parametrize("kind", [np.asarray, xr.DataArray])
def test_a_preset_for_ct_warns_once_without_a_spacing(caplog, kind):
    warn_of_no_spacing.cache_clear()
    function = whe.tone_map if kind is np.asarray else whe.tone_map_image
    whe.tone_map(torso(), spacing=1, preset="ct2"), function(kind(torso()))
    assert "no spacing" not in caplog.text
    function(kind(torso()), preset="ct2"), function(kind(torso()), preset="ct2")
    assert caplog.text.count("no spacing") == 1


def test_every_function_that_takes_a_preset_takes_a_config(tmp_path):
    functions = [each for each in map(partial(getattr, whe), whe.__all__) if inspect.isfunction(each)]
    keywords = [inspect.signature(each).parameters for each in functions]
    assert {"config" in own for own in keywords if "preset" in own} == {True}
    (tmp_path / "mine.toml").write_text('preset = "ct2"\nstrength = 0.5')
    expected = whe.tone_map(torso(), spacing=1, preset="ct2", strength=0.5)
    assert np.array_equal(whe.tone_map(torso(), spacing=1, config=tmp_path / "mine.toml"), expected)
