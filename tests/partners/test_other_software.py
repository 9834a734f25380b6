"""Real clusters that run another Python, or an older Dask."""

import os
import sys
from contextlib import contextmanager

import pytest

from tests.conftest import missing
from tests.pipeline.test_cluster import LOOPBACK
from tests.support.processes import running, wait_for
from tests.support.scans import ct, names, save_zarr


@contextmanager
def cluster(folder, scheduler_python, worker_python, **environment):
    """Yields the scheduler file and the two processes."""
    file, options = folder / "scheduler.json", {"env": os.environ | environment, "cwd": folder}
    common = ("--scheduler-file", file, *LOOPBACK)
    with (
        running(scheduler_python, "-m", "distributed.cli.dask_scheduler", "--port", 0, *common, **options) as scheduler,
        running(worker_python, "-m", "distributed.cli.dask_worker", "--no-nanny", *common, **options) as worker,
    ):
        wait_for(lambda: file.exists() and file.stat().st_size)
        yield file, (scheduler, worker)


@pytest.mark.parametrize("odd_one", ["The scheduler", "Worker"])
def test_another_python_is_refused_by_name_and_nothing_crashes(tmp_path, cli, odd_one):
    other = os.environ.get("WHE_TEST_OTHER_PYTHON") or missing("needs another Python with Dask: see .ci/run")
    with cluster(tmp_path, other if odd_one == "The scheduler" else sys.executable, other) as (file, processes):
        said = cli("map", save_zarr(tmp_path / "a.zarr", ct()), tmp_path / "b.zarr", "--scheduler", file, code=2).err
        assert f"Error: {odd_one}" in said and "runs Python 3." in said and "again" not in said
        assert [process.poll() for process in processes] == [None, None]
    assert "b.zarr" not in "".join(names(tmp_path))


def test_an_older_dask_is_named(tmp_path, cli):
    older = os.environ.get("WHE_TEST_OLDER_DASK") or missing("needs a folder with Dask 2025.1.0: see .ci/run")
    with cluster(tmp_path, sys.executable, sys.executable, PYTHONPATH=older) as (file, _):
        said = cli("map", save_zarr(tmp_path / "a.zarr", ct()), tmp_path / "b.zarr", "--scheduler", file, code=2).err
    assert "has Dask 2025.1.0" in said and "cannot be reached" not in said
