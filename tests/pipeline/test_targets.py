import gzip
import json

import nibabel as nib
import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import HU, LPS, SPACING, contents, ct, names, nifti_values, save_nifti, save_zarr, voxels

TARGETS = {"out.zarr": None, "out.nii": None, "out.nii.gz": None, "out.tif": None, "out": "dicom"}


@pytest.fixture
def scan(tmp_path):
    return dicom.save(tmp_path / "scan", dicom.slices(ct()))


@pytest.mark.parametrize(("name", "kind"), TARGETS.items())
def test_an_existing_target_needs_overwrite(tmp_path, scan, name, kind):
    whe.process(scan, tmp_path / name, format=kind)
    first = contents(tmp_path / name)
    with pytest.raises(whe.WheError, match="--overwrite"):
        whe.process(scan, tmp_path / name, format=kind, clip_limit=2)
    assert contents(tmp_path / name) == first
    whe.process(scan, tmp_path / name, format=kind, clip_limit=2, overwrite=True)
    result = whe.open_volume(tmp_path / name)
    assert np.array_equal(result.data.compute(), whe.tone_map(ct(), spacing=SPACING, clip_limit=2))
    assert (result.record["format_version"], result.record["value_range"]) == (1, list(HU))
    assert whe.Settings(**result.record["settings"]).clip_limit == 2
    assert names(tmp_path) == [name, "scan"]


@pytest.mark.parametrize(("name", "kind"), TARGETS.items())
def test_overwrite_keeps_a_folder_that_is_no_result(tmp_path, scan, name, kind):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis.txt").write_text("years of work")
    with pytest.raises(whe.WheError, match="another target"):
        whe.process(scan, tmp_path / name, format=kind, overwrite=True)
    assert names(tmp_path / name) == ["thesis.txt"]


def test_overwrite_keeps_other_peoples_scans_and_additions_to_ours(tmp_path, scan):
    whe.process(scan, tmp_path / "ours.zarr")
    save_zarr(tmp_path / "ours.zarr/labels", ct())
    foreign = [(save_zarr(tmp_path / "a.zarr", ct()), None), (dicom.save(tmp_path / "b", dicom.slices(ct())), "dicom")]
    for target, kind in (*foreign, (tmp_path / "ours.zarr", None)):
        with pytest.raises(whe.WheError, match="is kept"):
            whe.process(scan, target, format=kind, overwrite=True)


def test_the_source_is_never_the_target(tmp_path, scan):
    nifti, store = save_nifti(tmp_path / "a.nii", ct()), tmp_path / "a.zarr"
    whe.convert(nifti, store)
    (tmp_path / "soft.nii").symlink_to(nifti)
    (tmp_path / "hard.nii").hardlink_to(nifti)
    before = contents(tmp_path)
    for source, target, options in [
        *((nifti, tmp_path / name, {}) for name in ("a.nii", "scan/../a.nii", "soft.nii", "hard.nii")),
        *((store, store, {}), (store, store / "inner.zarr", {}), (store / "0", store, {})),
        *((scan, scan, {"format": "dicom"}), (scan, scan / "derived", {"format": "dicom"})),
        (scan, nifti, {"mask": nifti}),
    ]:
        with pytest.raises(whe.WheError, match="would overwrite or change"):
            whe.process(source, target, overwrite=True, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("job", [whe.process, whe.convert])
@pytest.mark.parametrize("name", ["out.zarr", "out.nii.gz", "out.tif"])
def test_no_patient_identity_leaves_the_source(tmp_path, scan, job, name):
    image = nib.Nifti1Image(ct().T, LPS)
    for field in ("descrip", "aux_file", "db_name", "intent_name"):
        image.header[field] = b"Secret"
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, b"Secret"))
    nib.save(image, tmp_path / "a.nii")
    for source in (scan, tmp_path / "a.nii"):
        report = job(source, tmp_path / name, overwrite=True)
        written = contents(tmp_path / name)
        written = b"".join(written.values()) if isinstance(written, dict) else written
        written = gzip.decompress(written) if name.endswith(".gz") else written
        assert b"secret" not in written.lower() + json.dumps(report.as_dict()).lower().encode()
        assert tmp_path.name.encode() not in written


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_a_mask_as_array_or_as_file_in_any_orientation(tmp_path, scan, mode):
    mask = (ct() > -500).astype(np.uint8) * 7
    turned = nib.Nifti1Image(mask.T, LPS).as_reoriented([[2, -1], [0, -1], [1, 1]])
    nib.save(turned, tmp_path / "turned.nii.gz")
    expected = whe.tone_map(ct(), mask=mask, spacing=SPACING, mode=mode)
    for given in (
        mask,
        save_nifti(tmp_path / "m.nii", mask),
        tmp_path / "turned.nii.gz",
        save_zarr(tmp_path / "m.zarr", mask),
    ):
        whe.process(scan, tmp_path / "out.nii", mask=given, mode=mode, overwrite=True)
        assert np.array_equal(nifti_values(tmp_path / "out.nii"), expected)


@pytest.mark.parametrize(
    ("values", "affine"), [(ct(), LPS + np.eye(4, k=3)), (ct(), LPS @ np.diag([1, 1, 1.1, 1])), (ct()[1:], LPS)]
)
def test_a_result_on_another_grid_is_refused(tmp_path, scan, values, affine):
    with pytest.raises(whe.WheError, match=r"m\.nii is not on the grid"):
        whe.score(scan, save_nifti(tmp_path / "m.nii", values, affine))


def test_all_the_real_data_maps(data, tmp_path):
    sources = [(path, None) for path in (*(data / "paper").iterdir(), *(data / "nifti").glob("*.gz"))]
    sources += [(data / "dicom/head-tilted-uneven", None), *((data / "dicom/mixed-folder", n) for n in (201, 202))]
    for source, series in sources:
        report = whe.process(source, tmp_path / "out.tif", series=series, overwrite=True)
        result = voxels(tmp_path / "out.tif")
        assert result.shape == report.shape
        assert result.std() > 20, source


@pytest.mark.parametrize(
    ("name", "format"), [("b.zip", "dicom-capture"), ("b.TAR.gz", "png-slices"), ("b.zarr.zip", "zarr")]
)
def test_no_folder_is_named_like_an_archive(tmp_path, cli, name, format):
    source = dicom.save(tmp_path / "a", dicom.slices(ct()))
    assert "named like an archive" in cli("map", source, tmp_path / name, "--format", format, code=2).err
    assert not (tmp_path / name).exists()
    cli("map", source, tmp_path / "b", "--format", format)
