"""A run that tone-maps."""

import dataclasses
import json
import logging
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.config import title
from whe_dask.formats.record import new_record
from whe_dask.formats.volume import Volume
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Resolved, provisional, resolve
from whe_dask.method.tally import found_a_brain
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.masks import mask_digest
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.workspace import Workspace
from whe_dask.pipeline.runs.base import VALUES, Run, at_hand
from whe_dask.pipeline.stages import exporting
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.settings import Settings

if TYPE_CHECKING:  # A conversion needs no numba.
    from whe_dask.method.equaliser import Equaliser


class MappingRun(Run):
    @property
    def settings(self) -> Settings:
        assert self.job.settings
        return self.job.settings

    def _planned_equaliser(self) -> "Equaliser":
        return self._equaliser(provisional(self.settings, self.volume.reader.shape[1:], self.volume.dtype))

    def _equaliser(self, resolved: Resolved) -> "Equaliser":
        from whe_dask.method.equaliser import Equaliser

        return Equaliser.of(resolved, self.volume.reader.shape, self.volume.spacing, self.volume.inverted)

    def rehearse(self) -> Report:
        """The values are judged as in the run itself. The range is told only if the sample is enough for that."""
        with suppress(_NeedsPass):
            scan = dataclasses.replace(inspection(self.volume), total=_no_pass)
            self.resolved = resolve(self.settings, scan, self.mask)
            self._note(*self.resolved.notes)
            hint_at_presets(self.settings, self.resolved.meaning)
        return super().rehearse()

    def _resolve(self, volume: Volume, extent: Extent | None, workspace: Workspace) -> Resolved:
        scan = inspection(volume, self.executor, self.progress, self.plan.slab, extent)
        kept = workspace.journal.once(VALUES, lambda: resolve(self.settings, scan, self.mask).as_dict())
        self.resolved = resolved = Resolved.from_dict(kept)
        found = f" The values are {resolved.meaning}." if resolved.meaning else ""
        lo, hi = resolved.value_range
        self.say(logging.INFO, f"Range: {lo:g} to {hi:g}, in {resolved.levels} levels.{found}")
        self._note(*resolved.notes)
        hint_at_presets(self.settings, resolved.meaning)
        return resolved

    def _make(self, workspace: Workspace) -> tuple[Volume, Volume | None]:
        from whe_dask.method.equaliser import load_kernels
        from whe_dask.pipeline.stages.mapping import run_mapping
        from whe_dask.pipeline.stages.tasks import Route

        source, resolved = self.volume, None
        if source.resampled:  # Interpolating needs the range and the padding.
            resolved = self._resolve(source, None, workspace)
            source = source.replace(reader=source.reader.limited(*resolved.limits))
        # Unpacking keeps one core busy; meanwhile another can load pyFFTW and the kernels.
        with self.executor.meanwhile(partial(load_kernels, self.settings) if source.reader.sequential else None):
            source, extent = self._readable(source, "source", workspace)
            resolved = resolved or self._resolve(source, extent, workspace)
        mask = self.mask.through(lambda volume: self._readable(volume, "mask", workspace)[0].reader)
        record = new_record(self.volume, resolved.settings.as_dict(), mask.name)
        seed = json.dumps([record, [mask_digest(each) for each in mask.inputs if self.job.output.keeps_slices]])
        window = (0, 1 if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max))
        like = self.volume.replace(record=record, inverted=False, hounsfield=False)
        result = self._result(like, self.dtype, window, seed, workspace)
        if self.job.output.keeps_slices:  # Only DICOM shows a title, and finding it reads every preset.
            result = dataclasses.replace(result, title=title(self.settings, mask.name))
        sink = exporting.open_sink(self.job.output, result, self.executor, self.is_held)
        route = Route(source.reader, mask, self._equaliser(resolved), sink, self.plan.slab, self._journal(workspace))
        outcome = run_mapping(route, self.plan, self.executor, self.progress)
        self.brain_slices = outcome.brain_slices
        guessed = map(self.volume.number_on_screen, outcome.guessed_slices)
        self._note(found_a_brain(guessed, "as `whe view` and the preview count them"), level=logging.INFO)
        self._note(*outcome.cautions)
        exporting.finish(self.job.output, result, sink, self.executor, self.progress)
        return self.volume if self.volume.resampled else source, at_hand(like, sink)


class _NeedsPass(Exception):
    """A dry run reads no more than the sample."""


def _no_pass(function: Any) -> None:
    raise _NeedsPass
