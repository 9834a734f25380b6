"""Clusters whose real worker processes come late, or die."""

import json
import logging
import sys

import dask
import numpy as np
from distributed import Client, LocalCluster

import whe_dask as whe
from tests.support.processes import wait_for
from tests.support.scans import SPACING, ct, save_nifti, save_zarr, voxels

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def test_an_adaptive_cluster_starts_from_no_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("whe_dask.pipeline.execution.cluster.PATIENCE_SECONDS", 30)
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=1)
        with Client(cluster, set_as_default=False) as client:
            whe.process(save_zarr(tmp_path / "a.zarr", ct()), tmp_path / "b.zarr", client=client)
    assert np.array_equal(voxels(tmp_path / "b.zarr"), whe.tone_map(ct()))


def test_a_batch_uses_workers_that_come_after_its_start(tmp_path):
    def hold_up():
        """Until another worker has made a result."""

        def hold(event, arguments):
            if event == "open" and ".whe-work" in str(arguments[0]):
                wait_for(lambda: list(tmp_path.glob("out/*.nii")), 40)

        sys.addaudithook(hold)

    for name in "abcdef":
        save_nifti(tmp_path / f"in/{name}.nii", ct())
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(hold_up)
        more = {"client": client, "progress": lambda stage, *_: stage.startswith("Volumes") and cluster.scale(2)}
        assert [each.status for each in whe.process_many(tmp_path / "in", tmp_path / "out", **more)] == ["done"] * 6


def test_a_scan_that_kills_its_worker_fails_alone(tmp_path, cli):
    """One kills as it is first inspected, and one as it is mapped."""
    (tmp_path / "deadly.py").write_text(
        "import os, sys\n"
        "def die(event, arguments):\n"
        "    if event == 'open' and str(arguments[0]).endswith(('early.nii', '.late.nii.whe-lock')):\n"
        "        os._exit(1)\n"
        "sys.addaudithook(die)\n"
    )
    for name in ("a", "early", "late", "z"):
        save_nifti(tmp_path / f"in/{name}.nii", ct())
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, preload=[str(tmp_path / "deadly.py")], **LOOPBACK) as cluster,
    ):
        said = cli("batch", tmp_path / "in", tmp_path / "out", "--scheduler", cluster.scheduler_address, code=3).err
    rows = json.loads((tmp_path / "out/whe-report.json").read_text())["volumes"]
    assert [row["status"] for row in rows] == ["done", "failed", "failed", "done"]
    assert all(f"{name}.nii: It kills the worker" in said for name in ("early", "late"))
    assert np.array_equal(voxels(tmp_path / "out/z.nii"), whe.tone_map(ct(), spacing=SPACING))
