"""OME-Zarr both ways, against ngff-zarr, ome-zarr-py and nifti-zarr."""

import ngff_zarr
import nibabel as nib
import niizarr
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from ome_zarr.writer import write_image

import whe_dask as whe
from tests.conftest import missing
from tests.support.scans import LPS, SPACING, STORAGE, ct, voxels


def saved(tmp_path, storage):
    image = nib.Nifti1Image(ct().T, LPS).as_reoriented(STORAGE[storage])
    nib.save(image, tmp_path / "a.nii")
    return image


def assert_is_the_scan(image):
    image = nib.as_closest_canonical(image)
    expected = nib.as_closest_canonical(nib.Nifti1Image(ct().T, LPS))
    assert np.allclose(image.affine, expected.affine) and np.array_equal(image.get_fdata(), expected.dataobj)


def read_by_us(store):
    whe.convert(store, store.parent / "back.nii")
    return nib.load(store.parent / "back.nii")


@pytest.mark.parametrize("storage", STORAGE)
def test_ngff_zarr_gets_our_geometry(tmp_path, storage):
    saved(tmp_path, storage)
    whe.convert(tmp_path / "a.nii", tmp_path / "a.ome.zarr")
    theirs = ngff_zarr.from_ngff_zarr(str(tmp_path / "a.ome.zarr")).images[0]
    theirs = ngff_zarr.ngff_image_to_itk_image(theirs)
    image = sitk.GetImageFromArray(theirs.data)
    image.SetSpacing(theirs.spacing), image.SetOrigin(theirs.origin), image.SetDirection(theirs.direction.ravel())
    sitk.WriteImage(image, tmp_path / "b.nii")
    assert_is_the_scan(nib.load(tmp_path / "b.nii"))


@pytest.mark.parametrize(("storage", "version"), [("LPS", "0.4"), ("RAS", "0.5"), ("sagittal", "0.6")])
def test_we_get_ngff_zarrs_geometry(tmp_path, storage, version):
    image = ngff_zarr.nibabel_image_to_ngff_image(saved(tmp_path, storage))
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), ngff_zarr.to_multiscales(image, []), version=version)
    assert_is_the_scan(read_by_us(tmp_path / "a.zarr"))


@pytest.mark.parametrize(("storage", "version"), [("LPS", 2), ("RAS", 3), ("sagittal", 3)])
def test_nifti_zarr_both_ways(tmp_path, storage, version):
    plain = saved(tmp_path, storage)
    scaled = nib.Nifti1Image((4 * (plain.get_fdata() + 1024)).astype(np.uint16), plain.affine)
    scaled.header.set_slope_inter(0.25, -1024)
    nib.save(scaled, tmp_path / "scaled.nii")
    try:
        niizarr.nii2zarr(str(tmp_path / "scaled.nii"), str(tmp_path / "a.nii.zarr"), zarr_version=version)
    except ValueError as error:
        if "no longer supported" not in str(error):
            raise
        missing("needs a release of nifti-zarr that writes Zarr 2, as those for Python 3.11 do")
    assert_is_the_scan(read_by_us(tmp_path / "a.nii.zarr"))
    for _ in range(2):
        whe.convert(tmp_path / "a.nii.zarr", tmp_path / "b.nii.zarr", overwrite=True)
    theirs = niizarr.zarr2nii(str(tmp_path / "b.nii.zarr"))
    assert_is_the_scan(nib.Nifti1Image(np.asarray(theirs.dataobj), theirs.header.get_best_affine()))


def test_ome_zarr_py_both_ways(tmp_path):
    scale, units = dict(zip("zyx", SPACING, strict=True)), dict.fromkeys("zyx", "millimeter")
    write_image(ct(), zarr.open_group(tmp_path / "a.zarr", mode="w"), [2], axes="zyx", scale=scale, axes_units=units)
    assert whe.open_volume(tmp_path / "a.zarr").spacing == SPACING and np.array_equal(voxels(tmp_path / "a.zarr"), ct())
    saved(tmp_path, "LPS")
    whe.convert(tmp_path / "a.nii", tmp_path / "b.zarr")
    node = next(Reader(parse_url(tmp_path / "b.zarr"))())
    assert np.array_equal(node.data[0], ct()) and node.metadata["axes"][2]["orientation"]["value"] == "right-to-left"
