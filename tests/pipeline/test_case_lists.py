"""--cases takes a list as people save it."""

import json
import re
from pathlib import Path

import pytest

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_selection import decathlon, here, nnunet, output  # noqa: F401 - `here` is a fixture
from tests.support import dicom
from tests.support.scans import ct, save_nifti

TWO = {"liver_1.nii.gz", "liver_10.nii.gz"}
LISTS = {
    "plain": "liver_1\nliver_10",
    "empty rows and blanks": "\r\n  liver_1 \r\n\r\n,,\r\nliver_10\r\n\r\n",
    "old Mac": "liver_1\rliver_10\r",
    "endings": "liver_1.nii.gz\nLIVER_10.nrrd\n",
    "paths": "./imagesTr/liver_1.nii.gz\nQ:\\data\\in\\imagesTr\\liver_10.nii.gz\n",
    "label maps": "labelsTr/liver_1.nii.gz\nlabelsTr/liver_10.nii.gz\n",
    "one line": "liver_1, liver_10\n",
    "blanks": "liver_1 liver_10\n",
    "wrapped": "liver_1;liver_10;\nliver_1\n",
    "JSON": json.dumps(["liver_1", "liver_10"], indent=1),
    "comment": "# fold 0\nliver_1\nliver_10\n",
    "header": "Case\nliver_1\nliver_10\n",
    "usual heading": "Patient ID\nliver_1\nliver_10\n",
    "second column": "control;CASE;label\nliver_2;liver_1;0\nliver_2;liver_10;1\n",
    "first column": "Kennung\tAlter\nliver_1\t50\nliver_10\t2\n",
    "no header": "liver_1,imagesTr\nliver_10,imagesTr\n",
    "pandas": ',case,note\n0,liver_1,"large, round"\n1,liver_10,\n',
    "title": 'sep=|\nMy cohort, 2026\n\n"age"|"case"\n50|"liver_1"\n60|"liver_10"\n',
    "aligned": "age   case\n 50   liver_1\n 60   liver_10\n",
}


def planned(cases, **options):
    """The sources that have a target."""
    if isinstance(cases, bytes):
        Path("list.csv").write_bytes(cases)
        cases = "list.csv"
    reports = whe.process_many("in", "out", cases=cases, dry_run=True, convert=True, **options)
    return {Path(each.source).relative_to(Path("in").absolute()).as_posix() for each in reports if each.target}


def scans(*names):
    for name in names:
        save_nifti(Path("in", name), ct((2, 12, 12)))


def test_every_way_to_save_a_list_selects_the_same_cases():
    decathlon()
    expected = {f"{folder}/{name}" for folder in ("imagesTr", "labelsTr") for name in TWO}
    assert {name for name, text in LISTS.items() if planned(text.encode()) != expected} == set()
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert planned(LISTS["second column"].encode(encoding)) == expected
    assert planned(iter(["liver_1", Path("imagesTr/liver_10.nii.gz")])) == expected


def test_a_list_makes_a_whole_dataset(cli):
    nnunet()
    Path("list.txt").write_text("liver_10\n")
    cli("batch", "in", "out", "--preset", "ct", "--others", "copy", "--cases", "list.txt")
    images = ["imagesTr/liver_10_0000.nii.gz", "imagesTr/liver_10_0001.nii.gz"]
    assert output() == ["dataset.json", *images, "labelsTr/liver_10.nii.gz"]
    assert json.loads(Path("out/dataset.json").read_text())["numTraining"] == 1


def test_accents_in_any_encoding():
    scans("Jo\u0308rg 1.nii", "Jorg 1.nii")
    assert planned("Jörg 1\n".encode("cp1252")) == planned("Jörg 1\n".encode()) == {"Jo\u0308rg 1.nii"}


def test_zeros_that_a_spreadsheet_has_dropped(caplog):
    scans("007.nii", "010.nii", "0100.nii", "02.nii", "002.nii", "3.nii", "03.nii")
    assert planned(b"case\n7\n10.0\n") == planned([7, 10]) == planned(b'\'007\n="010"') == {"007.nii", "010.nii"}
    assert planned(b"7,100\n10,100\n") == {"007.nii", "010.nii"} and "its first column counts" in caplog.text
    assert planned([3]) == {"3.nii"} and "not as 03" in caplog.text
    with pytest.raises(whe.WheError, match="2 could be 002 or 02"):
        planned([2])


def test_cases_are_also_folders_and_names_without_words_such_as_ct(caplog):
    scans("s01/ct.nii", "s02/ct.nii", "volume-3.nii", "volume-30.nii", "a/x1.nii", "b/x1.nii")
    save_nifti(Path("in/s02/segmentations/liver.nii"), LABELS)
    dicom.save(Path("in/p7"), dicom.slices(ct()))
    assert planned(["s02", "3", "p7"]) == {"s02/ct.nii", "s02/segmentations/liver.nii", "volume-3.nii", "p7"}
    assert "several cases" not in caplog.text and planned(["b/x1"]) == {"b/x1.nii"}
    assert planned(["x1"]) == {"a/x1.nii", "b/x1.nii"} and "x1 selects several cases" in caplog.text


def test_a_list_and_globs_narrow_each_other():
    decathlon()
    assert planned(["liver_1", "liver_2"], include="imagesTr/liver_1*") == planned(["liver_1"])
    assert planned(["liver_1", "liver_2"], exclude="liver_2*") == planned(["liver_1"])


def test_the_columns_image_and_label_state_the_pairs():
    scans("scans/a.nii", "scans/b.nii", "scans/c.nii")
    for name in "abc":
        save_nifti(Path(f"in/truth/{name}.nii"), LABELS[:2, :12, :12] + 1)
    Path("list.csv").write_text(f"Label,Image\ntruth/b.nii,scans/a.nii\n{Path('in/truth/c.nii').absolute()},b\n")
    reports = whe.process_many("in", "out", cases="list.csv", others="convert")
    assert output() == ["scans/a.nii", "scans/b.nii", "truth/b.nii", "truth/c.nii"]
    pairs = {Path(each.source).stem: Path(*each.scans).stem for each in reports if each.scans and each.target}
    assert pairs == {"b": "a", "c": "b"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"liver_1\nliver_3\n", "not in the dataset: liver_3 (there is liver_"),
        (b"lvier\nliver_1\n", "not in the dataset: lvier"),
        (b"liver_1,liver_2,kidney\n", "not in the dataset: kidney."),
        (b"imagesTs/liver_1.nii.gz\n", "not in the dataset: imagesTs/liver_1"),
        (b"case\n2\n", "not in the dataset: 2 (there is liver_2)"),
        (b"image,label\nliver_1,labelsTr/gone.nii.gz\n", "not in the dataset: labelsTr/gone.nii.gz"),
        (b"case\n\n", "names no case"),
        (b"", "names no case"),
        (b"PK\3\4\0\0", "save it as CSV"),
    ],
)
def test_a_list_that_cannot_be_followed_is_refused(content, message):
    decathlon()
    with pytest.raises(whe.WheError, match=f"list.csv.*{re.escape(message)}"):
        planned(content)


def test_neither_a_slice_nor_a_missing_file_is_a_list_of_cases():
    scans("a.nii")
    dicom.save(Path("in/p"), dicom.slices(ct()))
    next(Path("in/p").iterdir()).rename("in/p/IM1")
    with pytest.raises(whe.WheError, match="not in the dataset: IM1"):
        planned(["IM1"])
    with pytest.raises(whe.WheError, match="is not a file"):
        planned("a")
