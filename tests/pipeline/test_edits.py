"""Only what is provably damaged is made again. Every other change to a batch's output is an edit, and is kept."""

import csv
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import zarr

import whe_dask as whe
from tests.pipeline.test_second_runs import LABEL, SCAN, batch, dataset, here, output  # noqa: F401
from tests.support import dicom
from tests.support.scans import ct, save_nifti


def _anonymise():
    for path in Path("out/p").iterdir():
        image = pydicom.dcmread(path)
        image.PatientName = "anonymous"
        del image.ImageComments
        image.save_as(path)


def _rewrite(name, change):
    image = nib.load(Path("out", name))
    nib.save(nib.Nifti1Image(change(np.asarray(image.dataobj)), image.affine), Path("out", name))


def _deface():
    level = zarr.open_array("out/imagesTr/a_0000.zarr/0", mode="r+")
    level[:] = np.where(np.arange(level.shape[0])[:, None, None] < 4, 0, level[:])


def _as_floats(colours):
    return np.stack([colours[name] for name in "RGB"], -1)[2:-2, 2:-2, :, None].astype("f4")


EDITS = {
    "anonymised colour DICOM": ("p", {"preset": "ct-colour"}, _anonymise),
    "a slice taken out": ("p", {}, lambda: min(Path("out/p").iterdir()).unlink()),
    "one-hot label": (LABEL, {}, lambda: _rewrite(LABEL, lambda values: np.eye(9, dtype="u1")[values][..., None, :])),
    "two channels": (SCAN, {}, lambda: _rewrite(SCAN, lambda values: np.stack([values] * 2, -1)[..., None, :])),
    "colour cropped and cast": (SCAN, {"preset": "ct-colour"}, lambda: _rewrite(SCAN, _as_floats)),
    "defaced store": ("imagesTr/a_0000.zarr", {"format": "zarr"}, _deface),
    "blanked store": (
        "imagesTr/a_0000.zarr",
        {"format": "zarr"},
        lambda: zarr.open_array("out/imagesTr/a_0000.zarr/0", mode="r+").__setitem__(..., 0),
    ),
    "another kind of file": (SCAN, {}, lambda: Path("out", SCAN).write_text("version https://git-lfs.github.com/\n")),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_kept_even_if_whe_cannot_read_it(edit):
    name, options, change = EDITS[edit]
    options = {"preset": "ct", "others": "copy"} | options
    dataset()
    dicom.save(Path("in/p"), dicom.slices(ct()))
    batch(**options)
    change()
    edited = output()
    assert batch(**options)[name] == "edited" and output() == edited
    save_nifti(Path("in/more.nii"), ct())
    for folder in ("in/p", "in/imagesTr", "in/labelsTr"):
        shutil.rmtree(folder)
    assert batch(**options, prune=True)[name] == "edited"
    assert all(output()[file] == content for file, content in edited.items() if Path(file).is_relative_to(name))


def _flipped(content):
    middle = len(content) * 3 // 4
    return content[:middle] + bytes([content[middle] ^ 0x55]) + content[middle + 1 :]


DAMAGES = {"empty": lambda content: b"", "cut short": lambda content: content[: len(content) * 3 // 4]}
CHECKSUMMED = ("nii.gz", "nrrd", "mha", "zarr", "png-slices")


@pytest.mark.parametrize("format", [*CHECKSUMMED, "nii", "mhd", "nhdr", "tif", "jpeg-slices", "dicom", "dicom-capture"])
def test_damage_is_made_again_and_named(cli, format):
    dicom.save(Path("in/p"), dicom.slices(ct((6, 64, 64))))
    command = ("batch", "in", "out", "--format", format, "--quiet")
    cli(*command)
    fresh = output()
    largest = Path("out", max(fresh, key=lambda name: len(fresh[name])))
    for name, damage in (DAMAGES | ({"flipped": _flipped} if format in CHECKSUMMED else {})).items():
        largest.write_bytes(damage(largest.read_bytes()))
        assert "Damaged, and made again: " in cli(*command).out, name
        assert output().keys() == fresh.keys()
        whe.convert(min(Path("out").glob("p*")), "whole.nii", overwrite=True)


def _results_in_table():
    with Path("out/whe-pairs.csv").open(encoding="utf-8", newline="") as file:
        return sorted((row["result"], row["label"]) for row in csv.DictReader(file))


@pytest.mark.parametrize("has_checksums", [True, False], ids=["0.5.0", "0.4.0"])
def test_an_edited_table_is_kept_until_overwrite(caplog, has_checksums):
    dataset()
    batch(format="nrrd")
    table = Path("out/whe-pairs.csv")
    table.write_bytes(edited := table.read_bytes().replace(b"\r\n", b",fold\r\n"))
    if not has_checksums:
        (segment,) = Path("out/.whe-batch").glob("stamps-*")
        kept = json.loads(segment.read_text())
        segment.write_text(json.dumps(kept | {"stamps": [each for each in kept["stamps"] if each["kind"] != "table"]}))
    save_nifti(Path("in/imagesTr/b_0000.nii.gz"), ct())
    assert batch(format="nrrd")["whe-pairs.csv"] == "edited" and table.read_bytes() == edited
    (warning,) = (each for each in caplog.messages if "kept as it was edited" in each)
    assert "b_0000.nrrd" in Path(warning.rpartition(" is ")[2].removesuffix(".")).read_text()
    assert batch(format="nrrd", overwrite=True)["whe-pairs.csv"] == "done" and len(_results_in_table()) == 2


def test_a_second_dataset_keeps_the_first_ones_rows():
    dataset()
    dicom.save(Path("other/p"), dicom.slices(ct()))
    batch(format="nrrd", others="convert")
    first = _results_in_table()
    assert first == [("imagesTr/a_0000.nrrd", "labelsTr/a.nrrd")]
    for source, options in (("other", {"format": "png-slices"}), ("in", {"format": "nrrd", "others": "convert"})):
        assert "edited" not in batch(source, **options).values()
        assert set(first) < set(_results_in_table()) and len(_results_in_table()) == 1 + len(ct())
    Path("out/imagesTr/a_0000.nrrd").unlink()
    batch("other", format="png-slices")
    assert len(_results_in_table()) == len(ct())


def test_the_index_page_spares_the_datasets_own_and_an_edit(cli):
    dataset()
    Path("in/index.html").write_text("About this dataset")
    command = ("batch", "in", "out", "--others", "copy", "--preview")
    for _ in range(2):
        assert "edited" not in cli(*command).out
        assert Path("out/index.html").read_text() == "About this dataset"
    page = Path("out/whe-index.html")
    page.write_bytes(edited := page.read_bytes() + b"<p>Checked.</p>")
    assert f"Edited, so kept: {page.absolute()}" in cli(*command).out and page.read_bytes() == edited
    assert "another name" in cli(*command, "out/index.html", "--overwrite", code=2).err
