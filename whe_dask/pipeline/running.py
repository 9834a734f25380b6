"""Running one job: check, plan, work, publish."""

import dataclasses
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.errors import RunError, SourceError, TargetError, writing
from whe_dask.formats.description import Result
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.reader import Reader
from whe_dask.formats.record import new_record
from whe_dask.formats.volume import Volume
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Resolved, provisional, resolve
from whe_dask.pipeline import targets
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.masks import mask_digest, open_on_grid
from whe_dask.pipeline.plan import Footprint, least_disk, make_plan, needs_copy
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.pipeline.resume.workspace import Workspace, has_work, open_workspace, work_folder
from whe_dask.pipeline.stages import copying, exporting
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.runtime import Progress
from whe_dask.settings import HOUNSFIELD_RANGE, Settings
from whe_dask.storage import places
from whe_dask.version import VERSION

if TYPE_CHECKING:  # A conversion needs no numba.
    from whe_dask.method.equaliser import Equaliser

Say = Callable[[int, str], None]

_VALUES = "values"


def run(job: Job, executor: Executor, progress: Progress, say: Say) -> Report:
    started = time.perf_counter()
    runner = _Runner(job, executor, progress, say)
    with runner.guard.standing():
        report = runner.rehearse() if job.dry_run else runner.work()
    return dataclasses.replace(report, seconds=time.perf_counter() - started)


class _Runner:
    def __init__(self, job: Job, executor: Executor, progress: Progress, say: Say) -> None:
        self.job, self.executor, self.progress, self.say = job, executor, progress, say
        self.choice = dataclasses.replace(job.choice, uneven="keep") if job.output.keeps_slices else job.choice
        self.volume, self.mask = open_on_grid(job.source, self.choice, job.mask)
        self.inputs = [self.volume, *self.mask.inputs]
        self.dtype = np.dtype(job.settings.dtype) if job.settings else self.volume.dtype
        self.resolved: Resolved | None = None
        self.notes: list[str] = []
        self.brain_slices: tuple[int, ...] = ()
        self.guard = targets.guard_for(self.inputs, job.output.is_folder)
        self._check_target()
        footprint = Footprint(
            self.volume.name,
            self.volume.reader,
            self.mask.through(lambda volume: volume.reader).voxels,
            self._equaliser(provisional(job.settings, self.volume.reader.shape[1:], self.volume.dtype))
            if job.settings
            else None,
            self.dtype,
            exporting.export_axis(job.output, self.volume),
            self.mask.is_found,
        )
        self.plan = make_plan(footprint, executor.resources())
        self.least_disk = least_disk(footprint, self.plan.slab)
        self._note(*(note for each in self.inputs for note in each.notes), *_cautions(self.volume, job))

    def _note(self, *notes: str, level: int = logging.WARNING) -> None:
        for note in filter(None, notes):
            self.notes.append(note)
            self.say(level, note)

    def _check_target(self) -> None:
        job = self.job
        with writing(job.target):
            for place in (job.target, *job.companions):
                self.guard.check(place, even_a_link=not job.in_batch)
            targets.check_fits(job.target, job.output, self.volume)
            if job.settings:
                targets.check_dtype_fits(job.target, job.output, self.dtype)
            if job.has_labels and (self.volume.resampled or job.choice.spacing or not job.output.keeps_grid):
                raise TargetError(
                    f"{job.source} would get another grid than its label maps, which are carried over unchanged. "
                    "Leave out --others, or whatever resamples or turns the scan."
                )
            if not has_work(job.target):  # Otherwise the target may be this very job's, all but finished.
                self._check_replaceable()

    def _check_replaceable(self) -> None:
        targets.check_replaceable(self.job.target, self.job.overwrite, self.job.output)
        for place in self.job.companions:
            targets.check_replaceable(place, self.job.overwrite)

    def _equaliser(self, resolved: Resolved) -> "Equaliser":
        from whe_dask.method.equaliser import Equaliser

        return Equaliser.of(resolved, self.volume.reader.shape, self.volume.spacing, self.volume.inverted)

    def _fingerprint(self, mask: list[Any]) -> str:
        job, volume = self.job, self.volume
        facts = (VERSION, job.output.name, job.compress, job.settings and job.settings.as_dict(), mask, self.plan.slab)
        in_place = exporting.is_written_in_place(job.output, volume, self.executor)
        choice = (in_place, str(job.choice.series), volume.axes, volume.shape, volume.affine.tolist())
        return fingerprint([file for each in self.inputs for file in each.files], facts, choice)

    def _report(self, status: str, resumed: int = 0) -> Report:
        job, resolved = self.job, self.resolved
        return Report(
            job.source,
            job.target,
            status,
            series=None if job.choice.series is None else str(job.choice.series),
            shape=self.volume.shape,
            value_range=resolved.value_range if resolved else None,
            settings=resolved.settings if resolved else job.settings,
            plan=self.plan,
            resumed_slabs=resumed,
            notes=tuple(self.notes),
            spacing=self.volume.spacing,
            orientation=self.volume.orientation or None,
            values=(resolved and resolved.meaning) or None,
            brain_slices=self.brain_slices,
        )

    def _check_room(self) -> None:
        with writing(self.job.target):
            target = self.job.target
            self._note(targets.check_room(target, work_folder(target), self.least_disk, self.plan.disk))

    def rehearse(self) -> Report:
        """The values are judged as in the run itself. The range is told only if the sample is enough for that."""
        if self.job.settings:
            with suppress(_NeedsPass):
                scan = dataclasses.replace(inspection(self.volume), total=_no_pass)
                self.resolved = resolve(self.job.settings, scan, self.mask)
                self._note(*self.resolved.notes)
        try:
            self._check_room()
        except RunError as error:
            self._note(str(error))
        return self._report("planned")

    def work(self) -> Report:
        job, resumed = self.job, 0
        # A mask file is known by its stamps, like the source; an array only by its content.
        mask = [self.mask.name, *(mask_digest(each.reader) for each in self.mask.inputs if not each.files)]
        key = self._fingerprint(mask)
        if not has_work(job.target):
            self._check_room()
        with open_workspace(job.target, key, job.companions, thrifty=job.in_batch) as workspace:
            source, result = self.volume, None
            if workspace.is_published:
                entry, resumed = workspace.journal.entry(_VALUES), self.plan.slabs
                self.resolved = Resolved.from_dict(entry["value"]) if entry else None
            else:
                resumed = self._prepare(workspace)
                source, result = self._map(job.settings, workspace) if job.settings else self._convert(workspace)
                if self._fingerprint(mask) != key:
                    raise SourceError(f"{job.source} or its mask changed during the run. Run it again.")
                self._check_untouched(workspace)
                workspace.publish()
            if job.afterwards:
                try:
                    job.afterwards(source, result or self._open_result())
                except RunError:
                    workspace.shrink(_VALUES)
                    raise
        return self._report("done", resumed)

    def _open_result(self) -> Volume:
        result = open_source(self.job.target, Choice(uneven=self.choice.uneven))
        return result.spaced(self.volume.spacing) if self.choice.spacing and self.job.output.keeps_slices else result

    def _check_untouched(self, workspace: Workspace) -> None:
        """A target that is not renamed in one step may be half replaced by this very job."""
        if not (workspace.began_publishing and (places.is_url(self.job.target) or self.job.companions)):
            self._check_replaceable()

    def _prepare(self, workspace: Workspace) -> int:
        """Start the workers, and return the number of slabs that need not be made again."""
        self._check_untouched(workspace)
        self.executor.start(self.plan.workers)
        direct = [each for each in self.inputs if not each.reader.sequential]
        self.executor.check([workspace.marker, *(path for each in direct for path in {each.files[0], each.files[-1]})])
        workspace.verify(self.executor, self.progress)
        if resumed := len(workspace.journal.slab_values()):
            self.say(logging.INFO, f"Continuing an interrupted run: {resumed} of {self.plan.slabs} slabs are finished.")
        return resumed

    def _readable(self, volume: Volume, role: str, workspace: Workspace) -> tuple[Volume, Extent | None]:
        """`volume` or a working copy of it, whose extent is then known."""
        if not needs_copy(volume.reader, self.plan.slab):
            return volume, None
        place, slab = f"{workspace.folder}/{role}", self.plan.slab
        copy, extent = copying.working_copy(volume.reader, place, slab, workspace.journal, self.executor, self.progress)
        return volume.replace(reader=copy), extent

    def _resolve(self, settings: Settings, volume: Volume, extent: Extent | None, workspace: Workspace) -> Resolved:
        scan = inspection(volume, self.executor, self.progress, self.plan.slab, extent)
        kept = workspace.journal.once(_VALUES, lambda: resolve(settings, scan, self.mask).as_dict())
        self.resolved = resolved = Resolved.from_dict(kept)
        found = f" The values are {resolved.meaning}." if resolved.meaning else ""
        lo, hi = resolved.value_range
        self.say(logging.INFO, f"Range: {lo:g} to {hi:g}, in {resolved.levels} levels.{found}")
        self._note(*resolved.notes)
        return resolved

    def _map(self, settings: Settings, workspace: Workspace) -> tuple[Volume, Volume | None]:
        """Returns the source, and the result if it is at hand in the work folder."""
        from whe_dask.method.equaliser import load_kernels
        from whe_dask.pipeline.stages.mapping import run_mapping
        from whe_dask.pipeline.stages.tasks import Route

        source, resolved = self.volume, None
        if source.resampled:  # Interpolating needs the range and the padding.
            resolved = self._resolve(settings, source, None, workspace)
            source = source.replace(reader=source.reader.limited(*resolved.limits))
        # Unpacking keeps one core busy; meanwhile another can load pyFFTW and the kernels.
        with self.executor.meanwhile(partial(load_kernels, settings) if source.reader.sequential else None):
            source, extent = self._readable(source, "source", workspace)
            resolved = resolved or self._resolve(settings, source, extent, workspace)
        mask = self.mask.through(lambda volume: self._readable(volume, "mask", workspace)[0].reader)
        record = new_record(self.volume, resolved.settings.as_dict(), mask.name)
        seed = json.dumps([record, [mask_digest(each) for each in mask.inputs if self.job.output.keeps_slices]])
        window = (0, 1 if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max))
        like = self.volume.replace(record=record, inverted=False, hounsfield=False)
        result = self._result(like, self.dtype, window, seed, workspace)
        sink = exporting.open_sink(self.job.output, result, self.executor)
        route = Route(source.reader, mask, self._equaliser(resolved), sink, self.plan.slab, workspace.journal)
        outcome = run_mapping(route, self.plan, self.executor, self.progress)
        self.brain_slices = outcome.brain_slices
        self._note(outcome.guess, level=logging.INFO)
        self._note(*outcome.cautions)
        exporting.finish(self.job.output, result, sink, self.executor, self.progress)
        return self.volume if self.volume.resampled else source, _at_hand(like, sink)

    def _convert(self, workspace: Workspace) -> tuple[Volume, Volume | None]:
        """The type is chosen as if all values fitted the narrowest one, which spares a pass if they do."""
        job, journal = self.job, workspace.journal
        source, extent = self._readable(self.volume, "source", workspace)
        if extent is None and (job.output.dtypes or journal.entry("extent")):
            scan = inspection(source, self.executor, self.progress, self.plan.slab)
            extent = Extent(*journal.once("extent", lambda: dataclasses.astuple(scan.extent)))
        like = self.volume.replace(record=new_record(self.volume, None, None))
        known = extent or Extent(0, 0)
        dtype = targets.converted_dtype(job.output, self.volume, known.lowest, known.highest)
        targets.check_dtype_fits(job.target, job.output, dtype)
        result = self._result(like, dtype, _window(known), json.dumps(like.record), workspace)
        sink = exporting.open_sink(job.output, result, self.executor)
        found = copying.convert_slabs(source.reader, sink, dtype, self.plan.slab, journal, self.executor, self.progress)
        if targets.converted_dtype(job.output, self.volume, found.lowest, found.highest) != dtype:
            journal.mark("extent", dataclasses.astuple(found))
            return self._convert(workspace)
        result = dataclasses.replace(result, window=_window(found))
        exporting.finish(job.output, result, sink, self.executor, self.progress)
        return source, _at_hand(like, sink)

    def _result(
        self, like: Volume, dtype: np.dtype[Any], window: tuple[float, float], seed: str, workspace: Workspace
    ) -> Result:
        compress = self.job.output.compressed if self.job.compress is None else self.job.compress
        data_name = "".join(places.split(each)[1] for each in self.job.companions)
        return Result(workspace.result, like, dtype, self.plan.slab, window, seed, bool(compress), data_name)


class _NeedsPass(Exception):
    """A dry run reads no more than the sample."""


def _no_pass(function: Any) -> None:
    raise _NeedsPass


def _window(extent: Extent) -> tuple[float, float]:
    return HOUNSFIELD_RANGE if extent.fits_hounsfield_range else extent.ends


def _at_hand(like: Volume, sink: Any) -> Volume | None:
    return like.replace(reader=sink) if isinstance(sink, Reader) else None


def _cautions(volume: Volume, job: Job) -> list[str]:
    notes = [job.output.caution(volume)] if job.output.caution else []
    if job.settings and "settings" in (volume.record or {}):
        notes.append(f"{places.split(volume.name)[1]} is a tone-mapped result already.")
    if job.compress is not None and job.output.compressed is None:
        notes.append(f"--compress and --no-compress have no say in {job.output.name}.")
    if job.choice.spacing and job.output.keeps_slices:
        notes.append("The slices keep the positions and spacing of their headers; --spacing shapes only the weights.")
    return notes
