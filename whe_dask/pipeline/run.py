"""One job from file to file: check, plan, work, publish."""

import dataclasses
import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats import places
from whe_dask.formats.dicom.files import File
from whe_dask.formats.opening import dicom_contents, open_source
from whe_dask.formats.reader import Reader
from whe_dask.formats.record import new_record
from whe_dask.formats.volume import Volume
from whe_dask.method.equaliser import Equaliser, load_kernels
from whe_dask.method.ranges import Extent, known_range
from whe_dask.pipeline import copying, targets
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.journal import count_slabs, fingerprint
from whe_dask.pipeline.mapping import run_mapping
from whe_dask.pipeline.masks import mask_digest, open_mask
from whe_dask.pipeline.outputs import Output, export_axis
from whe_dask.pipeline.plan import Demand, make_plan, needs_staging
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.tasks import Job
from whe_dask.pipeline.workspace import Workspace, has_work, open_workspace
from whe_dask.runtime import Progress
from whe_dask.settings import HOUNSFIELD_RANGE, Settings
from whe_dask.version import VERSION


@dataclass(frozen=True)
class Order:
    """What is asked for, with absolute paths. Without `settings` it is a conversion; `files` narrows DICOM."""

    source: str
    target: str
    kind: str
    settings: Settings | None
    mask: Any = None
    series: str | int | None = None
    axis: int | None = None
    uneven: str = "resample"
    overwrite: bool = False
    dry_run: bool = False
    files: tuple[File, ...] = ()


def run(order: Order, executor: Executor, progress: Progress, say: Callable[[int, str], None]) -> Report:
    started = time.perf_counter()
    job = _Run(order, executor, progress, say)
    report = job.report("planned") if order.dry_run else job.work()
    return dataclasses.replace(report, seconds=time.perf_counter() - started)


class _Run:
    def __init__(self, order: Order, executor: Executor, progress: Progress, say: Callable[[int, str], None]) -> None:
        self.order, self.executor, self.progress, self.say = order, executor, progress, say
        contents = dicom_contents(order.source, list(order.files)) if order.files else None
        uneven = "keep" if order.kind == "dicom" else order.uneven
        self.volume = volume = open_source(order.source, order.series, order.axis, uneven, contents)
        self.mask = open_mask(order.mask, volume)
        self.inputs = [each for each in (volume, self.mask) if isinstance(each, Volume)]
        self.dtype = np.dtype(order.settings.dtype) if order.settings else volume.dtype
        self.value_range = known_range(order.settings.value_range, volume.hounsfield) if order.settings else None
        self.notes = [*volume.notes, *_cautions(volume, order)]
        self._check_target()
        mask = self.mask.reader if isinstance(self.mask, Volume) else None
        equaliser = self._equaliser(self._settings(self.value_range or HOUNSFIELD_RANGE)) if order.settings else None
        axis, named = export_axis(order.kind, volume), isinstance(self.mask, str)
        demand = Demand(volume.name, volume.reader, mask, equaliser, self.dtype, axis, named)
        self.plan = make_plan(demand, executor.resources())
        for note in self.notes:
            say(logging.WARNING, note)

    def _check_target(self) -> None:
        order = self.order
        with targets.looking_at(order.target):
            targets.check_apart(order.target, order.kind, self.inputs)
            targets.check_fits(order.target, order.kind, self.volume)
            if order.settings:
                targets.check_dtype_fits(order.target, order.kind, self.dtype)
            if not has_work(order.target):  # Otherwise the target may be this very job's, all but finished.
                targets.check_replaceable(order.target, order.kind, order.overwrite)

    def _settings(self, value_range: tuple[float, float]) -> Settings:
        assert self.order.settings
        return self.order.settings.resolved(value_range, self.volume.reader.shape[1:], self.volume.dtype.kind != "f")

    def _equaliser(self, settings: Settings) -> Equaliser:
        return Equaliser.of(settings, self.volume.reader.shape, self.volume.spacing, self.volume.inverted)

    def _fingerprint(self, mask: str | None) -> str:
        order, volume = self.order, self.volume
        facts = (VERSION, order.kind, order.settings and order.settings.as_dict(), mask, self.plan.slab)
        choice = (str(order.series), volume.axes, volume.shape, volume.affine.tolist())
        return fingerprint([file for each in self.inputs for file in each.files], facts, choice)

    def report(self, status: str, resumed: int = 0) -> Report:
        order, value_range = self.order, self.value_range
        return Report(
            order.source,
            order.target,
            status,
            series=None if order.series is None else str(order.series),
            shape=self.volume.shape,
            value_range=value_range,
            settings=self._settings(value_range) if value_range else order.settings,
            plan=self.plan,
            resumed_slabs=resumed,
            notes=tuple(self.notes),
        )

    def work(self) -> Report:
        order, mask = self.order, self.mask
        # A mask file is known by its stamps, like the source; an array only by its content.
        identity = (mask.format if mask.files else mask_digest(mask.reader)) if isinstance(mask, Volume) else mask
        key = self._fingerprint(identity)
        with open_workspace(order.target, key) as workspace:
            resumed = count_slabs(workspace.journal.finished())
            if resumed:
                self.say(
                    logging.INFO, f"Continuing an interrupted run: {resumed} of {self.plan.slabs} slabs are finished."
                )
            if workspace.publishing:
                self.value_range = tuple(workspace.journal.once("range", list)) or None
            else:
                targets.check_replaceable(order.target, order.kind, order.overwrite)
                self._produce(workspace)
                if self._fingerprint(identity) != key:
                    raise SourceError(f"{order.source} or its mask changed during the run. Run it again.")
                targets.check_replaceable(order.target, order.kind, order.overwrite)
            workspace.publish()
        return self.report("done", resumed)

    def _produce(self, workspace: Workspace) -> None:
        self.executor.start(self.plan.workers)
        direct = [each for each in self.inputs if not each.reader.sequential]
        self.executor.check([workspace.marker, *(path for each in direct for path in {each.files[0], each.files[-1]})])
        source = self.volume.reader
        if self.value_range:
            lo, hi = self.value_range
            source = source.limited(min(lo, HOUNSFIELD_RANGE[0]), max(hi, HOUNSFIELD_RANGE[1]))
        # Unpacking keeps one core busy; meanwhile another can load the kernels.
        with self.executor.meanwhile(load_kernels if source.sequential and self.order.settings else None):
            source, extent = self._readable(source, "source", workspace)
        if extent is None and not self.value_range:
            extent = copying.measure(source, self.plan.slab, workspace.journal, self.executor, self.progress)
        if self.order.settings:
            self._map(
                source, self.value_range or (extent or Extent()).value_range(self.order.settings.value_range), workspace
            )
        else:
            self._convert(source, extent or Extent(), workspace)

    def _readable(self, reader: Reader, role: str, workspace: Workspace) -> tuple[Reader, Extent | None]:
        if not needs_staging(reader, self.plan.slab):
            return reader, None
        place = f"{workspace.folder}/{role}.zarr"
        return copying.stage(reader, place, self.plan.slab, workspace.journal, self.executor, self.progress)

    def _map(self, source: Reader, value_range: tuple[float, float], workspace: Workspace) -> None:
        self.value_range = value_range
        workspace.journal.mark("range", value_range)
        settings = self._settings(value_range)
        self.say(logging.INFO, f"Range: {value_range[0]:g} to {value_range[1]:g}, in {settings.levels} levels.")
        mask: Any = (
            self._readable(self.mask.reader, "mask", workspace)[0] if isinstance(self.mask, Volume) else self.mask
        )
        record = new_record(self.volume, settings.as_dict(), "given" if isinstance(mask, Reader) else mask)
        like = self.volume.replace(record=record, inverted=False)
        window = (0, 1 if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max))
        output = Output(self.order.kind, like, self.dtype, window, self.plan.slab, workspace)
        shaped_by = mask_digest(mask) if isinstance(mask, Reader) and self.order.kind == "dicom" else None
        sink = output.sink(json.dumps([record, shaped_by]))
        job = Job(source, mask, self._equaliser(settings), sink, self.plan.slab, workspace.journal)
        run_mapping(job, self.plan, self.executor, self.progress, workspace.folder)
        output.complete(sink, self.executor, self.progress)

    def _convert(self, source: Reader, extent: Extent, workspace: Workspace) -> None:
        order, volume = self.order, self.volume
        window = extent.value_range("auto")
        dtype = targets.converted_dtype(order.kind, volume, extent.lowest, extent.highest)
        targets.check_dtype_fits(order.target, order.kind, dtype)
        record = new_record(volume, None, None)
        output = Output(order.kind, volume.replace(record=record), dtype, window, self.plan.slab, workspace)
        sink = output.sink(json.dumps(record))
        copying.copy_slabs(source, sink, dtype, self.plan.slab, workspace.journal, self.executor, self.progress)
        output.complete(sink, self.executor, self.progress)


def _cautions(volume: Volume, order: Order) -> list[str]:
    notes = []
    if order.kind.startswith("nii") and volume.is_sheared and not volume.nifti:
        notes.append("The slices are tilted. Only NIfTI's sform holds that, and ITK-based viewers may refuse it.")
    if order.settings and "settings" in (volume.record or {}):
        notes.append(f"{places.split(volume.name)[1]} is a tone-mapped result already.")
    return notes
