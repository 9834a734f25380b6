"""Running a batch's jobs: side by side, each failing alone, none done twice."""

import dataclasses
import time

from whe_dask.errors import DiskFullError, MemoryLimitError, WheError, writing
from whe_dask.pipeline import targets
from whe_dask.pipeline.batch import stamps
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import MB, PROCESS_BYTES, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.running import run
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.storage import places

# What an ordinary 512² scan needs; with less for each, fewer run side by side.
_ROOM_FOR_A_VOLUME = 120 * MB


def run_all(jobs: list[Job], target_dir: str, executor: Executor, progress: Progress) -> list[Report]:
    """Each job is one task with a share of memory and disk. Those that need more follow one by one with all of it."""
    resources = executor.resources()
    workers = resources.workers
    while workers > 1 and not resources.fixed_threads and resources.room(workers, 0) < _ROOM_FOR_A_VOLUME:
        workers -= 1
    reports: list[Report | None] = [None] * len(jobs)
    if len(jobs) >= (2 if resources.fixed_threads else workers) and workers > 1 and not jobs[0].dry_run:
        executor.start(workers)
        executor.check([f"{target_dir}/{stamps.FOLDER}/format-version", jobs[0].source, jobs[-1].source])
        graph = Graph("Volumes", (target_dir, Resources(PROCESS_BYTES + resources.room(workers, 0), 1)))
        for job in jobs:
            graph.add(_side_by_side, job)
        reports = executor.run(graph, progress)
    left = [index for index, report in enumerate(reports) if report is None]
    for done, index in enumerate(left, 1):
        reports[index] = _attempt(jobs[index], target_dir, executor, alone=True)
        progress("Volumes, one by one", done, len(left))
    return [report for report in reports if report is not None]


def _side_by_side(shared: tuple[str, Resources], job: Job) -> Report | None:
    return _attempt(job, shared[0], Executor(shared[1]), alone=False)


def _attempt(job: Job, target_dir: str, executor: Executor, alone: bool) -> Report | None:
    """None if the job needs more than its share."""
    started = time.perf_counter()
    try:
        report = _unless_unchanged(job, stamps.Stamp(target_dir, job.target), executor)
    except Exception as error:  # Whatever went wrong with this volume, the others go on.
        if isinstance(error, MemoryLimitError | DiskFullError) and not alone:
            return None
        cause = str(error) if isinstance(error, WheError) else f"{type(error).__name__}: {error}"
        return Report(job.source, job.target, "failed", cause, time.perf_counter() - started)
    if report.status == "done" and report.value_range:
        log.info("%s: range %g to %g.%s", job.target, *report.value_range, "".join(f" {n}" for n in report.notes))
    return report


def _unless_unchanged(job: Job, stamp: stamps.Stamp, executor: Executor) -> Report:
    targets.target_output(job.target, job.output.name)
    key = stamps.job_key(job)
    if not job.overwrite and (report := stamp.unchanged(job, key)):
        return report
    job = dataclasses.replace(job, overwrite=job.overwrite or stamp.exists)
    if job.dry_run:
        return run(job, executor, no_progress, _unsaid)
    if not any(map(places.exists, (job.target, *job.companions))):
        with writing(job.target):  # Claimed first, in case this process dies just after the target appears.
            stamp.write()
    try:
        report = run(job, executor, no_progress, _unsaid)
    except WheError:
        if not places.exists(job.target):
            stamp.remove()
        raise
    with writing(job.target):
        stamp.record(job, key, report)
    return report


def _unsaid(level: int, message: str) -> None:
    """Volumes side by side would talk over one another; their notes are in the report."""
