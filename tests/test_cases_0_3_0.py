"""Small inputs that release 0.3.0 got wrong. They lie beside the real CT, in cases/0.3.0."""

import json
import shutil

import ngff_zarr
import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.conftest import cases_of
from tests.formats.test_itk_formats import assert_same_grid
from tests.pipeline.test_following import pairs
from tests.support.scans import contents, names, voxels

pytestmark = pytest.mark.heavy


@pytest.fixture
def cases(data):
    return cases_of("0.3.0", data)


@pytest.fixture
def batch(cases, tmp_path, cli):
    """Returns the names of the results, and the messages."""

    def run(name, *flags):
        printed = cli("batch", cases / name, tmp_path, "--preset", "ct", "--others", "copy", "--json", *flags)
        rows = json.loads(printed.out)["volumes"]
        return [row["target"].removeprefix(f"{tmp_path}/") for row in rows if row["status"] == "done"], printed.err

    return run


@pytest.mark.parametrize(
    ("name", "flags", "results", "said"),
    [
        ("offset_maps_pet", ("--hu-offset", 0), ["imagesTr/a_0000.nii.gz"], "Its modality is PT"),
        ("mr_as_ct", (), [], "named like MR"),
        ("empty_channel", (), ["imagesTr/a_0000.nii.gz", "imagesTr/b_0000.nii.gz"], "all alike"),
        ("skull_stripped", (), ["sub-01_desc-brain_ct.nii.gz"], "mapped as a head"),
        ("bolus_tracking", (), ["5-arterial"], ""),
        ("rt_references", (), ["ct"], "and 1 more: It refers to the source's images"),
        ("deeplesion", (), [], "Give --pictures"),
        ("zipped_nifti", (), ["volume-0.nii"], ""),
        ("tar_dicom", ("--format", "nifti"), ["a.nii.gz"], "unpack it"),
    ],
)
def test_what_is_mapped(batch, tmp_path, name, flags, results, said):
    made, messages = batch(name, *flags)
    assert made == results and said in messages
    assert not {"b.tar.gz", "c"} & set(names(tmp_path))


def test_mr_under_a_neutral_name_is_not_certainly_ct(cases, tmp_path):
    for file in (cases / "mr_as_ct").rglob("*.nii.gz"):
        report = whe.process(shutil.copy(file, tmp_path / "a.nii.gz"), tmp_path / "b.nii", mask="body", overwrite=True)
        assert report.values.startswith(("possibly", "not"))


def test_skewed_labels(batch, tmp_path):
    batch("totalseg_skew", "--untilt", "--others", "convert")
    assert_same_grid(*(sitk.ReadImage(tmp_path / f"s0000/{name}.nii.gz") for name in ("ct", "segmentations/liver")))


def test_each_file_is_traced(batch, cases, tmp_path):
    batch("rsna_flat")
    assert {cases / "rsna_flat" / row["source"] for row in pairs(tmp_path)} == set(cases.glob("rsna_flat/**/*.dcm"))


def test_each_picture_is_traced(batch, tmp_path):
    batch("deeplesion", "--pictures", "--format", "png-slices")
    assert [int(row["source"][-7:-4]) for row in pairs(tmp_path)] == [*range(20, 26), *range(160, 166)]


@pytest.mark.parametrize("flags", [(), ("--others", "convert")])
def test_the_labels_in_a_store(batch, cases, tmp_path, flags):
    before = contents(cases / "zarr_labels")
    batch("zarr_labels", *flags)
    labels = voxels(cases / "zarr_labels/ct.ome.zarr/labels/body")
    assert (
        np.array_equal(voxels(tmp_path / "ct_labels/body.zarr"), labels) and contents(cases / "zarr_labels") == before
    )


def test_other_programs_stores(cases):
    assert voxels(cases / "ngff_zarr_cli/ct.ome.zarr").sum() == -30221477
    assert whe.open_volume(cases / "ome_zarr_06/ct.ome.zarr").spacing == (15, 4.5, 4.5)
    for name in ("nifti_zarr/scaled.nii.zarr", "nifti_zarr/ct.nii.zarr", "ngff_zarr_cli/ct.ome.zarr"):
        volume, values = whe.open_volume(cases / name), voxels(cases / name)
        assert (volume.orientation, *volume.affine[:3, 3]) == ("SAR", -192.5, -202.5, -300)
        assert (values.min(), values.max()) == (-1024, 1218)


def test_the_orientation_is_written(cases, tmp_path):
    whe.convert(cases / "zarr_no_orientation/ct.nii.gz", tmp_path / "a.ome.zarr")
    image = ngff_zarr.ngff_image_to_itk_image(ngff_zarr.from_ngff_zarr(str(tmp_path / "a.ome.zarr")).images[0])
    assert np.array_equal(image.direction, np.diag([-1, -1, 1]))
