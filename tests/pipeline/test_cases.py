"""Which scan a label map belongs to, by the names that public datasets have."""

import json
from pathlib import Path, PurePosixPath

import numpy as np
import pytest

import whe_dask as whe
from tests.pipeline.test_following import pairs
from tests.support.labels import STYLES, marked_scan
from tests.support.scans import LPS, contents, nifti_values, save_nifti
from tests.support.trees import TILTED
from whe_dask.batch import cases
from whe_dask.batch.discover.tree import Entry


def paired(scans, labels, channels=()):
    """The scans of each label map, by names alone."""
    scans, labels = ([Entry(name, PurePosixPath(f"{name}.nii.gz"), (name,)) for name in own] for own in (scans, labels))
    numbers = cases.channel_numbers([each.relative for each in (*scans, *labels)], lambda _: channels)
    found = cases.scans_of_labels(labels, scans, [], numbers, [], [])
    return {label.source: " ".join(each.source for each in own) for label, own in found.items()}


@pytest.mark.parametrize("above", ["", "all/Task_7/"])
@pytest.mark.parametrize("numbers", [[0, 1, 2, 10, 11], [251, 252], [7]])
@pytest.mark.parametrize("style", STYLES)
def test_public_datasets(style, numbers, above):
    scan, label = (above + each for each in STYLES[style])
    expected = {label.format(n): scan.format(n) for n in numbers}
    assert paired(expected.values(), expected) == expected


@pytest.mark.parametrize("above", ["", "all/Task_7/"])
@pytest.mark.parametrize(("with_scan", "with_label"), [([1], [2]), ([1], [1, 2]), ([0, 1, 2], [1, 3]), ([1, 12], [2])])
@pytest.mark.parametrize("style", STYLES)
def test_a_label_map_never_gets_another_cases_scan(style, with_scan, with_label, above):
    scan, label = (above + each for each in STYLES[style])
    found = paired(map(scan.format, with_scan), map(label.format, with_label))
    for n in with_label:
        assert found[label.format(n)] in ("", scan.format(n) if n in with_scan else "")


@pytest.mark.parametrize(
    ("scans", "expected"),
    [
        ("images/case_1", {"labels/case_1": "images/case_1", "labels/case_2": ""}),
        ("imagesTr/a_0000 imagesTr/a_0001", {"labelsTr/a": "imagesTr/a_0000 imagesTr/a_0001"}),
        ("imagesTr/a_0000 imagesTr/b_0000", {"labelsTr/a_0000": "imagesTr/a_0000"}),
        ("imagesTr/a_0000 imagesTs/a_0000", {"labelsTr/a": "imagesTr/a_0000", "labelsTs/a": "imagesTs/a_0000"}),
        ("imagesTr/a", {"labelsTs/a": ""}),
        ("train/images/1", {"train/labels/1": "train/images/1", "test/labels/1": ""}),
        ("images/north/1", {"labels/north/1": "images/north/1", "labels/south/1": ""}),
        ("images/1 images/2", {"labels/rater_1/2": "images/2", "labels/rater_2/1": "images/1"}),
        ("x/a y/a x/b", {"masks/a": "", "masks/b": ""}),
        ("case_1 case_1_2", {"case_1_2_seg": "case_1_2", "case_1_3_seg": "", "case_1_seg_3": "case_1"}),
        ("p1 p2_followup", {"p1_liver": "p1", "p1_followup_seg": ""}),
        ("a1 a2", {"a1_seg": "a1", "a1b_seg": ""}),
        ("case_1_arterial case_1_venous", {"case_1_seg": "", "case_1_venous_seg": "case_1_venous"}),
        ("images/liver_1", {"labels/lung_1": ""}),
        ("images/anna", {"labels/bert": ""}),
        ("set/images/anna", {"set/labels/bert": ""}),
        ("p1/arterial", {"p1/liver": "p1/arterial", "p1/masks/rib_2": "p1/arterial"}),
        ("p1/liver_ct", {"p2/liver_seg": ""}),
        ("ct_train_1001_image mr_train_1001_image", {"ct_train_1001_label": "ct_train_1001_image"}),
        ("PANCREAS_0001 PANCREAS_0002", {"labels/label0001": "", "labels/label0003": ""}),
    ],
)
def test_what_is_certain_and_what_is_not(scans, expected):
    assert paired(scans.split(), expected) == expected


def test_numbers_are_channels_only_as_far_as_the_description_has_them():
    assert paired(["a_0000", "a_0001"], ["mask"], channels=(0, 1)) == {"mask": "a_0000 a_0001"}
    assert paired(["a_0000", "a_0001"], ["mask"], channels=(0,)) == {"mask": ""}


def two_patients(tmp_path, scans, labels, affine=LPS):
    """They lie 3 mm apart. Returns the label maps."""
    made = []
    for seed, paths in enumerate(zip(scans, labels, strict=True)):
        made.append(marked_scan(seed)[1])
        for path, values in zip(paths, marked_scan(seed), strict=True):
            if path:
                save_nifti(tmp_path / f"in/{path}.nii.gz", values, affine + 3 * seed * np.eye(4, k=3))
    return made


def batch(tmp_path, **options):
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", **{"preset": "ct", "others": "convert"} | options)
    return {Path(each.source).as_posix().partition("/in/")[2]: each for each in reports}


def test_a_label_map_without_a_scan_stays_on_its_grid_and_every_run_names_it(tmp_path, cli):
    labels = two_patients(tmp_path, ["images/case_1", None], ["labels/case_1", "labels/case_2"], TILTED)
    for _ in range(2):
        said = cli("batch", tmp_path / "in", tmp_path / "out", "--others=convert", "--format=nii", "--untilt", "-q").out
        assert "neither paired nor resampled" in said and "case_2.nii.gz" in said and "case_1" not in said
    assert np.array_equal(nifti_values(tmp_path / "out/labels/case_2.nii"), labels[1])
    assert [(row["result"], row["label"]) for row in pairs(tmp_path / "out")] == [
        ("images/case_1.nii", "labels/case_1.nii")
    ]


def test_the_description_outranks_the_names_and_its_advice_works(tmp_path):
    labels = two_patients(tmp_path, ["images/a", "images/b"], ["labels/b", "labels/x"])
    assert "list both in dataset.json" in batch(tmp_path, dry_run=True)["labels/x.nii.gz"].notes[0]
    listed = [{"image": f"./images/{a}.nii.gz", "label": f"labels/{b}.nii.gz"} for a, b in ("ab", "bx")]
    (tmp_path / "in/dataset.json").write_text(json.dumps({"training": listed}))
    assert batch(tmp_path)["labels/b.nii.gz"].scans == (str(tmp_path / "in/images/a.nii.gz"),)
    assert np.array_equal(nifti_values(tmp_path / "out/labels/b.nii.gz"), labels[0])


def test_a_listed_label_map_whose_image_is_missing_gets_no_other(tmp_path):
    two_patients(tmp_path, ["images/a", None], [None, "labels/a"])
    (tmp_path / "in/dataset.json").write_text(
        '{"training": [{"image": "images/b.nii.gz", "label": "labels/a.nii.gz"}]}'
    )
    assert not batch(tmp_path)["labels/a.nii.gz"].scans


@pytest.mark.parametrize(
    ("scans", "labels"),
    [
        (["amos_0001", "amos_0002"], ["zz/body_of_amos_0001", "zz/body_of_amos_0002"]),
        (["a_0000", "b_0000"], ["zz/body_of_a", "zz/body_of_b"]),
        (["a_0001", "b_0001"], ["zz/body_of_a", "zz/body_of_b"]),
    ],
)
def test_a_mask_states_its_pair(tmp_path, scans, labels):
    two_patients(tmp_path, scans, labels)
    reports = batch(tmp_path, mask="zz/body_of_{case}.nii.gz")
    for scan, label in zip(scans, labels, strict=True):
        assert reports[f"{scan}.nii.gz"].status == "done"
        assert reports[f"{label}.nii.gz"].scans == (reports[f"{scan}.nii.gz"].source,)


def test_among_one_patients_scans_a_label_map_belongs_to_that_on_its_grid(tmp_path):
    two_patients(tmp_path, ["p1/CT", "p1/CTres"], [None, "p1/SEG"])
    assert batch(tmp_path)["p1/SEG.nii.gz"].scans == (str(tmp_path / "in/p1/CTres.nii.gz"),)
    assert contents(tmp_path / "out/p1/SEG.nii.gz") == contents(tmp_path / "in/p1/SEG.nii.gz")
