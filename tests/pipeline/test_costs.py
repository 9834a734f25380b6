"""What a run costs is said before it is paid, and finished work is not lost in silence."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import whe_dask as whe
from tests.support.processes import interrupt_after
from tests.support.scans import SPACING, contents, ct, save_nifti, voxels

VALUES = ct((64, 180, 190))


def interrupted(source, target, stage="Mapping", **options):
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, target, workers=1, progress=interrupt_after(stage, 3), **options)


def least_memory(source, target, **options):
    with pytest.raises(whe.WheError) as refusal:
        whe.process(source, target, memory="1MB", **options)
    return re.search(r"--memory (\w+)", str(refusal.value))[1]


@pytest.mark.parametrize("clip_limit", [2, 8], ids=["another job", "this job"])
def test_the_disk_is_checked_whatever_work_lies_there(tmp_path, monkeypatch, clip_limit):
    source, target = save_nifti(tmp_path / "a.nii", VALUES), tmp_path / "b.nii.gz"
    interrupted(source, target, clip_limit=clip_limit)
    before = contents(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(whe.WheError, match="Free some space"):
        whe.process(source, target)
    assert contents(tmp_path) == before


def test_a_large_histogram_is_announced_with_advice_that_works(tmp_path, cli, caplog):
    zarr.create_array(source := tmp_path / "a.zarr", shape=(40, 256, 256), dtype="i2")
    job = {"source": source, "target": tmp_path / "b.nii", "preset": "paper", "mode": "volume"}
    with pytest.raises(KeyboardInterrupt):
        whe.process(**job, progress=lambda stage, *_: interrupt_after(stage, 0)(stage, 0, 0))
    assert re.search(r"will write up to 4\dGB of work files. Twice the `downscale`", caplog.text)
    costs = [whe.process(**job, **more, dry_run=True).plan.disk for more in ({}, {"downscale": 2}, {"levels": 1024})]
    assert costs[1] <= 0.251 * costs[0] and costs[2] <= 0.501 * costs[0]
    assert "work files" not in cli("map", source, tmp_path / "b.nii", "--mode", "volume", "--dry-run").err


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_work_is_kept_with_more_memory_and_other_workers(tmp_path, mode):
    source, target, options = save_nifti(tmp_path / "a.nii", VALUES), tmp_path / "b.zarr", {"mode": mode, "levels": 64}
    usual = whe.process(source, target, dry_run=True, **options).plan
    interrupted(source, target, memory=least_memory(source, target, **options), **options)
    report = whe.process(source, target, workers=3, **options)
    assert report.resumed_slabs == 3 and report.plan.slab < usual.slab
    assert np.array_equal(voxels(target), whe.tone_map(VALUES, spacing=SPACING, **options))


def test_work_that_cannot_be_kept_is_named(tmp_path, cli):
    source, target = save_nifti(tmp_path / "a.nii", VALUES), tmp_path / "b.nii"
    memory = least_memory(source, target, levels=64)
    for flags, why in ((("--memory", memory), "was cut up for more memory"), (("--strength", 2), "had another source")):
        interrupted(source, target, levels=64, overwrite=True)
        said = cli("map", source, target, "--levels", 64, "--overwrite", *flags).err
        assert f"Starting afresh: the interrupted run {why}" in said
    assert "afresh" not in cli("map", source, target, "--levels", 64, "--overwrite").err
