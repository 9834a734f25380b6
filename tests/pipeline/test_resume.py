import errno
import pathlib
import signal
import subprocess
import time

import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.processes import WHE, finished_steps, interrupt_after, running, wait_for
from tests.support.scans import SPACING, contents, ct, names, save_nifti, voxels
from whe_dask.formats.zarr.writer import ZarrWriter

VALUES = ct((16, 260, 260))


@pytest.fixture
def scan(tmp_path):
    return save_nifti(tmp_path / "scan.nii.gz", VALUES)


def interrupted(source, target, stage="Mapping", steps=3, **options):
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, target, workers=1, progress=interrupt_after(stage, steps), **options)


@pytest.mark.parametrize(
    ("name", "mode", "stage", "resumed"),
    [
        *(("out.nii.gz", "slice", stage, n) for stage, n in (("Unpacking", 0), ("Mapping", 1), ("Writing", 8))),
        *(("out.zarr", "volume", stage, n) for stage, n in (("Counting", 0), ("Convolving", 0), ("Mapping", 1))),
    ],
)
def test_the_same_call_continues(tmp_path, scan, name, mode, stage, resumed):
    interrupted(scan, tmp_path / name, stage, 1, mode=mode)
    assert not (tmp_path / name).exists()
    totals = {}
    report = whe.process(
        scan, tmp_path / name, mode=mode, progress=lambda stage, _, total: totals.update({stage: total})
    )
    assert (report.resumed_slabs, totals.get("Mapping", 0)) == (resumed, 8 - resumed)
    assert ("Unpacking" in totals) == (stage == "Unpacking")
    assert np.array_equal(voxels(tmp_path / name), whe.tone_map(VALUES, spacing=SPACING, mode=mode))
    assert names(tmp_path) == [name, scan.name]


@pytest.mark.parametrize("change", ["input", "settings", "mask"])
def test_old_work_is_never_mixed_in(tmp_path, change):
    scan = save_nifti(tmp_path / "scan.nii", VALUES)
    interrupted(scan, tmp_path / "out.zarr", mask=VALUES > 0)
    values, options = (
        VALUES,
        {"mask": (9 if change == "mask" else 0) < VALUES, "clip_limit": 3 if change == "settings" else 8},
    )
    if change == "input":
        save_nifti(scan, values := VALUES + 100)
    assert whe.process(scan, tmp_path / "out.zarr", **options).resumed_slabs == 0
    assert np.array_equal(voxels(tmp_path / "out.zarr"), whe.tone_map(values, spacing=SPACING, **options))


def test_a_full_disk_fails_the_run_and_keeps_the_work(tmp_path, scan, cli, monkeypatch):
    write = ZarrWriter.write

    def write_until_full(self, frame, box, values):
        if finished_steps(tmp_path / "out.zarr") == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, frame, box, values)

    with monkeypatch.context() as patch:
        patch.setattr(ZarrWriter, "write", write_until_full)
        assert "No space left" in cli("map", scan, tmp_path / "out.zarr", "--workers", 1, code=1).err
    assert "5 of 8 slabs are finished" in cli("map", scan, tmp_path / "out.zarr").err


@pytest.mark.parametrize(("name", "kind"), [("out.zarr", None), ("out.nii", None), ("out", "dicom")])
def test_the_old_result_survives_until_the_new_one_is_whole(tmp_path, name, kind):
    scan = dicom.save(tmp_path / "scan", dicom.slices(VALUES))
    whe.process(scan, tmp_path / name, format=kind)
    old = contents(tmp_path / name)
    interrupted(scan, tmp_path / name, format=kind, overwrite=True, clip_limit=2)
    assert contents(tmp_path / name) == old


def die(*_):
    raise KeyboardInterrupt


def test_death_between_the_two_renames_loses_nothing(tmp_path, scan, monkeypatch):
    target, replace = tmp_path / "out.zarr", pathlib.Path.replace
    whe.process(scan, target)
    old = contents(target)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pathlib.Path, "replace", lambda self, to: die() if str(to) == str(target) else replace(self, to))
        whe.process(scan, target, overwrite=True, clip_limit=2)
    with pytest.raises(whe.WheError, match="exists"):
        whe.process(scan, target, clip_limit=3)
    assert contents(target) == old


SLOW = ["--downscale", "2", "--workers", "2"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.posix("signals that one process sends to another")
def test_ctrl_c_and_a_second_run(tmp_path, scan, cli, how):
    target = tmp_path / "out.zarr"
    # A shell's background jobs inherit an ignored SIGINT.
    options = {
        "stderr": subprocess.PIPE,
        "text": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with running(*WHE, "map", scan, target, *SLOW, **options) as first:
        wait_for(lambda: finished_steps(target))
        first.send_signal(signal.SIGSTOP)
        assert "Another run" in cli("map", scan, target, *SLOW, code=2).err
        first.send_signal(how)
        first.send_signal(signal.SIGCONT)
        assert "Traceback" not in first.communicate()[1]
        assert first.returncode == 130
    assert "Continuing" in cli("map", scan, target, *SLOW).err


@pytest.mark.parametrize(("name", "mode"), [("out.nii.gz", "slice"), ("out.zarr", "volume")])
@pytest.mark.heavy
def test_killed_at_ten_seeded_moments(tmp_path, scan, name, mode):
    started = time.monotonic()
    whe.process(scan, tmp_path / "whole" / name, mode=mode, downscale=4)
    span, target, killed = time.monotonic() - started, tmp_path / name, 0
    command = [*WHE, "map", scan, target, "--mode", mode, "--downscale", "4", "--overwrite"]
    for share in np.random.default_rng(0).random(10):
        lock = tmp_path / f".{name}.whe-lock"
        lock.unlink(missing_ok=True)
        with running(*command) as process:
            wait_for(lock.exists)
            time.sleep(0.2 * share + span * share**2)
            killed += process.poll() is None
        assert not target.exists() or contents(target) == contents(tmp_path / "whole" / name)
    subprocess.run(command, check=True, capture_output=True)
    assert killed
    assert contents(target) == contents(tmp_path / "whole" / name)
    assert names(tmp_path) == [name, scan.name, "whole"]


@pytest.mark.parametrize("name", ["out.nii", "out.nrrd", "out.zarr"])
def test_colour_continues_too(tmp_path, scan, name):
    interrupted(scan, tmp_path / name, preset="ct-colour")
    assert whe.process(scan, tmp_path / name, preset="ct-colour").resumed_slabs == 3
    assert np.array_equal(voxels(tmp_path / name), whe.tone_map(VALUES, spacing=SPACING, preset="ct-colour"))
