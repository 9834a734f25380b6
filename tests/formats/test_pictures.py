import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from skimage.color import rgb2hsv

import whe_dask as whe
from tests.support.scans import ct, save_nifti, voxels

PHOTO = np.random.default_rng(0).integers(60, 256, (30, 40, 3), np.uint8)


@pytest.mark.parametrize("name", ["b.png", "b.tif"])
def test_colour_is_mapped_on_v(tmp_path, name):
    Image.fromarray(np.dstack([PHOTO, np.full((30, 40), 255, np.uint8)])).save(tmp_path / "a.png")
    whe.process(tmp_path / "a.png", tmp_path / name)
    result = np.asarray(Image.open(tmp_path / name))
    assert np.array_equal(result.max(axis=2), whe.tone_map(PHOTO.max(axis=2)))
    bright = result.max(axis=2) > 100
    assert np.abs(rgb2hsv(result) - rgb2hsv(PHOTO))[bright, 1].max() < 0.01
    with pytest.raises(whe.WheError, match="colours"):
        whe.process(tmp_path / "a.png", tmp_path / "b.nii")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_turned_as_viewers_turn_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PHOTO).save(tmp_path / "a.JPG", exif=exif)
    assert np.array_equal(voxels(tmp_path / "a.JPG")[0], ImageOps.exif_transpose(Image.open(tmp_path / "a.JPG")))


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_cut_photo_is_refused(tmp_path, name):
    Image.fromarray(PHOTO).save(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
    with pytest.raises(whe.WheError, match="damaged"):
        voxels(tmp_path / name)


def test_palettes_and_separate_planes(tmp_path):
    indexed = Image.fromarray(PHOTO).quantize(16)
    indexed.save(tmp_path / "a.png")
    indexed.save(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "b.tif", np.moveaxis(PHOTO, 2, 0), photometric="rgb", planarconfig="separate")
    assert np.array_equal(voxels(tmp_path / "a.png")[0], indexed.convert("RGB"))
    assert np.array_equal(voxels(tmp_path / "a.tif")[0] >> 8, indexed.convert("RGB"))
    assert np.array_equal(voxels(tmp_path / "b.tif")[0], PHOTO)


def test_tiff_spacing(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 40}
    tifffile.imwrite(tmp_path / "a.tif", ct(), imagej=True, resolution=(1 / 10, 1 / 20), metadata=metadata)
    sizes = {"axes": "ZYX", "PhysicalSizeX": 10, "PhysicalSizeY": 20, "PhysicalSizeZ": 40}
    tifffile.imwrite(tmp_path / "a.ome.tif", ct(), metadata=sizes)
    for name in ("a.tif", "a.ome.tif"):
        assert whe.open_volume(tmp_path / name).spacing == pytest.approx((0.04, 0.02, 0.01))


@pytest.mark.parametrize("shape", [(3, 8, 9), (5, 8, 3), (4, 1, 4), (1, 7, 1)])
def test_short_axes_of_a_tiff_never_become_colour(tmp_path, shape):
    whe.convert(save_nifti(tmp_path / "a.nii", ct(shape)), tmp_path / "b.tif", axis=2)
    assert np.array_equal(voxels(tmp_path / "b.tif"), ct(shape))


def test_png_takes_one_slice_that_it_can_hold(tmp_path):
    whe.process(save_nifti(tmp_path / "a.nii", ct()[:1]), tmp_path / "a.png", dtype="uint16")
    assert np.array_equal(
        np.asarray(Image.open(tmp_path / "a.png")), whe.tone_map(ct()[0], spacing=0.75, dtype="uint16")
    )
    with pytest.raises(whe.WheError, match="not int16"):
        whe.convert(tmp_path / "a.nii", tmp_path / "b.png")
    with pytest.raises(whe.WheError, match="one slice"):
        whe.process(save_nifti(tmp_path / "b.nii", ct()), tmp_path / "b.png")


def test_a_folder_of_unrelated_pictures_is_no_stack(tmp_path):
    for name in ("head.png", "chest.png"):
        imagecodecs.imwrite(tmp_path / name, PHOTO)
    with pytest.raises(whe.WheError, match="order is unclear"):
        whe.open_volume(tmp_path)
