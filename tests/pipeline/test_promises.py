"""What the manual promises of every run. Only the public functions and the system's own calls are touched here."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import SPACING, contents, ct, names, save_nifti, voxels

FORMATS = {"nifti": "a.nii.gz", "nii": "a.nii", "mhd": "a.mhd", "zarr": "a.zarr", "dicom": "a"}


def single(source, target, **options):
    return whe.process(source, target, **options)


def in_a_batch(source, target, **options):
    reports = whe.process_many(source.parent, target.parent, **options)
    return next(report for report in reports if report.target == str(target))


@pytest.fixture
def scan(tmp_path):
    return dicom.save(tmp_path / "in/a", dicom.slices(ct()))


@pytest.fixture
def on_rename(monkeypatch):
    """Has `before(path)` and `after()` called when something is renamed to `target`."""

    def watch(target, before=lambda _: None, after=lambda: None):
        def replace(path, to, real=os.replace):
            if Path(to) == target:
                before(Path(path))
            real(path, to)
            if Path(to) == target:
                after()

        monkeypatch.setattr(os, "replace", replace)

    return watch


def state(status):
    return status.st_ino, status.st_size, status.st_mtime_ns


@pytest.mark.parametrize("run", [single, in_a_batch])
@pytest.mark.parametrize("format", FORMATS)
def test_a_result_is_on_the_disk_before_it_gets_its_name(tmp_path, scan, monkeypatch, on_rename, run, format):
    target, synced, at_rename = tmp_path / "out" / FORMATS[format], set(), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(state(os.fstat(descriptor))))
    on_rename(target, before=lambda _: at_rename.append(set(synced)))
    run(scan, target, format=format)
    files = [path for top in target.parent.glob("a*") for path in (top, *top.rglob("*")) if path.is_file()]
    assert files and {state(file.stat()) for file in files} <= at_rename[0]


@pytest.mark.parametrize("run", [single, in_a_batch])
@pytest.mark.parametrize(("format", "name"), [("nifti", "a.nii.gz"), ("mhd", "a.raw"), ("zarr", "a.zarr/zarr.json")])
def test_a_file_that_appears_during_the_run_is_kept(tmp_path, scan, monkeypatch, run, format, name):
    target, theirs = tmp_path / "out" / FORMATS[format], tmp_path / "out" / name

    def slice_is_read(path, *more, real=Path.open, **options):
        if path.suffix == ".dcm" and list(target.parent.glob(".*.whe-work/*")) and not theirs.exists():
            theirs.parent.mkdir(exist_ok=True)
            theirs.write_text("a colleague's")
        return real(path, *more, **options)

    monkeypatch.setattr(Path, "open", slice_is_read)
    try:
        status = run(scan, target, format=format, workers=1).status
    except whe.WheError:
        status = "failed"
    assert status == "failed" and theirs.read_text() == "a colleague's"


@pytest.mark.parametrize("name", ["a.nii.gz", "notes.txt"])
def test_a_batch_knows_what_it_put_in_place_just_before_it_died(tmp_path, monkeypatch, on_rename, name):
    def die():
        raise KeyboardInterrupt

    save_nifti(tmp_path / "in/a.nii.gz", ct())
    (tmp_path / "in/notes.txt").write_text("carried over")
    on_rename(tmp_path / "out" / name, after=die)
    with pytest.raises(KeyboardInterrupt):
        whe.process_many(tmp_path / "in", tmp_path / "out", others="copy", workers=1)
    monkeypatch.undo()
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", others="copy", clip_limit=2)
    assert "failed" not in [report.status for report in reports]
    assert np.array_equal(voxels(tmp_path / "out/a.nii.gz"), whe.tone_map(ct(), spacing=SPACING, clip_limit=2))


@pytest.mark.parametrize("run", [single, in_a_batch])
def test_a_scan_that_does_not_fit_is_not_kept_in_memory(tmp_path, run):
    values = np.broadcast_to(ct((1, 256, 256)), (192, 256, 256)).astype(np.float32)
    source, target = tmp_path / "in/a.nii.gz", tmp_path / "out/a.nii.gz"
    whe.convert(save_nifti(tmp_path / "a.nii", values), source)
    options = {"workers": 1, "value_range": "data", "clip_limit": 0}
    with pytest.raises(whe.WheError, match="Give --memory") as refusal:
        whe.process(source, target, memory="1MB", **options)
    least = int(str(refusal.value).split("--memory ")[1].partition("MB")[0])
    whe.tone_map(values[:2], **options)  # Loading the libraries is not what is measured.
    tracemalloc.start()
    try:
        report = run(source, target, memory=f"{least + 20}MB", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report.status == "done" and report.plan.memory <= report.plan.memory_limit
    assert peak < values.nbytes / 2


@pytest.mark.parametrize("run", [single, in_a_batch])
def test_a_source_that_changes_during_the_run_gives_no_result(tmp_path, scan, monkeypatch, run):
    target = tmp_path / "out/a.nii"

    def mkdir(path, *more, real=os.mkdir):
        real(path, *more)
        if Path(path).name.endswith(".whe-work"):
            dicom.save(scan, dicom.slices(ct(seed=1)))

    monkeypatch.setattr(os, "mkdir", mkdir)
    try:
        cause = run(scan, target, format="nii", workers=1).cause
    except whe.WheError as error:
        cause = str(error)
    assert "changed during the run" in cause and not target.exists()


@pytest.mark.parametrize("format", FORMATS)
def test_death_just_after_publishing_is_finished_by_the_same_call(tmp_path, scan, monkeypatch, on_rename, format):
    def die():
        raise KeyboardInterrupt

    target, stages = tmp_path / "out" / FORMATS[format], []
    whe.process(scan, tmp_path / "clean" / target.name, format=format)
    on_rename(target, after=die)
    with pytest.raises(KeyboardInterrupt):
        whe.process(scan, target, format=format)
    report = whe.process(scan, target, format=format, progress=lambda stage, *_: stages.append(stage))
    assert report.value_range == (-1024, 3071) and not stages
    assert names(target.parent) == names(tmp_path / "clean") and contents(target.parent) == contents(tmp_path / "clean")
