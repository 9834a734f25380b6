"""Small inputs that release 0.4.0 got wrong. They lie beside the real CT, in cases/0.4.0."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

import whe_dask as whe
from tests.conftest import cases_of
from tests.pipeline.test_following import pairs
from tests.support.scans import nifti_values, voxels

pytestmark = pytest.mark.heavy


@pytest.fixture
def cases(data):
    return cases_of("0.4.0", data)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def batch(out, cli):
    """Returns the messages."""

    def run(folder, *flags):
        printed = cli("batch", folder, out, "--preset", "ct", "--others", "convert", *flags)
        return printed.out + printed.err

    return run


def itk_values(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def test_four_digit_cases(cases, out):
    source = cases / "four_digit_cases"
    scans = {each.source: each.scans for each in whe.process_many(source, out, preset="ct", others="convert")}
    for number in (251, 252, 253):
        mask = f"masks/study_0{number}_mask.nii.gz"
        assert scans[str(source / mask)] == (str(source / f"studies/study_0{number}.nii.gz"),)
        assert (out / mask).read_bytes() == (source / mask).read_bytes()


@pytest.mark.parametrize(
    ("name", "said"), [("label_default_header", "voxel for voxel"), ("label_stale_sform", "qform")]
)
def test_wrong_header(cases, batch, out, cli, tmp_path, name, said):
    scan, label = cases / name / "imagesTr/a_0000.nii.gz", cases / name / "labelsTr/a.nii.gz"
    assert said in batch(cases / name)
    assert np.array_equal(nifti_values(out / "labelsTr/a.nii.gz"), nifti_values(label))
    assert np.allclose(nib.load(out / "labelsTr/a.nii.gz").affine, nib.load(scan).affine)
    assert said in cli("map", scan, tmp_path / "masked.nii", "--preset", "ct", "--mask", label).err
    whe.process(scan, tmp_path / "right.nii", preset="ct", mask=out / "labelsTr/a.nii.gz")
    assert np.array_equal(voxels(tmp_path / "masked.nii"), voxels(tmp_path / "right.nii"))


def test_itk_label_tilted(cases, batch, out):
    batch(cases / "itk_label_tilted", "--format", "nii.gz")
    assert np.array_equal(nifti_values(out / "p1/seg.nii.gz"), nifti_values(cases / "itk_label_tilted/p1/seg.nii.gz"))
    assert np.allclose(*(nib.load(out / f"p1/{name}.nii.gz").affine for name in ("seg", "dicom")))


def test_a_skull_made_through_itk_on_a_real_tilted_head(data, batch, out, tmp_path):
    series = shutil.copytree(data / "dicom/head-tilted-uneven", tmp_path / "in/p1/ct")
    head = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(series)))
    sitk.WriteImage(head > 300, tmp_path / "in/p1/seg.nii.gz")
    assert "voxel for voxel" in batch(tmp_path / "in", "--format", "nii.gz")
    whe.convert(series, tmp_path / "hu.nii")
    bone, label = nifti_values(tmp_path / "hu.nii") > 300, nifti_values(out / "p1/seg.nii.gz") > 0
    # Uneven slices are interpolated, and labels are not.
    assert 2 * (bone & label).sum() / (bone.sum() + label.sum()) > 0.85


def test_label_without_scan(cases, batch, out):
    said, source = batch(cases / "label_without_scan", "--format", "nrrd"), cases / "label_without_scan"
    assert any("case_2" in line and "not certain" in line for line in said.splitlines())
    assert [(row["result"], row["label"]) for row in pairs(out)] == [("images/case_1.nrrd", "labels/case_1.nrrd")]
    made, given = sitk.ReadImage(out / "labels/case_2.nrrd"), sitk.ReadImage(source / "labels/case_2.nii.gz")
    assert np.array_equal(*map(sitk.GetArrayFromImage, (made, given))) and made.GetOrigin() == given.GetOrigin()


def test_pairs_missed(cases, batch, out):
    batch(cases / "pairs_missed", "--format", "png-slices")
    rows = pairs(out)
    assert len(rows) == 21
    for row in rows:
        assert row["label"] == row["result"].replace("data/", "masks/", 1).replace("_data/", "_mask_4label/")
        assert (out / row["label"]).is_file()


@pytest.mark.parametrize("is_absolute", [False, True])
def test_list_other_name(cases, batch, out, tmp_path, is_absolute):
    source = shutil.copytree(cases / "list_other_name", tmp_path / "in")
    listed = json.loads((source / "dataset_0.json").read_text())
    if is_absolute:
        listed["training"] = [{key: str(source / path) for key, path in listed["training"][0].items()}]
        (source / "dataset_0.json").write_text(json.dumps(listed))
    batch(source, *(() if is_absolute else ("--format", "nrrd")))
    (case,) = json.loads((out / "dataset_0.json").read_text())["training"]
    results = [*out.glob("imagesTr/*"), *out.glob("labelsTr/*")]
    assert [out / case["image"], out / case["label"]] == results


def test_palette_labels(cases, batch, out):
    batch(cases / "palette_labels", "--pictures", "--format", "nrrd")
    indices = np.stack([Image.open(path) for path in sorted(cases.glob("palette_labels/masks/a/*.png"))])
    assert np.array_equal(itk_values(out / "masks/a.nrrd"), indices) and set(np.unique(indices)) == {0, 1, 2}


def test_tiff_spacing_in(cases, batch, out):
    batch(cases / "tiff_spacing_in", "--pictures", "--format", "nii.gz")
    for name in ("imagesTr/a_0000", "labelsTr/a"):
        assert nib.load(out / f"{name}.nii.gz").header.get_zooms() == (5, 5, 8)


def test_tiff_spacing_out(cases, batch, out):
    batch(cases / "tiff_spacing_out", "--format", "tif")
    for folder in ("imagesTr", "labelsTr"):
        assert json.loads((out / folder / "a.json").read_text()) == {"spacing": [8, 5, 5]}


def test_odd_names(cases, out):
    reports = whe.process_many(cases / "odd_names", out, preset="ct", others="copy")
    assert [(each.role, each.status) for each in reports] == [("scan", "done")] * 2
    assert all(whe.open_volume(each.target).dtype == np.uint8 for each in reports)


def test_gzip_trailing(cases, cli, tmp_path):
    cli("convert", source := cases / "gzip_trailing/ct.nii.gz", tmp_path / "a.nii")
    assert np.array_equal(itk_values(tmp_path / "a.nii"), itk_values(source))


def test_lfs_pointer(cases, cli):
    assert "git lfs pull" in cli("info", cases / "lfs_pointer/ct.nii.gz", code=2).err


@pytest.mark.parametrize("name", ["rgb_vector_nifti", "rgb_fourth_axis"])
def test_colour_nifti(cases, cli, tmp_path, name):
    cli("convert", source := cases / name / "colour.nii.gz", tmp_path / "a.mha")
    planes = np.asarray(nib.load(source).dataobj).squeeze()
    assert sitk.ReadImage(tmp_path / "a.mha").GetNumberOfComponentsPerPixel() == 3
    assert np.array_equal(itk_values(tmp_path / "a.mha"), planes.transpose(2, 1, 0, 3))
