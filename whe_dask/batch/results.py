"""Making a batch's results: side by side, each failing alone, none done twice."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from whe_dask.batch.check.gathering import Gatherer
from whe_dask.batch.commit import Commit, Ready
from whe_dask.batch.examine import is_cut_short
from whe_dask.batch.items import BatchJob
from whe_dask.batch.manifest import Segment
from whe_dask.batch.migrate.results import facts_if_right
from whe_dask.batch.pairs import traced_slices
from whe_dask.batch.rule import REPLACED_DAMAGED, Action
from whe_dask.batch.sharing import executor_for, side_by_side
from whe_dask.batch.work_items import WorkItem
from whe_dask.errors import (
    MemoryLimitError,
    NotCTError,
    RunError,
    TargetError,
    UnavailableError,
    WheError,
    WorkerDiedError,
    public,
)
from whe_dask.formats import registry
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import PROCESS_BYTES, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.inputs import open_inputs
from whe_dask.pipeline.plan import make_plan, needs_one_worker
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.run import dry_run, produce, publish
from whe_dask.pipeline.work import Notes
from whe_dask.runtime import Progress
from whe_dask.storage import places

# The time that a job spends in Python code, whatever its size.
_PYTHON_SECONDS = 0.012


@dataclass(frozen=True)
class NotCT:
    """The outcome of a job whose scan turned out to be something else."""

    reason: str
    message: str


# What a task gives: the report, and the records that it wrote.
Outcome = tuple[Report | NotCT, Segment]


def make_all(
    items: list[WorkItem], folder: str, lock_token: str | None, executor: Executor, progress: Progress
) -> list[Outcome]:
    """Run the items' jobs, each as one task with a share of the memory and the disk.

    Those that need more, or met a fault that may pass, follow one by one with all of it.
    """
    shared = executor_for([item.paths for item in items], 0 if places.is_url(folder) else _PYTHON_SECONDS, executor)
    resources, segments = shared.resources(), [Segment(folder) for _ in items]
    workers = side_by_side(resources)
    outcomes: list[Outcome | WorkerDiedError | None] = [None] * len(items)
    # A cluster of someone else's may gain workers at any time.
    if len(items) > 1 and (resources.fixed_threads or 1 < workers <= len(items)):
        share = Resources(PROCESS_BYTES + resources.room(workers, 0), 1)
        graph = Graph("Volumes", (share, lock_token, False), isolates=True)
        for item, segment in zip(items, segments, strict=True):
            graph.add(_make, item, segment)
        outcomes = shared.run(graph, progress)
    left = [index for index, outcome in enumerate(outcomes) if outcome is None]
    for done, index in enumerate(left, 1):
        item, segment = items[index], segments[index]
        assert item.job
        if executor.is_local or not (item.action is Action.KEEP or item.job.dry_run or needs_one_worker(item.job)):
            outcomes[index] = _attempt(item, segment, lock_token, executor, is_last_try=True)
        else:
            graph = Graph("Volumes", (resources.of_one_worker(), lock_token, True), isolates=True)
            graph.add(_make, item, segment)
            (outcomes[index],) = executor.run(graph)
        progress("Volumes, one by one", done, len(left))
    return [
        outcome if isinstance(outcome, tuple) else (replace(item.report("failed"), cause=str(outcome)), Segment(folder))
        for item, outcome in zip(items, outcomes, strict=True)
    ]


def _make(shared: tuple[Resources, str | None, bool], item: WorkItem, segment: Segment) -> Outcome | None:
    resources, lock_token, is_last_try = shared
    return _attempt(item, segment, lock_token, Executor(resources), is_last_try)


def _attempt(
    item: WorkItem, segment: Segment, lock_token: str | None, executor: Executor, is_last_try: bool
) -> Outcome | None:
    """None if the job is worth another try."""
    started = time.perf_counter()
    try:
        report = _made(item, segment, lock_token, executor)
    except NotCTError as error:
        return NotCT(error.reason, str(error)), segment
    except UnavailableError:
        raise
    except Exception as error:  # Whatever went wrong with this volume, the others go on.
        is_remote = places.is_url(item.source) or places.is_url(item.target)
        if not is_last_try and (is_remote or isinstance(error, MemoryLimitError | RunError)):
            return None
        cause = str(error) if isinstance(error, WheError) else public(f"{type(error).__name__}: {error}")
        report = Report(item.source, item.target, "failed", cause)
    return replace(report, seconds=time.perf_counter() - started), segment


def _made(item: WorkItem, segment: Segment, lock_token: str | None, executor: Executor) -> Report:
    """If the rule says to keep the result, that is of an earlier release, and is made again only if it is wrong."""
    job, is_cut = item.job, False
    assert job
    if segment.read() and (record := segment.records.get(item.target)):  # By a lost worker, or by a first try.
        item = item.continued(record)
        if record.signature:
            return item.written(item.report("done"))
    with Commit(segment) as commit:
        if item.action is Action.KEEP and item.record:
            # On Windows, releases before 0.5.0 could cut a result after they had taken its checksum.
            is_cut = is_cut_short(item.record)
            if not is_cut and (facts := facts_if_right(job, item.record, executor)) is not None:
                report = replace(item.report(), **facts)
                return report if job.dry_run else _published(commit, Ready.in_place(item, report))
        report = _produced(item, job, commit, lock_token, executor)
    return replace(report, cause=REPLACED_DAMAGED) if is_cut and report.status in ("done", "planned") else report


def _produced(item: WorkItem, job: BatchJob, commit: Commit, lock_token: str | None, executor: Executor) -> Report:
    notes = Notes(are_logged=False)
    with open_inputs(job) as inputs:
        if _keeps_grid(job, inputs.source):
            item = replace(item, recipe=item.recipes[-1])
        elif job.has_labels:
            raise TargetError(
                f"{job.source} would get another grid than its label maps, which are carried over unchanged. "
                "Give --others convert, and they follow it."
            )
        plan = make_plan(inputs, executor.resources())
        if job.dry_run:
            return item.written(dry_run(inputs, plan, notes))
        gatherer = _gatherer_for(job, inputs.source, executor)
        watch = gatherer.watch if gatherer else None
        with produce(inputs, plan, executor, notes, lock_token=lock_token, watch=watch) as draft:
            report = replace(draft.report, slices=traced_slices(job, inputs.source))
            with suppress(Exception):  # The batch then measures the scan apart, and says what is wrong.
                report = (
                    replace(report, statistics=gatherer.finish(item.statistics_key).as_dict()) if gatherer else report
                )
            if draft.is_published:
                return _published(commit, Ready.in_place(item, report))

            def put(spared: list[str]) -> Report:
                publish(draft, spared)
                return report

            return _published(
                commit, Ready(item, draft.workspace.finished(), put, partial(_local_copy, inputs.volumes))
            )


def _gatherer_for(job: BatchJob, source: Volume, executor: Executor) -> Gatherer | None:
    """None unless the job is checked, and the voxels of its file pass through this process."""
    if job.is_checked and not (source.resampled or executor.resources().is_cluster):
        with suppress(Exception):
            return Gatherer(source, job.choice, job.label_files)
    return None


def _published(commit: Commit, ready: Ready) -> Report:
    (outcome,) = commit.publish([ready])
    if isinstance(outcome, WheError):
        raise outcome
    return outcome


def _keeps_grid(job: BatchJob, source: Volume) -> bool:
    """ITK ignores units, so to it a result in millimetres is on another grid than labels in micrometres."""
    own = registry.format_named(source.format)
    loses_units = source.layout.units and own and job.output not in own.outputs
    return job.output.keeps_grid and not (source.resampled or job.choice.spacing or loses_units)


def _local_copy(inputs: list[Volume], place: str) -> str:
    copies = (each.staging.local(place) for each in inputs if each.staging and places.is_url(place))
    return next(filter(places.exists, copies), place)
