"""Mapping while unpacking gives what mapping the whole array gives."""

import os

import nibabel as nib
import numpy as np
import psutil
import pytest

import whe_dask as whe
from tests.support.processes import interrupt_after
from tests.support.scans import LPS, SPACING, names, save_nifti, torso, voxels
from whe_dask.method.slab import Slab

VALUES = torso((40, 128, 128))
# The first slab has no offset, and the sample of the whole scan has one.
MISLEADING = np.concatenate([VALUES[:32], np.tile(VALUES, (6, 1, 1)) + 8192])


def mapped(source, target, **options):
    """The stages that began, and the report."""
    stages = []
    report = whe.process(source, target, progress=lambda name, done, _: done or stages.append(name), **options)
    return stages, report


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("options", [{"preset": "ct"}, {"preset": "ct-colour", "mask": "body"}], ids=str)
def test_a_compressed_scan_takes_one_pass(tmp_path, workers, options):
    source = save_nifti(tmp_path / "a.nii.gz", VALUES + 1024)
    stages, report = mapped(source, tmp_path / "b.zarr", workers=workers, **options)
    assert stages == ["Mapping"] and report.values == "HU + 1024"
    assert np.array_equal(voxels(tmp_path / "b.zarr"), whe.tone_map(VALUES + 1024, spacing=SPACING, **options))


@pytest.mark.parametrize("target", ["b.nii", "b.nii.gz", "b.zarr"])
def test_a_misleading_start_is_mapped_again(tmp_path, target):
    source = save_nifti(tmp_path / "a.nii.gz", MISLEADING)
    stages, report = mapped(source, tmp_path / target, preset="ct")
    assert stages == ["Mapping", "Mapping"] and report.settings.hu_offset == 8192
    assert np.array_equal(voxels(tmp_path / target), whe.tone_map(MISLEADING, spacing=SPACING, preset="ct"))
    assert whe.open_volume(tmp_path / target).record["settings"]["hu_offset"] == 8192


@pytest.mark.parametrize("values", [VALUES, MISLEADING], ids=["plain", "misleading"])
def test_an_interrupted_pass_continues_only_what_was_right(tmp_path, monkeypatch, values):
    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    source = save_nifti(tmp_path / "a.nii.gz", values)
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, tmp_path / "b.nii", preset="ct", progress=interrupt, workers=1)
    mapped, real = [], Slab.mapped
    monkeypatch.setattr(Slab, "mapped", lambda *arguments: mapped.append(1) or real(*arguments))
    report = whe.process(source, tmp_path / "b.nii", preset="ct")
    assert len(mapped) == (report.plan.slabs - 2 if values is VALUES else 2 * report.plan.slabs - 2)
    assert np.array_equal(voxels(tmp_path / "b.nii"), whe.tone_map(values, spacing=SPACING, preset="ct"))


def test_a_bad_checksum_or_a_later_frame_that_is_no_ct_leaves_nothing(tmp_path):
    source = save_nifti(tmp_path / "a.nii.gz", VALUES)
    source.write_bytes(source.read_bytes()[:-8] + bytes(8))
    with pytest.raises(whe.WheError, match="damaged"):
        whe.process(source, tmp_path / "b.nii", preset="ct")
    nib.save(nib.Nifti1Image(np.stack([VALUES, (VALUES > 0) * 0.7]).T.astype("f4"), LPS), source)
    with pytest.raises(whe.WheError, match="CT beside something else"):
        whe.process(source, tmp_path / "b.nii", preset="ct")
    assert names(tmp_path) == ["a.nii.gz"]


@pytest.mark.parametrize("preset", ["ct", None])
def test_a_run_that_ends_early_lets_go_of_its_source(tmp_path, preset):
    """Windows removes no file that is open, and the error may be kept for long."""
    source = save_nifti(tmp_path / "a.nii.gz", VALUES)
    with pytest.raises(KeyboardInterrupt) as kept:
        whe.process(
            source,
            tmp_path / "b.nii",
            preset=preset,
            workers=1,
            progress=interrupt_after("Mapping" if preset else "Unpacking", 1),
        )
    if os.name == "nt":
        source.unlink()
    else:
        assert str(source) not in [each.path for each in psutil.Process().open_files()], kept
