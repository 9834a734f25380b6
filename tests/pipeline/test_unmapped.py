"""No scan is carried over unmapped among those that are mapped."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import whe_dask as whe
from tests.pipeline.test_roles import MR
from tests.support import dicom
from tests.support.scans import names, save_nifti, torso, voxels
from tests.support.trees import nnunet_dataset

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


def _statuses(root, **options):
    reports = whe.process_many(root, root.parent / "out", preset="ct", **options)
    return {Path(each.source).name: each.status for each in reversed(reports)}


@pytest.mark.parametrize("others", ["skip", "copy", "convert"])
@pytest.mark.parametrize("values", [Z_SCORED, MR, (torso() > 0).astype("u1")], ids=["z-scored", "MR", "mask"])
def test_what_the_dataset_calls_ct_fails_unless_it_is(tmp_path, values, others):
    root = nnunet_dataset(tmp_path / "in")
    save_nifti(root / "imagesTr/b_0000.nii.gz", values)
    for mapped in ("done", "unchanged"):
        found = _statuses(root, others=others)
        assert (found["a_0000.nii.gz"], found["b_0000.nii.gz"]) == (mapped, "failed")
        assert names(tmp_path / "out/imagesTr") == ["a_0000.nii.gz"]
    assert "failed" not in _statuses(root, others=others, exclude="b_0000*").values()


@pytest.mark.parametrize(
    ("scan", "other", "status"),
    [
        ("imagesTr/liver_1", "imagesTr/liver_2", "failed"),
        ("imagesTr/amos_0001", "imagesTr/amos_0507", "failed"),
        ("imagesTr/a_0000", "imagesTr/b_0000", "failed"),
        ("imagesTr/a_0000", "imagesTr/a_0001", "copied"),
        ("imagesTr/CHUM-001__CT", "imagesTr/CHUM-001__PT", "copied"),
        ("p1/first", "p1/second", "copied"),
    ],
)
def test_only_a_further_image_of_a_case_is_carried_beside_mapped_scans(tmp_path, scan, other, status):
    save_nifti(tmp_path / f"in/{scan}.nii.gz", torso())
    path = save_nifti(tmp_path / f"in/{other}.nii.gz", Z_SCORED)
    for again in (status, status.replace("copied", "unchanged")):
        assert _statuses(tmp_path / "in", others="copy")[path.name] == again
        assert (tmp_path / f"out/{other}.nii.gz").exists() == (status == "copied")


def test_an_unmapped_copy_goes_once_the_dataset_calls_it_ct(tmp_path):
    save_nifti(tmp_path / "in/imagesTr/b_0000.nii.gz", Z_SCORED)
    assert _statuses(tmp_path / "in", others="copy") == {"b_0000.nii.gz": "copied"}
    (tmp_path / "in/dataset.json").write_text('{"channel_names": {"0": "CT"}}')
    assert _statuses(tmp_path / "in", others="copy")["b_0000.nii.gz"] == "failed"
    assert not (tmp_path / "out/imagesTr/b_0000.nii.gz").exists()


def test_stacks_that_are_left_out_do_not_pass_for_results(tmp_path):
    root = nnunet_dataset(tmp_path / "in")
    tifffile.imwrite(root / "imagesTr/c_0000.tif", torso(), photometric="minisblack")
    (failed,) = [each for each in whe.process_many(root, tmp_path / "out", others="copy") if each.status == "failed"]
    assert "c_0000.tif" in failed.cause and "--pictures" in failed.cause
    assert _statuses(root, others="copy", pictures=True)["c_0000.tif"] == "done"


def test_the_index_page_names_what_is_not_ct(tmp_path, cli):
    save_nifti(tmp_path / "in/p1/ct.nii.gz", torso())
    save_nifti(tmp_path / "in/p1/second.nii.gz", MR)
    cli("batch", tmp_path / "in", tmp_path / "out", "--preset", "ct", "--others", "copy", "--preview")
    assert "second.nii.gz</td><td>Not CT" in (tmp_path / "out/index.html").read_text("utf-8")
