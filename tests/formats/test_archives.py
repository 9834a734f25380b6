"""Scans in archives, and archives in datasets."""

import bz2
import gzip
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import contents, ct, names, save_nifti, voxels
from whe_dask.errors import reading

VALUES = ct() + 1024


def zipped(path, folder):
    return shutil.move(shutil.make_archive(folder, "zip", folder), path)


@pytest.mark.parametrize("name", ["a.nii", "deep/er/a.nii.gz", "a.hdr", "a.nrrd", "a.nhdr", "a.mhd", "a.tif", "slices"])
def test_a_zip_that_holds_one_scan_is_that_scan(tmp_path, name):
    (inner := tmp_path / "plain" / name).parent.mkdir(parents=True)
    if name == "slices":
        inner.mkdir()
        for z, plane in enumerate(VALUES):
            Image.fromarray(plane.astype(np.uint16)).save(inner / f"{z}.png")
    else:
        sitk.WriteImage(sitk.GetImageFromArray(VALUES), inner)
    (tmp_path / "plain/README.txt").write_text("A download.")
    (tmp_path / "in").mkdir()
    archive = zipped(tmp_path / "in/b.zip", tmp_path / "plain")
    assert np.array_equal(voxels(archive), VALUES)
    (report,) = whe.process_many(tmp_path / "in", tmp_path / "out", others="copy", convert=True, pictures=True)
    assert report.status == "done" and np.array_equal(voxels(report.target), VALUES)


def test_the_advice_for_a_zip_of_two_scans_works(tmp_path, cli):
    for name in "ab":
        save_nifti(tmp_path / f"plain/{name}.nii", ct())
    archive = zipped(tmp_path / "two.zip", tmp_path / "plain")
    assert "Unpack it, and give one of them" in cli("map", archive, tmp_path / "c.nii", code=2).err
    cli("map", tmp_path / "plain/a.nii", tmp_path / "c.nii")


def test_a_damaged_scan_is_called_by_its_archives_name(tmp_path, cli):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.nii", save_nifti(tmp_path / "a.nii", ct()).read_bytes()[:-100])
    assert str(tmp_path / "a.zip/a.nii") in cli("map", tmp_path / "a.zip", tmp_path / "b.nii", code=2).err


def test_the_limits_hold_for_a_zipped_nifti(tmp_path, monkeypatch):
    monkeypatch.setattr("whe_dask.storage.files.ALWAYS_ALLOWED_BYTES", 1 << 20)
    for name, member in (("large", "a.nii"), ("leaving", "../a.nii")):
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, bytes(4 << 20 if name == "large" else 400))
        with pytest.raises(whe.WheError, match="past the limit" if name == "large" else "folder"):
            whe.open_volume(tmp_path / f"{name}.zip")


def test_no_archive_of_dicom_gets_into_another_format(tmp_path, cli):
    series, folder = dicom.save(tmp_path / "series", dicom.slices(ct()), name="{}"), tmp_path / "in"
    save_nifti(folder / "a.nii", ct())
    for name, mode in (("b.tar", "w"), ("c.tgz", "w:gz"), ("d.tar.xz", "w:xz"), ("unnamed", "w:gz")):
        with tarfile.open(folder / name, mode) as archive:
            archive.add(series, "export")
    (folder / "e.gz").write_bytes(gzip.compress((series / "0").read_bytes()))
    (folder / "f.dcm.bz2").write_bytes(bz2.compress((series / "0").read_bytes()))
    (folder / "g.7z").write_bytes(b"7z\xbc\xaf\x27\x1c cannot be looked into")
    with zipfile.ZipFile(folder / "nested.zip", "w") as archive:
        archive.write(folder / "c.tgz", "inner")
    held_back = set(names(folder)) - {"a.nii"}
    (folder / "table.csv.gz").write_bytes(gzip.compress(b"case,age\n"))
    said = cli("batch", folder, tmp_path / "out", "--others", "copy").err
    (skipped,) = (line for line in said.splitlines() if line.startswith("Skipped"))
    assert all(name in skipped.partition(": It is an archive")[0] for name in held_back) and "unpack it" in skipped
    assert not held_back & set(names(tmp_path / "out"))
    assert contents(tmp_path / "out/table.csv.gz") == contents(folder / "table.csv.gz")
    assert "Unpack it" in cli("map", folder / "c.tgz", tmp_path / "b.nii", code=2).err


def test_a_fault_of_ours_is_not_blamed_on_the_file():
    with pytest.raises(whe.WheError, match="whe is at fault") as raised, reading("a.zarr"):
        whe.Volume.spacing.fget("no volume")
    assert "damaged" not in str(raised.value)
