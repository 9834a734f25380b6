import csv
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import SPACING, contents, ct, names, nifti_values, save_nifti, voxels
from whe_dask.batch.reports import write_reports

MAPPED = whe.tone_map(ct(), spacing=SPACING)


@pytest.fixture
def dataset(tmp_path):
    def make(*files):
        for name in files:
            save_nifti(tmp_path / "in" / name, ct(), kind=nib.Nifti1Pair if name.endswith("img") else nib.Nifti1Image)
        return tmp_path / "in", tmp_path / "out"

    return make


def statuses(reports, root):
    return {Path(report.source).relative_to(root).as_posix(): report.status for report in reports}


def written(folder):
    files = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(name for name in files if not name.startswith((".whe-batch", "whe-report")))


def test_layout_formats_and_names_are_mirrored(dataset):
    source, target = dataset("a.nii", "sub [1]/é b.nii.gz", "pair.img")
    (source / "._a.nii.gz").write_bytes(b"resource fork")
    (source / "dataset.json").write_text("{}")
    dicom.save(source / "one", dicom.slices(ct()))
    dicom.save(source / "two", dicom.slices(ct()) + dicom.slices(ct(), series=3))
    dicom.zipped(dicom.save(source.parent / "three", dicom.slices(ct()))).rename(source / "three.zip")
    reports = whe.process_many(source, target)
    expected = ["a.nii", "one", "pair.nii", "sub [1]/é b.nii.gz", "three", "two/series-2", "two/series-3"]
    assert sorted(report.target for report in reports) == [str(target / name) for name in expected]
    assert all(np.array_equal(voxels(report.target), MAPPED) for report in reports)
    assert {report.status for report in whe.process_many(source, target)} == {"unchanged"}


def test_label_maps_are_skipped_and_listed(dataset, cli):
    scans = ["imagesTr/liver_1.nii.gz", "imagesTs/c_001_0000.nii.gz", "s0001/ct.nii.gz", "sub-01/ct/sub-01_ct.nii.gz"]
    labels = ["labelsTr/liver_1.nii.gz", "s0001/segmentations/aorta.nii.gz", "segmentation-3.nii"]
    labels += [
        "derivatives/sub-01/sub-01_dseg.nii.gz",
        "sub-01/sub-01_seg-vert_msk.nii.gz",
        "sub-01_label-liver_mask.nii",
    ]
    source, target = dataset(*scans)
    for name in labels:
        save_nifti(source / name, (ct() > 0).astype(np.uint8))
    printed = cli("batch", source, target)
    assert written(target) == scans
    assert all(name in printed.err for name in labels)


def test_a_bad_file_fails_alone_and_only_the_needful_is_redone(dataset, cli):
    source, target = dataset("bad.nii.gz", "changed.nii", "cut.nii", "kept.nii", "missing.nii")
    (source / "bad.nii.gz").write_bytes((source / "bad.nii.gz").read_bytes()[:2000])
    assert "bad.nii.gz is damaged" in cli("batch", source, target, code=3).err
    rows = list(csv.DictReader((target / "whe-report.csv").read_text().splitlines()))
    volumes = json.loads((target / "whe-report.json").read_text())["volumes"]
    assert [row["status"] for row in rows] == [each["status"] for each in volumes] == ["failed"] + ["done"] * 4
    assert "damaged" in rows[0]["cause"]
    assert float(rows[1]["seconds"]) > 0
    kept = (target / "kept.nii").stat().st_mtime_ns
    dataset("bad.nii.gz", "kept.nii")
    save_nifti(source / "changed.nii", ct(seed=1))
    (target / "missing.nii").unlink()
    (target / "cut.nii").write_bytes(b"")
    assert [r.status for r in whe.process_many(source, target)] == ["done", "done", "done", "unchanged", "done"]
    assert (target / "kept.nii").stat().st_mtime_ns == kept
    assert {report.status for report in whe.process_many(source, target, clip_limit=2)} == {"done"}


def test_globs_format_and_conversion(dataset, cli):
    source, target = dataset("a/1.nii", "a/2.nii", "b/1.nii")
    cli("batch", source, target, "--include", "a/*", "--exclude", "2.*", "--format", "zarr", "--convert")
    assert names(target / "a") == ["1.zarr"]
    assert not (target / "b").exists()
    assert np.array_equal(voxels(target / "a/1.zarr"), ct())


def test_sources_that_would_share_a_target_both_fail(dataset):
    source, target = dataset("a.nii", "a.nii.gz", "b.nii")
    reports = whe.process_many(source, target, format="nii")
    assert statuses(reports, source) == {"a.nii": "failed", "a.nii.gz": "failed", "b.nii": "done"}
    assert written(target) == ["b.nii"]


def test_a_series_with_other_scans_below_it(dataset):
    source, target = dataset("p/extra.nii")
    dicom.save(source / "p", dicom.slices(ct()))
    shutil.copytree(source / "p", source / "q")
    assert {report.status for report in whe.process_many(source, target)} == {"done"}
    assert names(target / "p") == names(target / "q") == ["extra.nii", "series-2"]


def test_target_folders_in_and_around_the_source(dataset):
    source, _ = dataset("a.nii", "in/a.nii")
    before = contents(source)
    with pytest.raises(whe.WheError, match="source folder too"):
        whe.process_many(source, source)
    assert statuses(whe.process_many(source, source.parent, overwrite=True), source) == {
        "a.nii": "done",
        "in/a.nii": "failed",
    }
    assert contents(source) == before
    for status in ("done", "unchanged"):
        assert [report.status for report in whe.process_many(source, source / "results")] == [status] * 2


def test_files_that_no_batch_wrote_need_overwrite(dataset):
    source, target = dataset("a.nii")
    assert whe.process_many(source, target, axis=7)[0].status == "failed"
    save_nifti(target / "a.nii", ct())
    for _ in range(2):
        assert "--overwrite" in whe.process_many(source, target)[0].cause
    assert whe.process_many(source, target, overwrite=True)[0].status == "done"


def test_masks_by_pattern(dataset):
    source, target = dataset("imagesTr/a_0000.nii.gz", "imagesTr/b_0000.nii.gz")
    save_nifti(source / "outlines/a.nii.gz", (ct() > 0).astype(np.uint8))
    reports = whe.process_many(source, target, mask="outlines/{case}.nii.gz")
    assert [report.status for report in reports] == ["done", "failed", "skipped"]
    assert np.array_equal(nifti_values(reports[0].target), whe.tone_map(ct(), spacing=SPACING, mask=ct() > 0))


def test_a_list_and_a_dry_run(dataset):
    source, target = dataset("x/a.nii", "y/a.nii", "z/a.nii")
    chosen = [source / "x/a.nii", source / "y/a.nii"]
    assert [report.status for report in whe.process_many(chosen, target, dry_run=True)] == ["planned"] * 2
    assert not target.exists()
    whe.process_many(chosen, target)
    assert written(target) == ["x/a.nii", "y/a.nii"]


def test_a_volume_too_large_for_its_share_runs_alone(dataset):
    source, target = dataset("a.nii", "b.nii")
    save_nifti(source / "large.nii", ct((1, 2100, 2100)))
    small, _, large = whe.process_many(source, target, memory="700MB", workers=2)
    assert small.plan.memory_limit < large.plan.memory <= large.plan.memory_limit == 700e6


def test_csv_cells_cannot_be_formulas(tmp_path):
    write_reports(str(tmp_path), [whe.Report("=1+1", '@a,"b"\n', "failed", "-x")])
    with (tmp_path / "whe-report.csv").open(newline="") as file:
        assert list(csv.reader(file))[1][:4] == ["'=1+1", '\'@a,"b"\n', "failed", "'-x"]
