"""Running a batch's jobs: side by side, each failing alone, none done twice."""

import dataclasses
import time
from dataclasses import dataclass
from functools import partial

from whe_dask.batch.commit import Case, Withheld, finished
from whe_dask.batch.examine import is_cut_short
from whe_dask.batch.items import BatchJob
from whe_dask.batch.manifest import Page
from whe_dask.batch.migrate.results import facts_if_right
from whe_dask.batch.pairs import traced_slices
from whe_dask.batch.rule import REPLACED_DAMAGED, Action
from whe_dask.errors import (
    MemoryLimitError,
    NotCTError,
    RunError,
    TargetError,
    UnavailableError,
    WheError,
    WorkerDiedError,
    public,
    writing,
)
from whe_dask.formats import registry
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import MB, PROCESS_BYTES, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.inputs import open_inputs
from whe_dask.pipeline.plan import make_plan, needs_one_worker
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.run import dry_run, produce, publish
from whe_dask.pipeline.work import Notes
from whe_dask.runtime import Progress
from whe_dask.storage import places

# What an ordinary 512² scan needs; with less for each, fewer run side by side.
_ROOM_FOR_A_VOLUME = 120 * MB


@dataclass(frozen=True)
class Task:
    """The job of a `case`, which writes its stamp to `page`. If the case is to be kept, its result is only reviewed."""

    case: Case
    page: Page
    ticket: str | None

    @property
    def job(self) -> BatchJob:
        assert self.case.order.job
        return self.case.order.job

    @property
    def review(self) -> bool:
        return self.case.action is Action.KEEP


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
    outcomes: list[Report | NotCT | WorkerDiedError | None] = [None] * len(tasks)
    # A cluster of someone else's may gain workers at any time.
    if len(tasks) > 1 and (resources.fixed_threads or 1 < workers <= len(tasks)):
        graph = Graph("Volumes", Resources(PROCESS_BYTES + resources.room(workers, 0), 1), isolates=True)
        for task in tasks:
            graph.add(_in_share, task)
        outcomes = executor.run(graph, progress)
    left = [index for index, outcome in enumerate(outcomes) if outcome is None]
    for done, index in enumerate(left, 1):
        task = tasks[index]
        if executor.is_local or not (task.review or task.job.dry_run or needs_one_worker(task.job)):
            outcomes[index] = _attempt(task, executor, alone=True)
        else:
            graph = Graph("Volumes", resources.of_one_worker(), isolates=True)
            graph.add(_alone, task)
            (outcomes[index],) = executor.run(graph)
        progress("Volumes, one by one", done, len(left))
    return [
        Report(task.job.source, task.job.target, "failed", str(each)) if isinstance(each, WorkerDiedError) else each
        for task, each in zip(tasks, outcomes, strict=True)
        if each is not None
    ]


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
    except UnavailableError:
        raise
    except Exception as error:  # Whatever went wrong with this volume, the others go on.
        is_remote = places.is_url(task.job.source) or places.is_url(task.job.target)
        if not alone and (is_remote or isinstance(error, MemoryLimitError | RunError)):
            return None
        cause = str(error) if isinstance(error, WheError) else public(f"{type(error).__name__}: {error}")
        return Report(task.job.source, task.job.target, "failed", cause, time.perf_counter() - started)


def _made(task: Task, executor: Executor) -> Report:
    case, job = task.case, task.job
    for stamp in task.page.read() or ():  # By a lost worker, or by a first try.
        case = case.continued(stamp)
        if stamp.mark:
            return case.written(case.report("done"))
    # On Windows, releases before 0.5.0 could cut a result after they had taken its checksum.
    is_cut = bool(task.review and case.stamp and is_cut_short(case.stamp))
    if task.review and case.stamp and not is_cut and (facts := facts_if_right(job, case.stamp, executor)) is not None:
        if not job.dry_run:
            with writing(job.target):
                task.page.write([case.reviewed(**facts)])
        return case.report()
    try:
        case, report = _written(case, task, executor)
    except Withheld as withheld:
        return withheld.case.report()
    return dataclasses.replace(report, cause=REPLACED_DAMAGED) if is_cut else case.written(report)


def _written(case: Case, task: Task, executor: Executor) -> tuple[Case, Report]:
    """Produce the result, and publish it if the rule still allows. Returns the case as it then was, and the report."""
    job, notes, started, stamp = task.job, Notes(are_logged=False), time.perf_counter(), None
    with open_inputs(job) as inputs:
        _check_grid(job, inputs.source)
        plan = make_plan(inputs, executor.resources())
        if job.dry_run:
            return case, dry_run(inputs, plan, notes)
        with produce(inputs, plan, executor, notes, lock_token=task.ticket) as draft:
            if not draft.is_published:
                stamp = case.announced(draft.workspace.finished(), partial(_local_copy, inputs.volumes))
                case, spared = case.cleared(stamp)
                task.page.write([stamp])
                publish(draft, spared)
        slices = traced_slices(job, inputs.source)
    report = dataclasses.replace(draft.report, slices=slices, seconds=time.perf_counter() - started)
    with writing(job.target):
        task.page.write([finished(stamp or case.reviewed(), report)])
    return case, report


def _check_grid(job: BatchJob, source: Volume) -> None:
    """ITK ignores units, so to it a result in millimetres is on another grid than labels in micrometres."""
    own = registry.format_named(source.format)
    loses_units = source.layout.units and own and job.output not in own.outputs
    if job.has_labels and (source.resampled or job.choice.spacing or not job.output.keeps_grid or loses_units):
        raise TargetError(
            f"{job.source} would get another grid than its label maps, which are carried over unchanged. "
            "Give --others convert, and they follow it."
        )


def _local_copy(inputs: list[Volume], place: str) -> str:
    copies = (each.staging.local(place) for each in inputs if each.staging and places.is_url(place))
    return next(filter(places.exists, copies), place)
