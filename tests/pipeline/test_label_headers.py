"""A label map or mask whose header disagrees with its scan's."""

import os

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.support import dicom
from tests.support.labels import BY_GEOMETRY, BY_VOXEL, HEADERS, ORGAN, marked_scan, save_labels
from tests.support.scans import LPS, SPACING, nifti_values, save_nifti, voxels

SCAN, LABELS = marked_scan()
MASKED = whe.tone_map(SCAN, spacing=SPACING, mask=LABELS)


def batch(tmp_path, **options):
    """The label map's report."""
    options = {"preset": "ct", "others": "convert"} | options
    return next(each for each in whe.process_many(tmp_path / "in", tmp_path / "out", **options) if each.role == "label")


def dataset(tmp_path, header):
    scan = save_nifti(tmp_path / "in/images/a.nii.gz", SCAN)
    return scan, save_labels(tmp_path / "in/labels/a.nii.gz", LABELS, header)


@pytest.mark.parametrize("header", HEADERS)
def test_labels_and_masks_stay_on_their_organ_and_a_guess_is_said(tmp_path, caplog, header):
    scan, labels = dataset(tmp_path, header)
    in_batch, alone = batch(tmp_path), whe.process(scan, tmp_path / "masked.nii", mask=labels)
    written = nib.load(tmp_path / "out/labels/a.nii.gz")
    assert np.array_equal(np.asarray(written.dataobj).T, LABELS) and np.allclose(written.affine, LPS)
    assert np.array_equal(nifti_values(tmp_path / "masked.nii"), MASKED)
    caplog.clear()
    assert np.array_equal(whe.tone_map_image(nib.load(scan), mask=nib.load(labels)).get_fdata().T, MASKED)
    for said in (" ".join(in_batch.notes), " ".join(alone.notes), caplog.text):
        assert ("voxel for voxel" in said) == (header in BY_VOXEL)
        assert ("by its geometry" in said) == (header in BY_GEOMETRY)
        assert ("qform" in said) == (header == "stale sform")


def test_labels_fit_the_qform_of_a_scan_whose_sform_is_stale(tmp_path):
    save_labels(tmp_path / "in/images/a.nii.gz", SCAN, "stale sform")
    save_nifti(tmp_path / "in/labels/a.nii.gz", LABELS)
    assert "qform" in batch(tmp_path).notes[0]
    assert np.array_equal(nifti_values(tmp_path / "out/labels/a.nii.gz"), LABELS)


@pytest.mark.parametrize(
    ("header", "by", "expected"),
    [
        ("stale sform", "geometry", LABELS[:, ::-1]),
        ("stale sform", "voxel", LABELS),
        ("flipped", "voxel", LABELS[:, ::-1]),
        ("shifted", "geometry", np.roll(LABELS, 2, axis=2)),
        ("cropped", "voxel", LABELS),
    ],
)
def test_the_flag_states_the_truth_even_after_a_first_run(tmp_path, cli, header, by, expected):
    scan, labels = dataset(tmp_path, header)
    batch(tmp_path)
    assert "--labels-by" not in "".join(batch(tmp_path, labels_by=by).notes)
    assert np.array_equal(nifti_values(tmp_path / "out/labels/a.nii.gz"), expected)
    cli("map", scan, tmp_path / "b.nii", "--mask", labels, "--labels-by", by)
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(SCAN, spacing=SPACING, mask=expected))


def test_any_other_word_is_refused(tmp_path):
    with pytest.raises(ValueError, match="one of voxel, geometry"):
        batch(tmp_path, labels_by="header")


def test_a_stated_spacing_does_not_change_the_placing(tmp_path):
    for header in ("flipped", "identity", "stale sform"):
        scan, labels = dataset(tmp_path, header)
        whe.process(scan, tmp_path / "b.nii", mask=labels, spacing=(3, 1, 1), overwrite=True)
        assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(SCAN, spacing=(3, 1, 1), mask=LABELS))
        batch(tmp_path, spacing=(3, 1, 1))
        assert np.array_equal(nifti_values(tmp_path / "out/labels/a.nii.gz"), LABELS)


def beyond_the_scan(tmp_path, slices):
    """Ten slices of labels, of which so many lie beyond the scan's last."""
    affine = LPS.copy()
    affine[2, 3] += 2.5 * (len(SCAN) - 10 + slices)
    scan = save_nifti(tmp_path / "in/images/a.nii.gz", SCAN)
    return scan, save_nifti(tmp_path / "in/labels/a.nii.gz", np.repeat(LABELS.max(axis=0)[None], 10, 0), affine)


def test_labels_that_lose_over_a_fifth_fail_until_the_geometry_is_confirmed(tmp_path):
    scan, labels = beyond_the_scan(tmp_path, 3)
    report = batch(tmp_path)
    assert report.status == "failed" and "30.0%" in report.cause and "--labels-by geometry" in report.cause
    assert not (tmp_path / "out/labels/a.nii.gz").exists()
    assert "30.0%" in " ".join(whe.process(scan, tmp_path / "b.nii", mask=labels).notes)
    assert "30.0%" in " ".join(batch(tmp_path, labels_by="geometry").notes)
    assert nifti_values(tmp_path / "out/labels/a.nii.gz").any(axis=(1, 2)).sum() == 7


def test_a_smaller_loss_is_said(tmp_path):
    beyond_the_scan(tmp_path, 2)
    report = batch(tmp_path)
    assert report.status == "done" and "20.0%" in " ".join(report.notes)


def through_itk(series, path, threshold, orientation=None):
    """What is above the threshold, saved with the geometry that ITK gives the series."""
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(series))) > threshold
    sitk.WriteImage(sitk.DICOMOrient(image, orientation) if orientation else image, path)


def dice(a, b):
    return 2 * np.count_nonzero(a & b) / (np.count_nonzero(a) + np.count_nonzero(b))


@pytest.mark.parametrize("orientation", [None, "RAS", "PIL"])
@pytest.mark.parametrize(
    ("gaps", "shear"), [([2.5] * 7, 0.4), ([2, 2, 2, 6, 6, 6, 6], 0), ([2, 2, 2, 6, 6, 6, 6], 0.4)]
)
@pytest.mark.skipif("WINEPREFIX" in os.environ, reason="SimpleITK now and then crashes on these series under Wine")
def test_labels_made_through_itk_move_with_tilted_and_uneven_slices(tmp_path, gaps, shear, orientation):
    heights = np.cumsum([0, *gaps])
    images = [dicom.dataset(plane, (0, shear * z, z)) for plane, z in zip(SCAN, heights, strict=True)]
    series = dicom.save(tmp_path / "in/p1/dicom", images)
    through_itk(series, tmp_path / "in/p1/seg.nii.gz", ORGAN - 200, orientation)
    assert "has its scan's shape" in batch(tmp_path, format="nii.gz").notes[0]
    count = len(voxels(series))
    nearest = np.abs(np.linspace(0, heights[-1], count)[:, None] - heights).argmin(axis=1)
    assert np.array_equal(nifti_values(tmp_path / "out/p1/seg.nii.gz"), LABELS[nearest] > 0)
    whe.process(series, tmp_path / "b.nii", mask=tmp_path / "in/p1/seg.nii.gz", value_range=(-1024, 3071))
    assert np.array_equal(nifti_values(tmp_path / "b.nii") > 0, LABELS[nearest] > 0)


@pytest.mark.parametrize("untilt", [False, True])
def test_a_real_skull_made_through_itk_stays_on_the_bone(tmp_path, data, untilt):
    (tmp_path / "in/p1").mkdir(parents=True)
    (tmp_path / "in/p1/dicom").symlink_to(data / "dicom/head-tilted-uneven")
    through_itk(tmp_path / "in/p1/dicom", tmp_path / "in/p1/seg.nii.gz", 300)
    batch(tmp_path, preset=None, convert=True, format="nii", untilt=untilt)
    assert dice(nifti_values(tmp_path / "out/p1/dicom.nii") > 300, nifti_values(tmp_path / "out/p1/seg.nii") > 0) > 0.85
