"""A mask on another grid is placed by its geometry, wherever it is given."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray

import whe_dask as whe
from tests.support.scans import LPS, SPACING, STORAGE, ct, save_nifti, voxels

INSIDE = np.zeros(ct().shape, np.uint8)
INSIDE[1:5, 3:14, 2:9] = 1
EXPECTED = whe.tone_map(ct(), spacing=SPACING, mask=INSIDE)


def moved(storage, cropped):
    image = nib.Nifti1Image(INSIDE.T, LPS)
    return (image.slicer[1:11, 2:16, 1:5] if cropped else image).as_reoriented(STORAGE[storage])


@pytest.mark.parametrize("cropped", [False, True])
@pytest.mark.parametrize("storage", STORAGE)
def test_flipped_and_cropped_in_files_and_in_every_library(tmp_path, caplog, storage, cropped):
    scan, mask = save_nifti(tmp_path / "a.nii.gz", ct()), tmp_path / "m.nii.gz"
    nib.save(moved(storage, cropped), mask)
    report = whe.process(scan, tmp_path / "b.nii", mask=mask)
    assert np.array_equal(voxels(tmp_path / "b.nii"), EXPECTED)
    assert any("nearest neighbour" in note for note in report.notes) == cropped
    for load, values in (
        (nib.load, lambda image: np.asarray(image.dataobj).T),
        (sitk.ReadImage, sitk.GetArrayFromImage),
        (whe.open_volume, lambda volume: volume.data.compute()),
    ):
        caplog.clear()
        assert np.array_equal(values(whe.tone_map_image(load(scan), mask=load(mask))), EXPECTED)
        assert ("nearest neighbour" in caplog.text) == cropped


def test_an_oblique_finer_mask_lies_where_itk_puts_it(tmp_path):
    scan = sitk.ReadImage(save_nifti(tmp_path / "a.nii", ct()))
    mask = sitk.GetImageFromArray((np.random.default_rng(0).random((20, 33, 31)) < 0.6).astype("u1"))
    mask.SetSpacing((0.41, 0.47, 0.83))
    mask.SetOrigin(np.add(scan.GetOrigin(), (1.3, -0.7, -1.1)).tolist())
    mask.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.1, -0.2, 0.3).GetMatrix())
    sitk.WriteImage(mask, tmp_path / "m.nrrd")
    inside = sitk.GetArrayFromImage(sitk.Resample(mask, scan, interpolator=sitk.sitkNearestNeighbor))
    whe.process(tmp_path / "a.nii", tmp_path / "b.nii", mask=tmp_path / "m.nrrd")
    assert inside.mean() > 0.1
    assert np.array_equal(voxels(tmp_path / "b.nii"), whe.tone_map(ct(), spacing=SPACING, mask=inside))


def test_an_image_without_a_geometry_is_an_array_and_one_far_off_is_refused():
    scan = nib.Nifti1Image(ct().T, LPS)
    assert np.array_equal(whe.tone_map_image(scan, mask=nib.Nifti1Image(INSIDE.T, np.eye(4))).get_fdata().T, EXPECTED)
    with pytest.raises(whe.WheError, match="lies outside it"):
        whe.tone_map_image(scan, mask=nib.Nifti1Image(INSIDE[1:].T, LPS + 500 * np.eye(4, k=3)))


def test_xarray_goes_by_its_coordinates():
    coordinates = {name: step * np.arange(n) for name, step, n in zip("zyx", SPACING, INSIDE.shape, strict=True)}
    scan, mask = (xarray.DataArray(each, coordinates, tuple("zyx")) for each in (ct(), INSIDE))
    assert np.array_equal(whe.tone_map_image(scan, mask=mask[1:, 15:1:-1]), EXPECTED)
