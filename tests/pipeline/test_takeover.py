"""A task that was given up for lost, but lives on."""

import threading

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import ct, names, save_zarr, voxels
from whe_dask.errors import RunError
from whe_dask.formats import registry
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.inputs import open_inputs
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.plan import make_plan
from whe_dask.pipeline.run import produce, publish
from whe_dask.pipeline.work import Notes
from whe_dask.runtime import no_progress

VALUES = ct((16, 260, 260))


def run(job, token, progress=no_progress):
    with open_inputs(job) as inputs:
        plan = make_plan(inputs, (executor := Executor.of(1)).resources())
        with produce(inputs, plan, executor, Notes(are_logged=False), progress, str(token)) as draft:
            publish(draft)
    return draft.report


@pytest.mark.parametrize("retry", ["same batch", "after Ctrl-C", "other batch"])
def test_the_retry_takes_over_and_the_lost_task_leaves_nothing(tmp_path, retry):
    source, target = save_zarr(tmp_path / "a.zarr", VALUES, (2, 260, 260)), tmp_path / "out/b.zarr"
    tickets = [tmp_path / "first", tmp_path / ("first" if retry == "same batch" else "second")]
    for ticket in tickets:
        ticket.touch()
    lost = Job(str(source), str(target), registry.outputs_named("zarr")[0], whe.Settings())
    stuck, back, errors = threading.Event(), threading.Event(), []

    def stall(stage, done, total):
        if (stage, done) == ("Mapping", 2):
            stuck.set()
            back.wait(60)

    def live_on():
        with pytest.raises(RunError) as caught:
            run(lost, tickets[0], stall)
        errors.append(caught.value)

    (
        thread := threading.Thread(target=live_on if retry != "other batch" else lambda: run(lost, tickets[0], stall))
    ).start()
    assert stuck.wait(60)
    try:
        if retry == "after Ctrl-C":
            tickets[0].unlink()
        if retry == "other batch":
            with pytest.raises(whe.WheError, match="Another run"):
                run(lost, tickets[1])
        else:
            assert run(lost, tickets[1]).resumed_slabs == 2
    finally:
        back.set()
        thread.join()
    assert len(errors) == (retry != "other batch")
    assert names(tmp_path / "out") == ["b.zarr"] and np.array_equal(voxels(target), whe.tone_map(VALUES))
