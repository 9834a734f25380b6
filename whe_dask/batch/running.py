"""Running a batch's jobs: side by side, each failing alone, none done twice."""

import dataclasses
import time
from dataclasses import dataclass
from functools import partial

from whe_dask.batch.examining import is_cut_short
from whe_dask.batch.reviewing import facts_if_right
from whe_dask.batch.rule import REPLACED_DAMAGED, Action
from whe_dask.batch.stamps import Page, Stamp
from whe_dask.batch.writing import Case, Withheld, finished
from whe_dask.errors import MemoryLimitError, NotCTError, NoWorkersError, RunError, WheError, public, writing
from whe_dask.formats.volume import Volume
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
    """The job of a `case`, which writes its stamp to `page`. If the case is to be kept, its result is only reviewed."""

    case: Case
    page: Page
    ticket: str | None

    @property
    def job(self) -> Job:
        assert self.case.order.job
        return dataclasses.replace(self.case.order.job, ticket=self.ticket)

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
    except NoWorkersError:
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
    announced: list[Stamp] = []

    def clear(made: list[str], inputs: list[Volume]) -> list[str]:
        nonlocal case
        announced.append(case.announced(made, partial(_local_copy, inputs)))
        case, spared = case.cleared(announced[0])
        task.page.write(announced)
        return spared

    try:
        report = run(dataclasses.replace(job, clearance=clear), executor, no_progress, unsaid)
    except Withheld as withheld:
        return withheld.case.report()
    if not job.dry_run:
        with writing(job.target):
            # A run that finds its result in place already, after a kill, announces nothing.
            task.page.write([finished(announced[0] if announced else case.reviewed(), report)])
    return dataclasses.replace(report, cause=REPLACED_DAMAGED) if is_cut else case.written(report)


def _local_copy(inputs: list[Volume], place: str) -> str:
    copies = (each.staging.local(place) for each in inputs if each.staging and places.is_url(place))
    return next(filter(places.exists, copies), place)
