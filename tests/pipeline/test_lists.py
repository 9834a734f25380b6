"""Lists of a dataset's files lead to the results, or are named as out of date."""

import csv
import json
import pickle
import zipfile
from pathlib import Path, PureWindowsPath
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest

import whe_dask as whe
from tests.support.labels import marked_scan
from tests.support.scans import save_nifti

PAIRS = [("scans/für Jörg 1", "masks/x"), ("scans/b", "masks/y")]
SPELLINGS = {
    "relative": lambda root, name: name,
    "dotted": lambda root, name: f"./{name}",
    "backslashes": lambda root, name: str(PureWindowsPath(name)),
    "absolute": lambda root, name: str(root / name),
    "file URL": lambda root, name: (root / name).as_uri(),
    "through its folder": lambda root, name: f"data/{root.name}/{name}",
    "another machine's": lambda root, name: f"/home/nobody/work/{name}",
    "another machine's drive": lambda root, name: str(PureWindowsPath("Q:/my work", name)),
}


def _write_table(path, rows, encoding="utf-8", **dialect):
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(rows)


def _read_table(path, encoding="utf-8", **dialect):
    with path.open(encoding=encoding, newline="") as file:
        return [cell for row in csv.reader(file, **dialect) for cell in row]


def _table(**dialect):
    return lambda path, rows: _write_table(path, rows, **dialect), lambda path: _read_table(path, **dialect)


KINDS = {
    "dataset_0.json": (
        lambda path, rows: path.write_text(json.dumps({"fold": [{"image": a, "label": b} for a, b in rows]})),
        lambda path: [name for case in json.loads(path.read_bytes())["fold"] for name in case.values()],
    ),
    "train.csv": _table(),
    "quoted.csv": _table(quoting=csv.QUOTE_ALL, encoding="utf-8-sig"),
    "excel.csv": _table(delimiter=";", encoding="cp1252"),
    "unicode.txt": _table(delimiter="\t", encoding="utf-16"),
    "split.yaml": (
        lambda path, rows: path.write_text("".join(f"- image: {a}\n  label: {b}\n" for a, b in rows), "utf-8"),
        lambda path: [line.partition(": ")[2] for line in path.read_text("utf-8").splitlines()],
    ),
    "filelist": (
        lambda path, rows: path.write_text("".join(f"{a}\n{b}\n" for a, b in rows), "utf-8"),
        lambda path: path.read_text("utf-8").splitlines(),
    ),
}


@pytest.fixture
def root(tmp_path):
    for seed, (scan, label) in enumerate(PAIRS):
        for name, values in zip((scan, label), marked_scan(seed), strict=True):
            save_nifti(tmp_path / f"ds/{name}.nii.gz", values)
    return tmp_path / "ds"


def _notes(reports):
    return {Path(each.source).name: " ".join(each.notes) for each in reports}


def _followed(folder, path):
    return folder / (url2pathname(urlparse(path).path) if path.startswith("file:") else path.replace("\\", "/"))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_list_leads_to_the_results(root, tmp_path, spelling):
    rows = [[SPELLINGS[spelling](root, f"{name}.nii.gz") for name in pair] for pair in PAIRS]
    for name, (write, _) in KINDS.items():
        write(root / name, rows)
    out = tmp_path / "out"
    reports = whe.process_many(root, out, convert=True, format="nrrd", others="convert")
    for name, (_, read) in KINDS.items():
        assert [_followed(out, path) for path in read(out / name)] == [
            out / f"{each}.nrrd" for pair in PAIRS for each in pair
        ], name
        assert not _notes(reports)[name]
    # The names would pair nothing. The JSON list does.
    paired = {each.source: each.scans for each in reports if each.role == "label"}
    assert paired == {str(root / f"{label}.nii.gz"): (str(root / f"{scan}.nii.gz"),) for scan, label in PAIRS}
    again = whe.process_many(root, out, convert=True, format="nrrd", others="convert")
    assert {each.status for each in again} == {"unchanged"}


def test_lists_in_a_folder_of_their_own(root, tmp_path):
    (root / "splits").mkdir()
    lines = ["../scans/b.nii.gz ../masks/y.nii.gz", "scans/b.nii.gz 1", "b.nii.gz", "b", "scans"]
    (root / "splits/train.txt").write_text("\n".join(lines))
    whe.process_many(root, tmp_path / "out", convert=True, format="nrrd", others="convert")
    assert (tmp_path / "out/splits/train.txt").read_text() == "\n".join(lines).replace(".nii.gz", ".nrrd")


def test_what_cannot_be_rewritten_is_named(root, tmp_path):
    (root / "split.pkl").write_bytes(pickle.dumps(["scans/b.nii.gz"]))
    with zipfile.ZipFile(root / "cases.xlsx", "w", zipfile.ZIP_DEFLATED) as sheet:
        sheet.writestr("xl/sharedStrings.xml", "<t>scans/b.nii.gz</t>" * 9)
    (root / "pattern.yaml").write_text("images: scans/*.nii.gz\n")
    (root / "MD5SUMS").write_text("0123abcd  scans/b.nii.gz\n")
    (root / "excluded.txt").write_text("scans/für Jörg 1.nii.gz\n", "utf-8")
    (root / "notes.txt").write_text("b was scanned at 40 mm/s.\n")
    out = tmp_path / "out"
    notes = _notes(whe.process_many(root, out, convert=True, format="nrrd", others="convert", exclude="für*"))
    for name in ("split.pkl", "cases.xlsx", "pattern.yaml", "MD5SUMS", "excluded.txt", "notes.txt"):
        assert (out / name).read_bytes() == (root / name).read_bytes()
        assert ("out of date" in notes[name]) == (name != "notes.txt"), name


def test_files_of_the_same_name_elsewhere_stay(root, tmp_path):
    other = save_nifti(tmp_path / "other/scans/b.nii.gz", marked_scan()[0])
    (root / "all.txt").write_text(f"{root / 'scans/b.nii.gz'}\n{other}\n")
    notes = _notes(whe.process_many(root, tmp_path / "out", convert=True, others="convert"))
    assert list(map(Path, (tmp_path / "out/all.txt").read_text().splitlines())) == [
        tmp_path / "out/scans/b.nii.gz",
        other,
    ]
    assert "out of date" in notes["all.txt"]


@pytest.mark.parametrize("way", ["copy", "link"])
def test_a_list_that_is_only_carried_over_is_named_if_it_leads_to_the_sources(root, tmp_path, way):
    (root / "absolute.txt").write_text(str(root / "scans/b.nii.gz"))
    (root / "relative.txt").write_text("scans/b.nii.gz")
    notes = _notes(whe.process_many(root, tmp_path / "out", preset="ct", others=way))
    assert "no longer fits the results" in notes["absolute.txt"]
    assert not notes["relative.txt"] or notes["relative.txt"].startswith("The target allows no symbolic links")
    assert (root / "absolute.txt").read_text() == str(root / "scans/b.nii.gz")
