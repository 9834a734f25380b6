"""Which role a batch gives each file, and what a second run does with earlier results."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS, outcome
from tests.support import dicom, trees
from tests.support.scans import contents, ct, names, save_nifti, torso, voxels

REGIONS = np.kron(np.random.default_rng(0).integers(0, 40, (4, 6, 6)), np.ones((1, 16, 16), int))
SMOOTH = np.rint(ndimage.gaussian_filter(torso(noise=0) + 1024.0, (0, 6, 6)) / 16).astype("u1")
MR = np.abs(np.where(torso() > -500, 150, 0) + np.random.default_rng(0).normal(0, 4, torso().shape)).astype("f4")


def roles(tmp_path, **options):
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", dry_run=True, **options)
    return {Path(report.source).as_posix().partition("/in/")[2]: report.role for report in reports}


@pytest.mark.parametrize(
    ("values", "role"),
    [
        (LABELS.astype("i2") - 1, "label"),
        (np.where(LABELS, 1, -1024).astype("i2"), "label"),
        (np.where(REGIONS, REGIONS * 53 + 1000, -1).astype("i2"), "label"),
        ((REGIONS * 9.99985).astype("f4"), "label"),
        (SMOOTH, "scan"),
        (torso(noise=0), "scan"),
        (torso().repeat(2, 2) + 1024, "scan"),
        (np.broadcast_to(np.arange(200) // 10, (2, 30, 200)).astype("u1"), "doubtful"),
    ],
    ids=["-1", "-1024", "above 255", "rescaled", "smooth", "drawn", "enlarged", "stairs"],
)
def test_by_content(tmp_path, values, role):
    save_nifti(tmp_path / "in/a.nii.gz", values)
    assert roles(tmp_path) == {"a.nii.gz": role}


def test_flags_outrank_the_dataset_and_that_the_content(tmp_path):
    files = {"imagesTr/a.nii": LABELS, "labelsTr/a.nii": ct(), "x/one.nii": ct(), "x/two.nii": LABELS}
    files |= {"sub-1/sub-1_dseg.nii": ct(), "sub-1/sub-1_T1w.nii": ct()}
    for name, values in files.items():
        save_nifti(tmp_path / "in" / name, values)
    (tmp_path / "in/dataset.json").write_text('{"training": [{"image": "./x/two.nii", "label": "./x/one.nii"}]}')
    stated = dict(zip(files, ("scan", "label", "label", "scan", "label", "scan"), strict=True))
    assert roles(tmp_path) == stated | {"dataset.json": "other"}
    assert roles(tmp_path, preset="ct")["sub-1/sub-1_T1w.nii"] == "not CT"
    flagged = roles(tmp_path, labels="imagesTr", scans=["labelsTr/*", "one.nii"])
    assert [flagged[name] for name in list(files)[:3]] == ["label", "scan", "scan"]


def test_a_doubtful_file_is_named_with_its_flag_and_a_dry_run_gives_reasons(tmp_path, cli):
    save_nifti(tmp_path / "in/a.nii", ct())
    save_nifti(tmp_path / "in/b.nii", np.broadcast_to(np.arange(200) // 10, (2, 30, 200)).astype("u1"))
    (tmp_path / "in/c.txt").write_text("notes")
    command = ("batch", tmp_path / "in", tmp_path / "out", "--others", "copy")
    plan = cli(*command, "--dry-run").out
    assert (
        f"out{os.sep}a.nii  [scan: Its voxels" in plan
        and f"out{os.sep}c.txt  [other: " in plan
        and "[doubtful: " in plan
    )
    assert not (tmp_path / "out").exists()
    assert "b.nii. Give --scans or --labels" in cli(*command, "--quiet").out
    assert "b.nii" not in names(tmp_path / "out")
    cli(*command, "--labels", "b.nii")
    assert contents(tmp_path / "out/b.nii") == contents(tmp_path / "in/b.nii")


@pytest.mark.parametrize("include", [(), "*_0000.nii.gz"])
@pytest.mark.parametrize("described", [False, True])
def test_what_is_not_ct_is_carried_over(tmp_path, include, described):
    for name, values in (("a_0000", torso()), ("a_0001", MR), ("b_0002", torso())):
        save_nifti(tmp_path / f"in/imagesTr/{name}.nii.gz", values)
    (tmp_path / "in/dataset.json").write_text(
        json.dumps({"channel_names": {"0": "CT", "1": "T2"} if described else {}})
    )
    for mapped, copied in (("done", "copied"), ("unchanged", "unchanged")):
        found = outcome(tmp_path, preset="ct", others="copy", include=include)
        assert [found[f"imagesTr/{name}.nii.gz"] for name in ("a_0000", "a_0001")] == [mapped, copied]
        assert found["imagesTr/b_0002.nii.gz"] == ("skipped" if include else mapped)
    assert np.array_equal(voxels(tmp_path / "out/imagesTr/a_0001.nii.gz"), MR)
    reports = whe.process_many(tmp_path / "in", tmp_path / "other", preset="ct", scans="*_0001*")
    assert [each.status for each in reports] == ["done", "failed", "done"]


@pytest.mark.parametrize("format", [None, "nifti"])
def test_dicom_is_carried_only_into_dicom(tmp_path, format):
    scout = dicom.slices(ct()[:1], series=7, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    dicom.save(tmp_path / "in/p/scan", dicom.slices(ct()))
    dicom.save(tmp_path / "in/p/scout", scout)
    dicom.save(tmp_path / "in/p/liver", dicom.slices(255 * (ct() > 0).astype("i2"), series=5))
    found = whe.process_many(tmp_path / "in", tmp_path / "out", others="copy", format=format, preset="ct")
    if format:
        assert names(tmp_path / "out/p") == ["scan.nii.gz"]
        assert ["names the patient" in each.cause for each in found if each.status == "skipped"] == [True, True]
    else:
        assert all(
            contents(tmp_path / "out/p" / name) == contents(tmp_path / "in/p" / name) for name in ("scout", "liver")
        )


@pytest.mark.parametrize("cropped", [False, True])
def test_untilted_labels_keep_their_values_and_get_their_scans_grid(tmp_path, cropped):
    labels = np.choose(LABELS, [0, 1, 10]).astype("u1")
    labels[:, :3] = 0
    save_nifti(tmp_path / "in/imagesTr/a.nii", ct(), trees.SHEARED)
    save_nifti(
        tmp_path / "in/labelsTr/a.nii",
        labels[:, 3 * cropped :],
        trees.SHEARED @ (np.eye(4) + 3 * cropped * np.eye(4, k=2) * [0, 0, 0, 1]),
    )
    assert set(outcome(tmp_path, convert=True, untilt=True, others="copy").values()) == {"done"}
    scan, result = (whe.open_volume(tmp_path / f"out/{folder}/a.nii") for folder in ("imagesTr", "labelsTr"))
    assert scan.shape == result.shape and np.allclose(scan.affine, result.affine)
    assert np.array_equal(np.bincount(result.data.compute().ravel())[1:], np.bincount(labels.ravel())[1:])
    whe.convert(tmp_path / "in/labelsTr/a.nii", tmp_path / "alone.nii", untilt=True)
    assert set(np.unique(voxels(tmp_path / "alone.nii"))) == {0, 1, 10}


def test_a_result_that_turns_out_to_be_of_labels_does_not_stay(tmp_path):
    for name in "ab":
        save_nifti(tmp_path / f"in/{name}.nii", ct())
    outcome(tmp_path)
    assert [each.status for each in whe.process_many(tmp_path / "in", tmp_path / "out", labels="b*")] == [
        "unchanged",
        "skipped",
        "removed",
    ]
    assert not (tmp_path / "out/b.nii").exists()
