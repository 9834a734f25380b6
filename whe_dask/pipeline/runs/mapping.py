"""A run that tone-maps."""

import dataclasses
import json
import logging
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.config import title
from whe_dask.errors import NotHounsfieldError
from whe_dask.formats.description import Result
from whe_dask.formats.reader import Reader
from whe_dask.formats.record import new_record
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.masks import Mask
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Inspection, Resolved, provisional, resolve
from whe_dask.method.tally import Outcome, found_a_brain
from whe_dask.pipeline.budget import comes_in_slabs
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
    from whe_dask.pipeline.stages.context import TaskContext

# The journal's step that says what the finished slabs were mapped with.
_EFFECT = "effect"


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

    def _inspection(self, volume: Volume, extent: Extent | None = None) -> Inspection:
        return inspection(volume, self.executor, self.progress, self.plan.slab, extent)

    def _resolve(self, scan: Inspection, workspace: Workspace) -> Resolved:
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

        mask = self.mask.through(lambda volume: self._readable(volume, "mask", workspace)[0].reader)
        if self._may_stream(workspace) and (streamed := self._make_while_unpacking(mask, workspace)):
            return streamed
        source, resolved = self.volume, self.resolved
        if source.resampled:  # Interpolating needs the range and the padding.
            resolved = self._resolve(self._inspection(source), workspace)
            source = source.replace(reader=source.reader.limited(*resolved.limits))
        source, extent = self._readable(source, "source", workspace, partial(load_kernels, self.settings))
        resolved = resolved or self._resolve(self._inspection(source, extent), workspace)
        context, result = self._route(source, mask, resolved, workspace)
        made = self._finish(context, result, run_mapping(context, self.plan, self.executor, self.progress))
        return self.volume if self.volume.resampled else source, made

    def _may_stream(self, workspace: Workspace) -> bool:
        """Only a fresh run does, and only if nothing needs the whole scan first, or a second time."""
        is_one_pass = self.settings.fixed_range and self.settings.mode == "slice" and self.plan.parts == 1
        is_read_again = self.job.afterwards or self.volume.resampled or not self.executor.is_local
        is_fresh = not (workspace.journal.entry(_EFFECT) or workspace.journal.entry(VALUES))
        return bool(
            is_one_pass and not is_read_again and is_fresh and comes_in_slabs(self.volume.reader, self.plan.slab)
        )

    def _make_while_unpacking(self, mask: Mask[Reader], workspace: Workspace) -> tuple[Volume, Volume | None] | None:
        """By what the first slab says of the values. None if that is no answer, or if the whole scan says otherwise."""
        from whe_dask.pipeline.stages.mapping import run_streamed
        from whe_dask.pipeline.stages.streaming import SampledSlabs

        unpacking = SampledSlabs(self.volume.reader, self.plan.slab)
        try:
            guess = resolve(
                self.settings, Inspection.of_array(brightness(unpacking.first), claim=self.volume.claim), mask
            )
        except NotHounsfieldError:
            return None
        context, result = self._route(self.volume, mask, guess, workspace)
        outcome = run_streamed(context, unpacking, self.executor, self.progress)
        scan = dataclasses.replace(self._inspection(self.volume), take_sample=unpacking.sample)
        if self._resolve(scan, workspace).effect != guess.effect:
            self.say(logging.INFO, "The first slices were unlike the rest, so the scan is mapped again.")
            return None
        return self.volume, self._finish(context, result, outcome)

    def _route(
        self, source: Volume, mask: Mask[Reader], resolved: Resolved, workspace: Workspace
    ) -> tuple["TaskContext", Result]:
        from whe_dask.pipeline.stages.context import TaskContext

        journal = self._journal(workspace)
        if self.volume.reader.sequential and (journal.entry(_EFFECT) or {}).get("value") != resolved.effect:
            journal.forget_slabs()  # They may have been mapped by a wrong guess.
            journal.mark(_EFFECT, resolved.effect)
        record = new_record(self.volume, resolved.settings.as_dict(), mask.name)
        seed = json.dumps([record, [mask_digest(each) for each in mask.inputs if self.job.output.keeps_slices]])
        window = (0, 1 if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max))
        like = self.volume.replace(record=record, inverted=False, hounsfield=False)
        result = self._result(like, self.dtype, window, seed, workspace)
        if self.job.output.keeps_slices:  # Only DICOM shows a title, and finding it reads every preset.
            result = dataclasses.replace(result, title=title(self.settings, mask.name))
        sink = exporting.open_sink(self.job.output, result, self.executor, self.is_held)
        return TaskContext(source.reader, mask, self._equaliser(resolved), sink, self.plan.slab, journal), result

    def _finish(self, context: "TaskContext", result: Result, outcome: Outcome) -> Volume | None:
        self.brain_slices = outcome.brain_slices
        guessed = map(self.volume.number_on_screen, outcome.guessed_slices)
        self._note(found_a_brain(guessed, "as `whe view` and the preview count them"), level=logging.INFO)
        self._note(*outcome.cautions)
        exporting.finish(self.job.output, result, context.sink, self.executor, self.progress)
        return at_hand(result.like, context.sink)


class _NeedsPass(Exception):
    """A dry run reads no more than the sample."""


def _no_pass(function: Any) -> None:
    raise _NeedsPass
