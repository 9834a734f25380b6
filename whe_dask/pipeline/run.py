"""One scan from file to file: `produce` makes a draft in the work folder, and `publish` makes that the target."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from whe_dask.errors import DiskFullError, SourceError, writing
from whe_dask.formats.reader import Watch
from whe_dask.method.resolving import Resolved, resolve
from whe_dask.pipeline import targets
from whe_dask.pipeline.convert_scan import convert_scan
from whe_dask.pipeline.execution.resources import in_words
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.inputs import Inputs
from whe_dask.pipeline.plan import Plan
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.workspace import Workspace, open_workspace, work_folder
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.pipeline.work import VALUES_STEP, Made, Notes, Work
from whe_dask.runtime import Progress, log, no_progress

_COSTLY_BYTES = 5 * 10**9


@dataclass(frozen=True)
class Draft:
    """A whole result in its `workspace`. If it `is_published`, an interrupted run has put it in place already."""

    inputs: Inputs
    workspace: Workspace
    made: Made
    report: Report
    is_published: bool


@contextmanager
def produce(
    inputs: Inputs,
    plan: Plan,
    executor: Executor,
    notes: Notes,
    progress: Progress = no_progress,
    lock_token: str | None = None,
    watch: Watch | None = None,
) -> Iterator[Draft]:
    """Run the plan's stages. The target is locked until the block ends, and the draft is then removed.

    `lock_token` is a file that exists for as long as whoever asked for this run still wants it. `watch` sees
    the source's slabs as the tasks read them, so those must run in this process.
    """
    job, earlier = inputs.job, inputs.earlier_work
    notes.add(*inputs.notes)
    if not (earlier and earlier.began_publishing):
        _check_room(inputs, plan, notes)
    with open_workspace(job.target, inputs.key, plan.layout, job.sidecars, lock_token, plan.uploads) as workspace:
        work = Work(inputs, plan, workspace, executor, progress, notes, watch)
        if is_published := workspace.is_published:
            entry, resumed = workspace.journal.entry(VALUES_STEP), plan.slabs
            made = Made(inputs.source, resolved=Resolved.from_dict(entry["value"]) if entry else None)
        else:
            resumed, made = _resume(work), _make(work)
        report = replace(_report(inputs, plan, made, notes), status="done", resumed_slabs=resumed)
        yield Draft(inputs, workspace, made, report, is_published)


def publish(draft: Draft, spared: Sequence[str] = ()) -> None:
    """Put the draft in the target's place, whatever is there. The names `spared` stay in a target that is a folder."""
    if draft.inputs.fingerprint() != draft.inputs.key:
        raise SourceError(f"{draft.inputs.job.source} or its mask changed during the run. Run it again.")
    draft.workspace.publish(spared)


def dry_run(inputs: Inputs, plan: Plan, notes: Notes) -> Report:
    """The report of a run that writes nothing. It has the range only if the sample is enough to tell that."""

    def no_pass(function: Any) -> None:
        raise _NeedsPass

    notes.add(*inputs.notes)
    resolved, settings = None, inputs.job.settings
    with suppress(_NeedsPass):
        if settings:
            resolved = resolve(settings, replace(inspection(inputs.source), total=no_pass), inputs.mask)
            notes.add(*resolved.notes)
            hint_at_presets(settings, resolved.meaning)
    try:
        _check_room(inputs, plan, notes)
    except DiskFullError as error:
        notes.add(str(error))
    return _report(inputs, plan, Made(inputs.source, resolved=resolved), notes)


class _NeedsPass(Exception):
    """A dry run reads no more than the sample."""


def _check_room(inputs: Inputs, plan: Plan, notes: Notes) -> None:
    target = inputs.job.target
    folder = work_folder(f"{tempfile.gettempdir()}/target" if plan.uploads else target)
    if plan.histogram_disk > _COSTLY_BYTES:
        notes.append(
            f"Volume mode will write up to {in_words(plan.histogram_disk)} of work files. Twice the `downscale` needs "
            "a quarter of that or less, and half the `levels` need half."
        )
        log.warning(notes[-1], extra={"once": True})  # It is of no use afterwards, where other notes may wait.
    with writing(target):
        notes.add(targets.check_room(target, folder, plan.least_disk, plan.disk))


def _resume(work: Work) -> int:
    """Start the workers, and check the earlier work. Returns the number of slabs that need not be made again."""
    work.executor.start(work.plan.workers)
    read_by_workers = [each for each in work.inputs.volumes if not each.reader.sequential]
    ends = (path for each in read_by_workers for path in {*each.files[:1], *each.files[-1:]})
    work.executor.check([work.workspace.marker, *ends])
    work.workspace.verify(work.executor, work.progress)
    if resumed := len(work.journal.slab_values()):
        work.notes.say(f"Continuing an interrupted run: {resumed} of {work.plan.slabs} slabs are finished.")
    elif work.workspace.has_discarded_work:
        why = "had another source, mask, settings or release, or its work is damaged"
        if earlier := work.inputs.earlier_work:
            is_by_memory = earlier.layout.writing == work.plan.writing
            why = "was cut up for more memory" if is_by_memory else "wrote its result for another scheduler"
        work.notes.add(f"Starting afresh: the interrupted run {why}.")
    return resumed


def _make(work: Work) -> Made:
    if settings := work.inputs.job.settings:
        from whe_dask.pipeline.map_scan import map_scan  # A conversion needs no numba.

        return map_scan(work, settings)
    return convert_scan(work)


def _report(inputs: Inputs, plan: Plan, made: Made, notes: Notes) -> Report:
    job, source, resolved = inputs.job, inputs.source, made.resolved
    return Report(
        job.source,
        job.target,
        "planned",
        series=None if job.choice.series is None else str(job.choice.series),
        shape=source.shape,
        value_range=resolved.value_range if resolved else None,
        settings=resolved.settings if resolved else job.settings,
        plan=plan,
        notes=tuple(notes),
        spacing=source.spacing,
        orientation=source.orientation or None,
        values=(resolved and resolved.meaning) or None,
        brain_slices=made.brain_slices,
    )
