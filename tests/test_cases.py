"""Small inputs that release 0.2.0 got wrong. They lie beside the real CT, in cases/0.2.0."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.conftest import cases_of
from tests.formats.test_itk_formats import assert_same_grid
from tests.support.scans import contents, voxels

PRESET = ("--preset", "all-in-one")
PHASES = [-17479203, -17210403, -16941603]


@pytest.fixture
def cases(data):
    return cases_of("0.2.0", data)


@pytest.mark.parametrize(
    ("name", "flags", "mapped", "copied"),
    [
        ("label_rescaled", PRESET, "case0/ct.nii.gz", ["case0/segmentation.nii.gz"]),
        ("label_negative", PRESET, "a-image.nii.gz", ["a-mask.nii.gz", "a-label.nii.gz"]),
        ("label_dicom", PRESET, "p1/PATIENT_DICOM", ["p1/MASKS_DICOM/liver"]),
        ("label_dicom", (), "p1/PATIENT_DICOM", ["p1/MASKS_DICOM/liver"]),
        ("scan_as_label", (), "imagesTr/a_0000.nii.gz", []),
        ("petct_channels", PRESET, "imagesTr/a_0000.nii.gz", ["imagesTr/a_0001.nii.gz", "labelsTr", "dataset.json"]),
        (
            "petct_channels",
            (*PRESET, "--include", "*_0000.nii.gz"),
            "imagesTr/a_0000.nii.gz",
            ["imagesTr/a_0001.nii.gz"],
        ),
        ("not_hu_beside_ct", PRESET, "p1/ct.mha", ["p1/mr.mha", "p1/dose.mha"]),
        ("origin_lost", PRESET, "imagesTr/a_0000.mhd", ["labelsTr"]),
        ("two_d_grows", PRESET, "imagesTr/a_0000.nrrd", ["labelsTr"]),
        ("microns_vs_labels", PRESET, "imagesTr/a_0000.nrrd", ["labelsTr"]),
    ],
)
def test_datasets(cases, tmp_path, cli, name, flags, mapped, copied):
    rows = json.loads(cli("batch", cases / name, tmp_path, "--others", "copy", "--json", *flags).out)["volumes"]
    assert [row["target"] for row in rows if row["status"] == "done"] == [str(tmp_path / mapped)]
    assert all(contents(tmp_path / each) == contents(cases / name / each) for each in copied)
    if mapped.endswith(("mhd", "nrrd")):
        assert_same_grid(
            sitk.ReadImage(tmp_path / mapped), sitk.ReadImage(tmp_path / f"labelsTr/a.{mapped.split('.')[1]}")
        )


@pytest.mark.parametrize("name", ["not_hu_iodine/dicom", "not_hu_8bit_resampled/ct.nii.gz"])
def test_what_is_not_hu_is_refused(cases, tmp_path, cli, name):
    assert "not in Hounsfield" in cli("map", cases / name, tmp_path / "a.nii", *PRESET, code=2).err


@pytest.mark.parametrize(("name", "offset"), [("hu_minus_1024/dicom", -1024), ("offset_noisy/ct.nii.gz", 1000)])
def test_offsets(cases, tmp_path, name, offset):
    report = whe.process(cases / name, tmp_path / "a.nii", preset="all-in-one")
    assert report.settings.hu_offset == offset and any("hu_offset" in note for note in report.notes)


def test_masks(cases, tmp_path):
    scan, mask = (cases / f"image_mask_flipped/{name}.nii.gz" for name in ("ct", "mask"))
    whe.process(scan, tmp_path / "a.nii", mask=mask, preset="all-in-one")
    result = whe.tone_map_image(nib.load(scan), mask=nib.load(mask), preset="all-in-one")
    assert np.array_equal(result.dataobj, nib.load(tmp_path / "a.nii").dataobj)
    folder = cases / "seg_layers_mask"
    whe.process(
        folder / "ct.nrrd", tmp_path / "b.nrrd", mask=folder / "Segmentation.seg.nrrd", value_range=(-2000, 2000)
    )
    assert np.count_nonzero(voxels(tmp_path / "b.nrrd")) == 12937


@pytest.mark.parametrize(
    ("name", "shape", "sums"),
    [
        ("nrrd_list_first/ct.seq.nrrd", (3, 4, 80, 84), PHASES),
        ("nrrd_list_first_no_kinds/ct.nrrd", (3, 4, 80, 84), PHASES),
        ("nhdr_part_of_file/ct.nhdr", (3, 80, 84), [-13044502]),
        ("mhd_spare_spacing/slice.mhd", (1, 80, 84), [-4336510]),
        *((f"{name}/ct.nhdr", (6, 80, 84), [-25809152]) for name in ("nhdr_spaced_vectors", "nhdr_gzip_skip")),
        *(
            (f"{name}/ct.nrrd", (6, 80, 84), [-25809152])
            for name in ("nrrd_key_like_field", "nrrd_ascii", "nrrd_micro_sign")
        ),
    ],
)
def test_sound_files_are_read(cases, name, shape, sums):
    volume = whe.open_volume(cases / name)
    assert volume.shape == shape and volume.spacing[2] == pytest.approx(0.02 if "micro" in name else 4.5)
    assert volume.data.compute().reshape(len(sums), -1).sum(axis=1).tolist() == sums
    assert bool(volume.notes) == ("part" in name)


def test_a_list_stays_a_list_and_frames_are_called_frames(cases, tmp_path, cli):
    source = cases / "nrrd_list_last_result/ct.seq.nrrd"
    whe.process(source, tmp_path / "a.seq.nrrd", preset="all-in-one")
    result = sitk.ReadImage(tmp_path / "a.seq.nrrd")
    assert result.GetNumberOfComponentsPerPixel() == 3
    assert_same_grid(result, sitk.ReadImage(source))
    assert "Frames " in cli("info", cases / "enhanced_unlabelled_phases/ct.dcm", code=2).err
