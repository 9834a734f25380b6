"""What every run does: check, plan, work, publish."""

import dataclasses
import logging
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.errors import RunError, SourceError, TargetError, public, writing
from whe_dask.formats import registry
from whe_dask.formats.description import Result
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.reader import Reader
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Resolved
from whe_dask.pipeline import targets
from whe_dask.pipeline.budget import Footprint, held_bytes, least_disk, make_plan, needs_copy
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.masks import mask_digest, open_on_grid
from whe_dask.pipeline.report import Report, Slice
from whe_dask.pipeline.resume.journal import Journal, fingerprint
from whe_dask.pipeline.resume.workspace import Workspace, has_work, open_workspace, work_folder
from whe_dask.pipeline.stages import copying, exporting
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.files import close_archives
from whe_dask.version import VERSION

if TYPE_CHECKING:  # A conversion needs no numba.
    from whe_dask.method.equaliser import Equaliser

Say = Callable[[int, str], None]

VALUES = "values"


class Run(ABC):
    """One job, opened and planned. A subclass says how its voxels are made."""

    def __init__(self, job: Job, executor: Executor, progress: Progress, say: Say) -> None:
        self.job, self.executor, self.progress, self.say = job, executor, progress, say
        self.choice = job.reading
        self.volume, self.mask = self._open()
        # Tasks on a cluster need a work folder that they all see. Any other run does better on its own disk.
        self.is_staged = places.is_url(job.target) and (not job.output.remote or (job.in_batch and executor.is_local))
        self.inputs = [self.volume, *self.mask.inputs]
        self.dtype = np.dtype(job.settings.dtype) if job.settings else self.volume.dtype
        self.channels = self.volume.reader.channels or (job.settings.channels if job.settings else ())
        self.resolved: Resolved | None = None
        self.notes: list[str] = []
        self.brain_slices: tuple[int, ...] = ()
        self.guard = targets.guard_for(self.inputs, job.output.is_folder)
        self._check_target()
        footprint = Footprint(
            self.volume.name,
            self.volume.reader,
            self.mask.through(lambda volume: volume.reader).voxels,
            self._planned_equaliser(),
            self.dtype,
            exporting.export_axis(job.output, self.volume),
            self.mask.is_found,
        )
        self.plan = make_plan(footprint, executor.resources())
        # A batch resumes scan by scan, so a scan that fits needs neither copies on disk nor a journal.
        whole = self.plan.memory + held_bytes(footprint, self.plan.slab)
        by_slice = job.settings is not None and job.settings.mode == "slice"
        self.is_held = job.in_batch and by_slice and executor.is_local and whole <= self.plan.memory_limit
        self.is_held &= not has_work(job.target)
        if self.is_held:
            self.plan = dataclasses.replace(self.plan, memory=whole)
        self.least_disk = least_disk(footprint, self.plan.slab)
        self._note(*(note for each in self.inputs for note in each.notes), *_cautions(self.volume, job))

    def _open(self) -> tuple[Volume, Mask[Volume]]:
        return open_on_grid(self.job.source, self.choice, self.job.mask)

    def close(self) -> None:
        close_archives()
        for each in self.inputs:
            if each.staging:
                each.staging.close()

    def _planned_equaliser(self) -> "Equaliser | None":
        return None

    @abstractmethod
    def _make(self, workspace: Workspace) -> tuple[Volume, Volume | None]:
        """Write the result into the work folder. Returns the source, and the result if it is at hand there."""

    def _note(self, *notes: str, level: int = logging.WARNING) -> None:
        for note in filter(None, notes):
            self.notes.append(note)
            self.say(level, note)

    def _check_target(self) -> None:
        job = self.job
        with writing(job.target):
            for place in (job.target, *job.companions):
                self.guard.check(place, even_a_link=not job.in_batch)
            if job.settings or (self.channels and not job.output.colour):  # A conversion chooses its type later.
                targets.check_values_fit(job.target, job.output, self.dtype, self.channels)
            targets.check_fits(job.target, job.output, self.volume)
            if job.has_labels and self._changes_grid():
                raise TargetError(
                    f"{job.source} would get another grid than its label maps, which are carried over unchanged. "
                    "Give --others convert, and they follow it."
                )
            if not has_work(job.target):  # Otherwise the target may be this very job's, all but finished.
                self._check_replaceable()

    def _changes_grid(self) -> bool:
        """ITK ignores units, so to it a result in millimetres is on another grid than labels in micrometres."""
        job, own = self.job, registry.format_named(self.volume.format)
        loses_units = self.volume.layout.units and own and job.output not in own.outputs
        return bool(self.volume.resampled or job.choice.spacing or not job.output.keeps_grid or loses_units)

    def _check_replaceable(self) -> None:
        if self.job.clearance:
            return
        targets.check_replaceable(self.job.target, self.job.overwrite, self.job.output)
        for place in self.job.companions:
            targets.check_replaceable(place, self.job.overwrite)

    def _fingerprint(self, mask: list[Any]) -> str:
        job, volume = self.job, self.volume
        blocks = self.plan.slab, self.plan.level_block, self.plan.layer_block
        facts = (VERSION, job.output.name, job.compress, job.settings and job.settings.as_dict(), mask, blocks)
        in_place = exporting.is_written_in_place(job.output, volume, self.executor)
        choice = (
            in_place,
            str(job.choice.series),
            volume.axes,
            volume.shape,
            volume.affine.tolist(),
            job.choice.labels_by,
        )
        copies = [sorted(each.staging.fetched.items()) for each in self.inputs if each.staging]
        files = [file for each in self.inputs if not each.staging for file in each.files]
        return fingerprint(files, facts, choice, *copies)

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
            slices=traced_slices(job, self.volume),
        )

    def _check_room(self) -> None:
        with writing(self.job.target):
            target = self.job.target
            work = work_folder(f"{tempfile.gettempdir()}/target" if self.is_staged else target)
            self._note(targets.check_room(target, work, self.least_disk, self.plan.disk))

    def rehearse(self) -> Report:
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
        with open_workspace(job.target, key, job.companions, job.ticket, self.is_staged) as workspace:
            source, result = self.volume, None
            if workspace.is_published:
                entry, resumed = workspace.journal.entry(VALUES), self.plan.slabs
                self.resolved = Resolved.from_dict(entry["value"]) if entry else None
            else:
                resumed = self._prepare(workspace)
                source, result = self._make(workspace)
                spared = job.clearance(workspace.finished(), self.inputs) if job.clearance else []
                if self._fingerprint(mask) != key:
                    raise SourceError(f"{job.source} or its mask changed during the run. Run it again.")
                self._check_untouched(workspace)
                workspace.publish(spared)
            if job.afterwards:
                try:
                    job.afterwards(source, result or self._open_result())
                except RunError:
                    workspace.shrink(VALUES)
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
        ends = (path for each in direct for path in {*each.files[:1], *each.files[-1:]})
        self.executor.check([workspace.marker, *ends])
        workspace.verify(self.executor, self.progress)
        if resumed := len(self._journal(workspace).slab_values()):
            self.say(logging.INFO, f"Continuing an interrupted run: {resumed} of {self.plan.slabs} slabs are finished.")
        return resumed

    def _readable(
        self, volume: Volume, role: str, workspace: Workspace, *meanwhile: Any
    ) -> tuple[Volume, Extent | None]:
        """`volume` or a working copy of it, whose extent is then known."""
        if not needs_copy(volume.reader, self.plan.slab):
            return volume, None
        place, journal = None if self.is_held else f"{workspace.folder}/{role}", self._journal(workspace)
        copy, extent = copying.working_copy(
            volume.reader, place, self.plan.slab, journal, self.executor, self.progress, *meanwhile
        )
        return volume.replace(reader=copy), extent

    def _journal(self, workspace: Workspace) -> Journal:
        """For the steps that move voxels."""
        return Journal() if self.is_held else workspace.journal

    def _result(
        self, like: Volume, dtype: np.dtype[Any], window: tuple[float, float], seed: str, workspace: Workspace
    ) -> Result:
        compress = self.job.output.compressed if self.job.compress is None else self.job.compress
        data_name = "".join(places.split(each)[1] for each in self.job.companions)
        return Result(
            workspace.result,
            like,
            dtype,
            self.plan.slab,
            window,
            seed,
            bool(compress),
            data_name,
            channels=self.channels,
            is_labels=bool(self.job.is_label),
            name=places.split(self.job.target)[1],
        )


def traced_slices(job: Job, source: Volume) -> tuple[Slice, ...]:
    """Of a batch's result that has a file for each slice."""
    traced = []
    for name, frame, z in job.output.slice_files(source) if job.in_batch and job.output.slice_files else ():
        file, number = source.reader.origin(z) or (job.source, z)
        traced.append(Slice(name, public(file).removeprefix(job.source).replace(os.sep, "/"), number, frame))
    return tuple(traced)


def at_hand(like: Volume, sink: Any) -> Volume | None:
    return like.replace(reader=sink) if isinstance(sink, Reader) else None


def _cautions(volume: Volume, job: Job) -> list[str]:
    notes = [job.output.caution(volume)] if job.output.caution else []
    if job.settings and "settings" in (volume.record or {}):
        notes.append(f"{places.split(volume.name)[1]} is a tone-mapped result already.")
    if job.compress is not None and job.output.compressed is None:
        notes.append(f"--compress and --no-compress have no say in {job.output.name}.")
    if job.choice.spacing and job.output.keeps_slices:
        notes.append("The slices keep the positions and spacing of their headers; --spacing shapes only the weights.")
    if job.output.name == "dicom" and (job.settings or "settings" in (volume.record or {})) and volume.hounsfield:
        notes.append(
            "Viewers call the greys of any CT image HU, though these are not. For reading, use --format dicom-capture."
        )
    return notes
