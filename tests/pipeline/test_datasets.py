"""Batches over other people's trees."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import contents, ct, save_nifti, voxels

LABELS = (ct() > 0).astype(np.uint8) + (ct() > 500)


def outcome(tmp_path, **options):
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", **options)
    return {Path(each.source).relative_to(tmp_path / "in").as_posix(): each.status for each in reports}


def test_labels_are_told_by_content_and_scans_despite_their_names(tmp_path):
    save_nifti(tmp_path / "in/truth/a.nii.gz", LABELS.astype(np.float32))
    save_nifti(tmp_path / "in/a_seg.nii.gz", ct())
    assert outcome(tmp_path) == {"a_seg.nii.gz": "done", "truth/a.nii.gz": "skipped"}


def test_all_that_looks_like_an_image_is_listed(tmp_path):
    folder = save_nifti(tmp_path / "in/a.nii", ct()).parent
    for name in ("b.nrrd", "c.mhd"):
        sitk.WriteImage(sitk.GetImageFromArray(ct()), folder / name)
    (folder / "d.mgz").write_bytes(b"FreeSurfer")
    tifffile.imwrite(folder / "e.tif", ct(), photometric="minisblack")
    (folder / "f").mkdir()
    for z, plane in enumerate(ct()):
        Image.fromarray((plane + 1024).astype(np.uint16)).save(folder / f"f/{z:03d}.png")
    expected = {"a.nii": "done", "b.nrrd": "done", "c.mhd": "done", "d.mgz": "skipped"}
    assert outcome(tmp_path) == expected | {"e.tif": "skipped", "f": "skipped"}
    again = outcome(tmp_path, pictures=True)
    assert (again["a.nii"], again["e.tif"], again["f"]) == ("unchanged", "done", "done")
    assert np.array_equal(voxels(tmp_path / "out/c.mhd"), whe.tone_map(ct()))
    assert voxels(next(tmp_path.glob("out/f*"))).shape == ct().shape


@pytest.mark.parametrize(("way", "status"), [("copy", "copied"), ("link", "linked")])
def test_others_make_the_output_a_dataset(tmp_path, way, status):
    save_nifti(tmp_path / "in/imagesTr/a_0000.nii.gz", ct())
    others = [save_nifti(tmp_path / "in/labelsTr/a.nii.gz", LABELS), tmp_path / "in/dataset.json"]
    others[1].write_text("{}")
    before = contents(tmp_path / "in")
    assert sorted(outcome(tmp_path, others=way).values()) == sorted(["done", status, status])
    for file in others:
        carried = tmp_path / "out" / file.relative_to(tmp_path / "in")
        assert (carried.read_bytes(), carried.samefile(file)) == (file.read_bytes(), way == "link")
        assert carried.is_symlink() == (way == "link" and os.name != "nt")
    assert set(outcome(tmp_path, others=way).values()) == {"unchanged"}
    outcome(tmp_path, convert=True, overwrite=True)
    assert contents(tmp_path / "in") == before


def test_a_change_of_grid_that_would_leave_labels_behind_is_refused(tmp_path):
    sheared = np.array([[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    for name, values in (("images/a", ct()), ("images/b", ct()), ("labels/a", LABELS)):
        save_nifti(tmp_path / f"in/{name}.nii", values, sheared)
    assert outcome(tmp_path, others="copy", untilt=True) == {
        "images/a.nii": "failed",
        "images/b.nii": "done",
        "labels/a.nii": "copied",
    }


def test_a_changed_mask_file_makes_its_volume_again(tmp_path):
    save_nifti(tmp_path / "in/a.nii", ct())
    for mask in (LABELS > 0, LABELS > 1):
        save_nifti(tmp_path / "masks/a.nii", mask.astype(np.uint8))
        assert outcome(tmp_path, mask=str(tmp_path / "masks/{name}.nii")) == {"a.nii": "done"}
        assert not voxels(tmp_path / "out/a.nii")[~mask].any()


def test_unreadable_folders_and_looping_links_fail_alone(tmp_path, monkeypatch):
    folder, scandir = save_nifti(tmp_path / "in/a.nii", ct()).parent, os.scandir

    def guarded(path="."):  # Permissions do not stop root.
        if str(path).endswith("lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    (folder / "lost+found").mkdir()
    (folder / "loop.nii").symlink_to("loop.nii")
    (folder / "up").symlink_to(folder)
    monkeypatch.setattr(os, "scandir", guarded)
    assert outcome(tmp_path) == {"a.nii": "done", "loop.nii": "failed", "lost+found": "failed"}
    assert outcome(tmp_path, exclude=["lost+found", "loop.nii"]) == {"a.nii": "unchanged"}


def test_a_linked_folder_can_be_included(tmp_path):
    save_nifti(tmp_path / "in/a.nii", ct())
    (tmp_path / "in/linked").symlink_to(save_nifti(tmp_path / "elsewhere/b.nii", ct()).parent)
    assert outcome(tmp_path, include=["linked/*"]) == {"linked/b.nii": "done", "a.nii": "skipped"}


def test_a_dose_is_no_scan(tmp_path):
    dose = dicom.slices(ct().clip(0), series=9, Modality="RTDOSE", SOPClassUID="1.2.840.10008.5.1.4.1.1.481.2")
    dicom.save(tmp_path / "in/case", dicom.slices(ct()) + dose)
    assert sorted(report.status for report in whe.process_many(tmp_path / "in", tmp_path / "out")) == [
        "done",
        "skipped",
    ]


def test_a_scan_that_fits_stays_out_of_the_work_folder_and_gives_the_same_bytes(tmp_path, monkeypatch):
    source = save_nifti(tmp_path / "in/a.nii.gz", ct())
    whe.process(source, tmp_path / "a.nii.gz")
    monkeypatch.delattr("whe_dask.storage.chunks.ChunkedArray.write")
    assert [report.status for report in whe.process_many(tmp_path / "in", tmp_path / "out")] == ["done"]
    assert (tmp_path / "out/a.nii.gz").read_bytes() == (tmp_path / "a.nii.gz").read_bytes()
