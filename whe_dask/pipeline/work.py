"""What the stages of one run share, and the steps that mapping and converting have in common."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from whe_dask.formats.description import Result, Sink
from whe_dask.formats.reader import Reader, Watch
from whe_dask.formats.volume import Volume
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Inspection, Resolved
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.inputs import Inputs
from whe_dask.pipeline.plan import Plan, Writing, export_axis
from whe_dask.pipeline.resume.journal import Journal
from whe_dask.pipeline.resume.workspace import Workspace
from whe_dask.pipeline.stages import copying, exporting
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.runtime import Progress, log
from whe_dask.storage import places

# The journal's step that holds the range and the settings, once the values have been judged.
VALUES_STEP = "values"


class Notes(list[str]):
    """The notes of a report. If they `are_logged`, each is logged as it comes."""

    def __init__(self, are_logged: bool) -> None:
        self._are_logged = are_logged

    def say(self, text: str, level: int = logging.INFO) -> None:
        """Log `text` without keeping it."""
        if self._are_logged:
            log.log(level, text)

    def add(self, *notes: str, level: int = logging.WARNING) -> None:
        for note in filter(None, notes):
            self.append(note)
            self.say(note, level)


class Made(NamedTuple):
    """What a run has learnt. `source` reads its working copy, and `result` its gathered slabs, if it has those."""

    source: Volume
    result: Volume | None = None
    resolved: Resolved | None = None
    brain_slices: tuple[int, ...] = ()


@dataclass(frozen=True)
class Work:
    inputs: Inputs
    plan: Plan
    workspace: Workspace
    executor: Executor
    progress: Progress
    notes: Notes
    watch: Watch | None = None

    @property
    def journal(self) -> Journal:
        """The journal of the steps that move voxels. It keeps nothing if those are in memory."""
        return Journal() if self.plan.in_memory else self.workspace.journal

    def _array_folder(self, name: str) -> str | None:
        return None if self.plan.in_memory else f"{self.workspace.folder}/{name}"

    def copy(self, volume: Volume, name: str, meanwhile: Callable[[], None] | None = None) -> tuple[Volume, Extent]:
        """`volume` as a working copy, and the extent of its values."""
        where = self._array_folder(name), self.plan.slab, self.journal
        reader, extent = copying.working_copy(volume.reader, *where, self.executor, self.progress, meanwhile)
        return volume.replace(reader=reader), extent

    def inspect(self, volume: Volume, extent: Extent | None = None) -> Inspection:
        return inspection(volume, self.executor, self.progress, self.plan.slab, extent)

    def describe_result(self, like: Volume, dtype: np.dtype[Any], window: tuple[float, float], seed: str) -> Result:
        job = self.inputs.job
        return Result(
            self.workspace.result,
            like,
            dtype,
            self.plan.slab,
            window,
            seed,
            compress=bool(job.output.compressed if job.compress is None else job.compress),
            data_name="".join(places.split(each)[1] for each in job.sidecars),
            channels=self.inputs.result_channels,
            is_labels=bool(job.is_label),
            name=places.split(job.target)[1],
        )

    def open_sink(self, result: Result) -> Sink:
        """What the tasks write their slabs to."""
        if self.plan.writing is Writing.DIRECT:
            return exporting.direct_sink(self.inputs.job.output, result)
        return exporting.gathering_sink(result, self._array_folder("slabs"), export_axis(self.inputs) or 0)

    def export(self, result: Result, sink: Sink) -> Volume | None:
        """Make the result whole. Returns it as a volume of the gathered slabs, if there are any."""
        exporting.finish(self.inputs.job.output, result, sink, self.executor, self.progress)
        return result.like.replace(reader=sink) if isinstance(sink, Reader) else None
