"""Label maps and dataset.json follow their scans, and whe-pairs.csv leads back."""

import csv
import json

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from PIL import Image

import whe_dask as whe
from tests.formats.test_itk_formats import assert_same_grid
from tests.support import dicom
from tests.support.scans import LPS, STORAGE, contents, ct, names, save_nifti, torso, voxels
from tests.support.trees import TILTED, nnunet_dataset


def batch(tmp_path, **options):
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", **{"preset": "ct", "others": "convert"} | options)
    assert not [each.cause for each in reports if each.status == "failed"]
    return reports


def pairs(folder):
    with (folder / "whe-pairs.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("format", "ending"), [("nrrd", ".nrrd"), ("mha", ".mha"), ("nifti", ".nii.gz")])
@pytest.mark.parametrize("untilt", [False, True])
def test_labels_get_their_scans_format_and_grid(tmp_path, format, ending, untilt):
    nnunet_dataset(tmp_path / "in", TILTED if untilt else LPS)
    batch(tmp_path, format=format, untilt=untilt)
    scan, labels = (sitk.ReadImage(tmp_path / f"out/{name}{ending}") for name in ("imagesTr/a_0000", "labelsTr/a"))
    assert_same_grid(scan, labels)
    greys, values = map(sitk.GetArrayFromImage, (scan, labels))
    assert set(np.unique(values)) == {0, 1, 2} and greys[values == 2].mean() > 200 > 90 > greys[values == 1].mean()
    assert json.loads((tmp_path / "out/dataset.json").read_text())["file_ending"] == ending
    assert {each.status for each in batch(tmp_path, format=format, untilt=untilt)} == {"unchanged"}


def test_the_advice_for_labels_that_would_not_fit_works(tmp_path, cli):
    command = ("batch", nnunet_dataset(tmp_path / "in", TILTED), tmp_path / "out", "--untilt", "--others")
    assert "Give --others convert" in cli(*command, "copy", code=3).err
    cli(*command, "convert")
    assert voxels(tmp_path / "out/labelsTr/a.nii.gz").shape == voxels(tmp_path / "out/imagesTr/a_0000.nii.gz").shape


@pytest.mark.parametrize("format", ["png-slices", "jpeg-slices"])
def test_pairs_of_pictures_are_found_through_the_table_alone(tmp_path, format):
    values = torso((5, 64, 56))
    values[3, 20:30, 30:40] = 900
    for at, (name, storage) in enumerate(STORAGE.items()):
        # Each label map is stored in another orientation than its scan, too.
        for path, own, order in (
            (f"imagesTr/{name}_0000", values, storage),
            (f"labelsTr/{name}", (values == 900) * np.uint8(7), [*STORAGE.values()][at - 1]),
        ):
            (tmp_path / "in" / path).parent.mkdir(parents=True, exist_ok=True)
            nib.save(nib.Nifti1Image(own.T, LPS).as_reoriented(order), tmp_path / f"in/{path}.nii.gz")
    batch(tmp_path, format=format)
    rows, marked = pairs(tmp_path / "out"), []
    for row in rows:
        picture, labels = (np.asarray(Image.open(tmp_path / "out" / row[key])) for key in ("result", "label"))
        if labels.any():
            marked.append((row["source"], int(row["slice"])))
            assert (labels[20:30, 30:40] == 7).all() and np.count_nonzero(labels) == 100
            assert picture[labels == 7].min() > 200
    assert len(rows) == 15
    assert sorted(marked) == [
        (f"imagesTr/{name}_0000.nii.gz", z) for name, z in (("LPS", 3), ("RAS", 3), ("sagittal", 1))
    ]


def test_each_dicom_file_leads_to_its_result_and_no_cell_is_a_formula(tmp_path):
    dicom.save(tmp_path / "in/=1+1", dicom.slices(torso())[::-1], name="ID_{}.dcm")
    batch(tmp_path, others="skip")
    rows = pairs(tmp_path / "out")
    assert len(rows) == 4 and all(row[key].startswith("./=") for row in rows for key in ("source", "result"))
    for row in rows:
        source, result = (
            pydicom.dcmread(tmp_path / "in" / row["source"]),
            pydicom.dcmread(tmp_path / "out" / row["result"]),
        )
        assert source.ImagePositionPatient == result.ImagePositionPatient


def test_numbered_pictures_with_a_gap_are_not_blended(tmp_path):
    (tmp_path / "in/a").mkdir(parents=True)
    for number, plane in zip((20, 21, 60, 61), torso(), strict=True):
        Image.fromarray((plane.astype(int) + 32768).astype(np.uint16)).save(tmp_path / f"in/a/{number}.png")
    batch(tmp_path, pictures=True, format="png-slices")
    assert [row["source"] for row in pairs(tmp_path / "out")] == [f"a/{number}.png" for number in (20, 21, 60, 61)]


def test_the_lists_and_channels_describe_a_result_in_colour(tmp_path):
    save_nifti(tmp_path / "in/imagesTr/a.nii.gz", torso())
    save_nifti(tmp_path / "in/labelsTr/a.nii.gz", (torso() > 300).astype(np.uint8))
    case = {"image": "./imagesTr/a.nii.gz", "label": "./labelsTr/a.nii.gz"}
    (tmp_path / "in/dataset.json").write_text(json.dumps({"modality": {"0": "CT"}, "training": [case], "name": "ü"}))
    batch(tmp_path, preset="ct-colour", format="nrrd")
    assert json.loads((tmp_path / "out/dataset.json").read_text()) == {
        "modality": {"0": "CT red", "1": "CT green", "2": "CT blue"},
        "training": [{"image": "./imagesTr/a.nrrd", "label": "./labelsTr/a.nrrd"}],
        "name": "ü",
    }


def test_a_copied_description_that_no_longer_fits_is_said(tmp_path, caplog):
    nnunet_dataset(tmp_path / "in")
    batch(tmp_path, others="copy", format="nrrd")
    assert "no longer fits the results" in caplog.text
    assert contents(tmp_path / "out/dataset.json") == contents(tmp_path / "in/dataset.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp932"])
def test_a_description_counts_however_it_was_saved(tmp_path, encoding):
    for channel in (0, 1):
        save_nifti(tmp_path / f"in/imagesTr/a_000{channel}.nii", torso())
    text = json.dumps(
        {"name": "肝臓ソ" if encoding == "cp932" else "Köln", "channel_names": {0: "CT", 1: "PET"}}, ensure_ascii=False
    )
    (tmp_path / "in/dataset.json").write_bytes(text.encode(encoding))
    assert [each.role for each in batch(tmp_path, others="skip", hu_offset=0)] == ["scan", "not CT"]


def test_a_description_that_cannot_be_read_is_said(tmp_path, caplog):
    (nnunet_dataset(tmp_path / "in") / "dataset.json").write_text('{"channel_names": {"0": "CT",}}')
    batch(tmp_path)
    assert "dataset.json cannot be read" in caplog.text


def test_one_place_at_many_times_is_listed_like_a_localizer(tmp_path):
    times = [
        dicom.dataset(plane, (0, 0, 40), 4, AcquisitionTime=f"10000{at}", SOPInstanceUID=f"1.2.{at}")
        for at, plane in enumerate(ct())
    ]
    dicom.save(tmp_path / "in/monitoring", times)
    dicom.save(tmp_path / "in/arterial", dicom.slices(torso()))
    assert [each.status for each in batch(tmp_path, others="skip")] == ["done", "skipped"]
    assert "monitoring" not in names(tmp_path / "out")
