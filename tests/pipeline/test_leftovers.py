"""What a kill leaves of a file that was being written goes with the next run."""

import os
import signal
import sys

import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import ct, names, save_nifti, save_zarr


def partials(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*.partial"))


def killed_at(count, function):
    """Whether `function`, in a process of its own, came to rename so many temporary files, and was killed there."""
    if not (child := os.fork()):
        left = iter(range(count - 1, -1, -1))

        def audit(event, arguments):
            if event == "os.rename" and str(arguments[0]).endswith(".partial") and not next(left):
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(audit)
            function()
        finally:
            os._exit(0)
    return bool(os.waitpid(child, 0)[1])


@pytest.mark.posix("fork")
def test_a_batch_is_killed_before_each_rename(tmp_path):
    def batch(**options):
        return whe.process_many(tmp_path / "in", tmp_path / "out", others="copy", labels="m.zarr", workers=1, **options)

    dicom.save(tmp_path / "in/a", dicom.slices(ct((2, 24, 20))))
    save_zarr(tmp_path / "in/labels/m.zarr", (ct((2, 24, 20)) > 0).astype("u1"))
    batch()
    (tmp_path / "out/a/mine.txt").write_text("With this in it, the result's files are replaced one by one.")
    count, seen = 0, set()
    while killed_at(count := count + 1, lambda: batch(overwrite=True)):
        seen |= {path.parts[0] if path.parts[1:] else "" for path in partials(tmp_path / "out")}
        assert "failed" not in [report.status for report in batch()]
        assert not partials(tmp_path / "out"), count
    assert seen >= {"", "a", "labels", ".whe-batch"} and "mine.txt" in names(tmp_path / "out/a")


def test_a_single_run_removes_a_dead_runs_files_and_not_a_living_runs(tmp_path):
    source, target = save_nifti(tmp_path / "a.nii", ct()), tmp_path / "b.zarr"
    whe.process(source, target)
    dead, inside, living = tmp_path / ".0123abcd.partial", target / ".4567abcd.partial", tmp_path / ".89abcdef.partial"
    for path in (dead, inside, living, tmp_path / "mine.partial"):
        path.write_text("half")
    whe.process(source, target, overwrite=True, progress=lambda *_: living.write_text("half, and more"))
    assert [path.name for path in partials(tmp_path)] == [living.name, "mine.partial"]
