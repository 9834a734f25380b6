"""No scan is carried over unmapped among those that are mapped."""

import gzip
import shutil

import numpy as np

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import names, save_nifti, torso, voxels

Z_SCORED = ((torso() - torso().mean()) / torso().std()).astype("f4")


def test_a_file_that_map_reads_is_a_scan_whatever_its_name(tmp_path):
    root, scan = tmp_path / "in", save_nifti(tmp_path / "scan.nii.gz", torso())
    root.mkdir()
    saved = {
        "ID_1": "a.nii",
        "ct.nii(1).gz": "a.nii.gz",
        "b.nii.gz.bak": "b.nii.gz",
        "c.dat": "c.nrrd",
        "d.v2": "d.mha",
    }
    for name, usual in (saved | {"stack": "e.tif"}).items():
        whe.convert(scan, tmp_path / usual)
        (tmp_path / usual).rename(root / name)
    series = dicom.save(tmp_path / "series", dicom.slices(torso()))
    shutil.move(shutil.make_archive(str(tmp_path / "export"), "zip", series), root / "download")
    (root / "table.rds").write_bytes(gzip.compress(b"no scan"))
    (root / "ABOUT").write_text("NRRD is the format of some.")
    reports = whe.process_many(root, tmp_path / "out", preset="ct", others="copy", format="nii", pictures=True)
    assert [name for name in names(tmp_path / "out") if "whe-" not in name] == sorted(
        ["ABOUT", "table.rds", *(f"{name}.nii" for name in (*saved, "stack", "download"))]
    )
    for report in (each for each in reports if each.role == "scan"):
        whe.process(report.source, tmp_path / "alone.nii", preset="ct", overwrite=True)
        assert np.array_equal(voxels(report.target), voxels(tmp_path / "alone.nii"))
