"""A few of the runs of `scripts/torture_cluster`."""

import pytest

import whe_dask as whe
from tests.support import losses
from tests.support.processes import wait_for
from tests.support.scans import save_nifti
from whe_dask.pipeline.execution import cluster


def test_a_run_ends_whichever_workers_are_lost(tmp_path_factory):
    with losses.scheduler() as found:
        endings = {losses.live(seed, tmp_path_factory.mktemp("run"), *found) for seed in range(6)}
    assert "continued" in endings


def test_a_batch_waits_for_new_workers_once_and_not_for_each_scan(tmp_path, monkeypatch):
    for name in "abcd":
        save_nifti(tmp_path / f"in/{name}.nii", losses.VALUES)
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1)
    with losses.scheduler() as (client, filled):
        spare, last = filled()
        losses.kill([spare])
        wait_for(lambda: len(client.nthreads()) == 1)  # With one worker, the scans run one by one.
        with pytest.raises(whe.WheError, match=r"no workers.*same command"):
            whe.process_many(
                tmp_path / "in",
                tmp_path / "out",
                client=client,
                progress=lambda stage, *_: stage.startswith("Volumes") and losses.kill([last]),
            )
