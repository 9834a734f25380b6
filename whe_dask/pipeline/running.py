"""Running one job, here or as a whole on one worker of a cluster."""

import dataclasses
import logging
import time
from contextlib import closing

from whe_dask.formats.opening import needs_local_copy, open_source
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.runs.base import Say
from whe_dask.pipeline.runs.converting import ConvertingRun
from whe_dask.pipeline.runs.mapping import MappingRun
from whe_dask.runtime import Progress, no_progress
from whe_dask.storage import places


def run(job: Job, executor: Executor, progress: Progress, say: Say) -> Report:
    started = time.perf_counter()
    if not executor.is_local and needs_one_machine(job):
        report = _on_one_worker(job, executor, progress, say)
    else:
        own = (MappingRun if job.settings else ConvertingRun)(job, executor, progress, say)
        with closing(own), own.guard.standing():
            report = own.rehearse() if job.dry_run else own.work()
    return dataclasses.replace(report, seconds=time.perf_counter() - started)


def needs_one_machine(job: Job) -> bool:
    """Whether it reads or writes through a local copy, which other workers cannot see."""
    masks = (each for each in job.mask.inputs if isinstance(each, str))
    is_uploaded = places.is_url(job.target) and not job.output.remote
    return is_uploaded or needs_local_copy(job.source, job.choice.format) or any(map(needs_local_copy, masks))


def _on_one_worker(job: Job, executor: Executor, progress: Progress, say: Say) -> Report:
    executor.start(1)
    paths = [job.source, *(each for each in job.mask.inputs if isinstance(each, str))]
    if not places.is_url(job.target):
        paths.append(places.nearest_folder(job.target))
    executor.check(paths)
    graph = Graph("Working on one worker", executor.resources().of_one_worker())
    graph.add(_whole, dataclasses.replace(job, afterwards=None))
    (report,) = executor.run(graph, progress)
    for note in report.notes:
        say(logging.WARNING, note)
    if job.settings:
        hint_at_presets(job.settings, report.values)
    if job.afterwards and not job.dry_run:
        job.afterwards(open_source(job.source, job.choice), open_source(job.target))
    return report


def _whole(resources: Resources, job: Job) -> Report:
    return run(job, Executor(resources), no_progress, unsaid)


def unsaid(level: int, message: str) -> None:
    """For a run whose notes are read from its report."""
