"""--untilt and --spacing."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.ndimage import center_of_mass

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import LPS, ct, nifti_values, save_nifti, save_zarr, voxels

SHEARS = {"tilt": np.eye(4, k=1) * [0, 0, 0.9, 0], "slew and skew": np.triu(np.full((4, 4), -0.2), 1) * [0, 1, 3, 0]}


@pytest.mark.parametrize("shear", SHEARS)
@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_markers_stay_in_place_and_nothing_is_cut_off(tmp_path, shear, suffix):
    affine = LPS + SHEARS[shear]
    for voxel in ((0, 0, 0), (5, 23, 19), (3, 11, 7), (5, 0, 19), (0, 23, 0)):
        values = np.zeros((6, 24, 20), np.float32)
        values[voxel] = 1000
        whe.convert(
            save_nifti(tmp_path / f"a.{suffix}", values, affine),
            tmp_path / "b.nii",
            untilt=True,
            axis=2,
            overwrite=True,
        )
        image = sitk.ReadImage(tmp_path / "b.nii")
        moved = sitk.GetArrayFromImage(image)
        place = np.multiply(image.TransformContinuousIndexToPhysicalPoint(np.flip(center_of_mass(moved))), (-1, -1, 1))
        assert np.linalg.norm(place - (affine @ [*voxel[::-1], 1])[:3]) < 0.05
        assert moved.sum() == pytest.approx(1000, rel=0.01)


def test_itk_opens_the_untilted_head_and_the_warning_names_the_flag(data, tmp_path, cli):
    source = data / "dicom/head-tilted-uneven"
    assert "--untilt" in cli("map", source, tmp_path / "a.nii", "--dry-run").err
    assert "--untilt" not in cli("map", source, tmp_path / "a.nii", "--untilt", "--preset", "all-in-one").err
    assert sitk.ReadImage(tmp_path / "a.nii").GetSize()[1] > 600


def test_a_mask_is_untilted_with_its_scan_and_a_straight_scan_is_left_alone(tmp_path):
    affine = LPS + SHEARS["tilt"]
    mask = save_nifti(tmp_path / "m.nii", (ct() > -500).astype("u1"), affine)
    whe.process(save_nifti(tmp_path / "a.nii", ct(), affine), tmp_path / "b.nii", untilt=True, mask=mask)
    assert np.mean((nifti_values(tmp_path / "b.nii") > 0) == (voxels(tmp_path / "a.nii", untilt=True) > -500)) > 0.98
    assert np.array_equal(voxels(save_nifti(tmp_path / "c.nii", ct()), untilt=True), ct())


def test_spacing_overrides_the_source_and_ends_the_guessing(tmp_path, cli):
    source = save_zarr(tmp_path / "a.zarr", ct())
    assert "is a guess. Give --spacing" in cli("map", source, tmp_path / "b.nii").err
    for each in (source, save_nifti(tmp_path / "a.nii", ct()), dicom.save(tmp_path / "d", dicom.slices(ct()))):
        assert "guess" not in cli("map", each, tmp_path / "b.nii", "--spacing", "3,0.5,0.25", "--overwrite").err
        assert nib.load(tmp_path / "b.nii").header.get_zooms() == (0.25, 0.5, 3)
        assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(ct(), spacing=(3, 0.5, 0.25)))
    assert "such as 2.5,0.7,0.7" in cli("info", source, "--spacing", "1,2", code=2).err


def test_a_lone_label_map_is_not_interpolated_and_that_is_said(tmp_path):
    labels = np.zeros((6, 24, 20), np.float32)
    labels[:, 4:12], labels[:, 12:18] = 1, 10
    source = save_nifti(tmp_path / "a.nii", labels, LPS + SHEARS["tilt"])
    assert "nearest neighbour" in " ".join(whe.convert(source, tmp_path / "b.nii", untilt=True, axis=2).notes)
    assert set(np.unique(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "b.nii")))) == {0, 1, 10}
