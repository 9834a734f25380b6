"""Running one job."""

import dataclasses
import time

from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.runs.base import Say
from whe_dask.pipeline.runs.converting import ConvertingRun
from whe_dask.pipeline.runs.mapping import MappingRun
from whe_dask.runtime import Progress


def run(job: Job, executor: Executor, progress: Progress, say: Say) -> Report:
    started = time.perf_counter()
    runner = (MappingRun if job.settings else ConvertingRun)(job, executor, progress, say)
    with runner.guard.standing():
        report = runner.rehearse() if job.dry_run else runner.work()
    return dataclasses.replace(report, seconds=time.perf_counter() - started)
