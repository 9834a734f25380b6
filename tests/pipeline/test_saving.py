"""`save`, against `process` and other libraries' readers."""

import dask.array as da
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import xarray as xr

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import LPS, SPACING, STORAGE, nifti_values, save_nifti, torso, voxels

SCAN = torso((5, 50, 44))
LOADERS = {"Volume": whe.open_volume, "nibabel": nib.load, "SimpleITK": sitk.ReadImage}


def stored(tmp_path, storage):
    nib.save(nib.Nifti1Image(SCAN.T, LPS).as_reoriented(STORAGE[storage]), tmp_path / "a.nii")
    return tmp_path / "a.nii"


@pytest.mark.parametrize(("target", "preset"), [("nii.gz", "ct2-colour"), ("zarr", "ct2"), ("mha", "ct2")])
@pytest.mark.parametrize("kind", LOADERS)
def test_a_mapped_image_is_saved_as_process_writes_it(tmp_path, kind, target, preset):
    source = stored(tmp_path, "sagittal")
    whe.process(source, tmp_path / f"b.{target}", preset=preset)
    whe.save(whe.tone_map_image(LOADERS[kind](source), preset=preset), tmp_path / f"c.{target}")
    made, saved = (whe.open_volume(tmp_path / f"{name}.{target}") for name in "bc")
    assert (saved.data == made.data).all() and np.allclose(saved.affine, made.affine, atol=1e-4)
    assert saved.record["settings"] | {"hu_offset": 0} == made.record["settings"]


@pytest.mark.parametrize("kind", ["nibabel", "SimpleITK"])
def test_a_result_that_another_library_has_read_keeps_its_record(tmp_path, kind):
    whe.process(stored(tmp_path, "LPS"), result := tmp_path / ("b.nii" if kind == "nibabel" else "b.nrrd"), levels=99)
    whe.save(LOADERS[kind](result), tmp_path / "c.zarr")
    assert whe.open_volume(tmp_path / "c.zarr").record["settings"]["levels"] == 99


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("kind", [*LOADERS, "path"])
def test_a_plain_array_gets_the_geometry_that_it_is_like(tmp_path, kind, storage):
    like = LOADERS.get(kind, str)(source := stored(tmp_path, storage))
    values = {"nibabel": nifti_values(source).T, "SimpleITK": nifti_values(source)}.get(kind, voxels(source))
    whe.save(values > 300, tmp_path / "b.nii", like=like)
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), nifti_values(source) > 300)
    assert np.allclose(nib.load(tmp_path / "b.nii").affine, nib.load(source).affine, atol=1e-4)
    with pytest.raises(whe.WheError, match="Transpose"):
        whe.save(values.T, tmp_path / "c.nii", like=like)


def test_xarray_and_arrays_without_a_scan(tmp_path, caplog):
    coordinates = {name: step * np.arange(n) for name, step, n in zip("zyx", SPACING, SCAN.shape, strict=True)}
    expected = whe.tone_map(SCAN, spacing=SPACING, preset="ct2-colour")
    image = whe.tone_map_image(xr.DataArray(SCAN, coordinates, tuple("zyx")).transpose(*"xzy"), preset="ct2-colour")
    for name, given in (("a.nrrd", (image, None)), ("b.nrrd", (expected, SPACING))):
        whe.save(given[0], tmp_path / name, spacing=given[1])
        read = sitk.ReadImage(tmp_path / name)
        assert np.array_equal(sitk.GetArrayFromImage(read), expected) and read.GetSpacing() == SPACING[::-1]
        assert ("settings" in whe.open_volume(tmp_path / name).record) == (given[0] is image)
    assert whe.save(expected[0], tmp_path / "c.png").shape == (1, 50, 44, 3) and "colour=False" in caplog.text
    assert whe.save(expected[0], tmp_path / "d.nii", colour=False).shape == (50, 44, 3)


def test_a_lazy_array_is_computed_once(tmp_path):
    calls = []
    shared = da.from_array(np.zeros(1)).map_blocks(lambda block: calls.append(1) or block, meta=np.zeros(0))
    whe.save(da.ones((200, 256, 256), "u1", chunks=(20, -1, -1)) + shared.astype("u1"), tmp_path / "a.nii")
    assert len(calls) == 1 and nifti_values(tmp_path / "a.nii").all()


def test_dicom_is_written_like_a_series(tmp_path):
    scan = whe.open_volume(dicom.save(tmp_path / "a", dicom.slices(SCAN)))
    whe.process(tmp_path / "a", tmp_path / "b", format="dicom-capture", preset="ct2")
    whe.save(whe.tone_map_image(scan, preset="ct2"), tmp_path / "c", format="dicom-capture")
    assert np.array_equal(voxels(tmp_path / "c"), voxels(tmp_path / "b"))
    for name, values in (("d", SCAN + 1), ("e", SCAN + 2)):
        whe.save(values, tmp_path / name, like=scan, format="dicom")
    one, other = (pydicom.dcmread(tmp_path / name / "000001.dcm") for name in "de")
    assert np.array_equal(one.pixel_array, SCAN[0] + 1) and one.RescaleType == "US"
    assert one.SeriesInstanceUID != other.SeriesInstanceUID
    with pytest.raises(whe.WheError, match="needs a DICOM source"):
        whe.save(SCAN, tmp_path / "f", format="dicom")


def test_it_replaces_neither_the_source_nor_anything_unasked(tmp_path):
    source = save_nifti(tmp_path / "a.nii", SCAN)
    with pytest.raises(whe.WheError, match="would overwrite"):
        whe.save(whe.tone_map_image(whe.open_volume(source)), source, overwrite=True)
    with pytest.raises(whe.WheError, match="overwrite"):
        whe.save(SCAN * 0, source)
    assert np.array_equal(nifti_values(source), SCAN)


@pytest.mark.parametrize(
    "image", [None, "a.nii", np.zeros(5), np.zeros((0, 4, 4)), np.zeros((4, 4), complex)], ids=repr
)
def test_what_is_no_image_is_refused(tmp_path, image):
    with pytest.raises(whe.WheError):
        whe.save(image, tmp_path / "a.nii")
    assert not list(tmp_path.iterdir())
