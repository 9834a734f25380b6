"""Only what is provably damaged is made again. Every other change to a batch's output is an edit, and is kept."""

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
