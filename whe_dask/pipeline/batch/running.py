"""Running a batch's jobs: side by side, each failing alone, none done twice."""

import dataclasses
import time
from dataclasses import dataclass

from whe_dask.errors import MemoryLimitError, NotCTError, RunError, WheError, public, writing
from whe_dask.pipeline.batch.reviewing import is_still_right
from whe_dask.pipeline.batch.stamps import Stamp
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import MB, PROCESS_BYTES, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.running import needs_one_machine, run, unsaid
from whe_dask.runtime import Progress, no_progress
from whe_dask.storage import places

# What an ordinary 512² scan needs; with less for each, fewer run side by side.
_ROOM_FOR_A_VOLUME = 120 * MB


@dataclass(frozen=True)
class Task:
    """A job, with the `key` and the `source` for its `stamp`. An earlier release's result may only need a `review`."""

    job: Job
    stamp: Stamp
    key: str
    source: str
    review: bool = False


@dataclass(frozen=True)
class NotCT:
    """The outcome of a job whose scan turned out to be something else."""

    reason: str
    message: str


def side_by_side(resources: Resources) -> int:
    workers = resources.workers
    while workers > 1 and not resources.fixed_threads and resources.room(workers, 0) < _ROOM_FOR_A_VOLUME:
        workers -= 1
    return workers


def run_all(tasks: list[Task], executor: Executor, progress: Progress) -> list[Report | NotCT]:
    """Each is one task with a share of memory and disk. Those that need more, or met a fault that may pass, follow
    one by one with all of it."""
    resources = executor.resources()
    workers = side_by_side(resources)
    outcomes: list[Report | NotCT | None] = [None] * len(tasks)
    if len(tasks) >= (2 if resources.fixed_threads else workers) and workers > 1:
        graph = Graph("Volumes", Resources(PROCESS_BYTES + resources.room(workers, 0), 1))
        for task in tasks:
            graph.add(_in_share, task)
        outcomes = executor.run(graph, progress)
    left = [index for index, outcome in enumerate(outcomes) if outcome is None]
    for done, index in enumerate(left, 1):
        task = tasks[index]
        if executor.is_local or not (task.review or task.job.dry_run or needs_one_machine(task.job)):
            outcomes[index] = _attempt(task, executor, alone=True)
        else:
            graph = Graph("Volumes", resources.of_one_worker())
            graph.add(_alone, task)
            (outcomes[index],) = executor.run(graph, no_progress)
        progress("Volumes, one by one", done, len(left))
    return [outcome for outcome in outcomes if outcome is not None]


def _in_share(share: Resources, task: Task) -> Report | NotCT | None:
    return _attempt(task, Executor(share), alone=False)


def _alone(resources: Resources, task: Task) -> Report | NotCT | None:
    return _attempt(task, Executor(resources), alone=True)


def _attempt(task: Task, executor: Executor, alone: bool) -> Report | NotCT | None:
    """None if the job is worth another try."""
    started = time.perf_counter()
    try:
        return _made(task, executor)
    except NotCTError as error:
        return NotCT(error.reason, str(error))
    except Exception as error:  # Whatever went wrong with this volume, the others go on.
        is_remote = places.is_url(task.job.source) or places.is_url(task.job.target)
        if not alone and (is_remote or isinstance(error, MemoryLimitError | RunError)):
            return None
        cause = str(error) if isinstance(error, WheError) else public(f"{type(error).__name__}: {error}")
        return Report(task.job.source, task.job.target, "failed", cause, time.perf_counter() - started)


def _made(task: Task, executor: Executor) -> Report:
    job, stamp = task.job, task.stamp.fresh()
    if job.ticket and stamp.get("ticket") == job.ticket and stamp.kept != task.stamp.kept:  # By a lost worker.
        return stamp.report(job, "done")
    if task.review and is_still_right(job, executor):
        return stamp.report(job, "unchanged")
    job = dataclasses.replace(job, overwrite=job.overwrite or stamp.exists)
    if job.dry_run:
        return run(job, executor, no_progress, unsaid)
    if not stamp.exists and not any(map(places.exists, (job.target, *job.companions))):
        with writing(job.target):  # Claimed first, in case this process dies just after the target appears.
            stamp.write()
    try:
        report = run(job, executor, no_progress, unsaid)
    except WheError as error:
        if not isinstance(error, RunError) and not places.exists(job.target):
            places.remove(stamp.place)
        raise
    with writing(job.target):
        stamp.record(job, task.key, report, task.source)
    return report
