"""A palette colours a picture, but only shows a label map."""

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import whe_dask as whe
from tests.support.scans import torso, voxels

CLEAN = torso((3, 48, 40), noise=0)
LABELS = np.select([CLEAN == -820, CLEAN > 300], [1, 2]).astype("u1")
COLOURS, GREYS = [(9, 9, 70), (128, 0, 0), (0, 128, 0)], [(0, 0, 0), (100, 100, 100), (255, 255, 255)]


def save_slices(folder, ending, palette, **options):
    folder.mkdir(parents=True)
    for z, plane in enumerate(LABELS):
        picture = Image.fromarray(plane)
        picture.putpalette(np.ravel(palette).tolist())
        picture.save(folder / f"{z}.{ending}", **options)
    return folder


@pytest.mark.parametrize(
    ("ending", "palette", "options"),
    [("png", COLOURS, {}), ("png", GREYS, {"transparency": 0}), ("bmp", COLOURS, {}), ("tif", COLOURS, {})],
)
def test_labels_keep_their_indices(tmp_path, ending, palette, options):
    (tmp_path / "in/images").mkdir(parents=True)
    tifffile.imwrite(tmp_path / "in/images/a.tif", torso(LABELS.shape), photometric="minisblack")
    save_slices(tmp_path / "in/masks/a", ending, palette, **options)
    whe.process_many(tmp_path / "in", tmp_path / "out", preset="ct", others="convert", pictures=True, format="nrrd")
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "out/masks/a.nrrd")), LABELS)


def test_the_background_of_a_mask_is_index_0_whatever_its_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", torso(LABELS.shape), photometric="minisblack")
    whe.process(tmp_path / "a.tif", tmp_path / "b.nii", mask=save_slices(tmp_path / "mask", "png", COLOURS))
    assert np.array_equal(voxels(tmp_path / "b.nii"), whe.tone_map(torso(LABELS.shape), mask=LABELS))


def test_labels_of_one_bit_are_0_and_1(tmp_path):
    (tmp_path / "in/mask").mkdir(parents=True)
    for z, plane in enumerate(LABELS):
        Image.fromarray(plane > 0).save(tmp_path / f"in/mask/{z}.png")
    whe.process_many(tmp_path / "in", tmp_path / "out", convert=True, pictures=True, format="nii")
    assert np.array_equal(voxels(tmp_path / "out/mask.nii"), LABELS > 0)


def test_any_other_picture_keeps_its_colours(tmp_path):
    assert np.array_equal(voxels(save_slices(tmp_path / "a", "png", COLOURS)), np.array(COLOURS)[LABELS])
