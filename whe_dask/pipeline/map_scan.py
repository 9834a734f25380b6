"""The stages of a run that tone-maps."""

import json
import logging
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from whe_dask.config import title
from whe_dask.errors import NotHounsfieldError
from whe_dask.formats.description import Output, Result
from whe_dask.formats.reader import Reader
from whe_dask.formats.record import mapping_record
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.equaliser import load_kernels
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Inspection, Resolved, resolve
from whe_dask.method.tally import Outcome, found_a_brain, slices_in_words
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.masks import mask_digest
from whe_dask.pipeline.plan import Reading, equaliser_for
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.pipeline.stages.mapping import run_mapping, run_streamed
from whe_dask.pipeline.stages.streaming import SampledSlabs
from whe_dask.pipeline.work import VALUES_STEP, Made, Work
from whe_dask.settings import Settings

# The journal's step that says what the finished slabs were mapped with.
_EFFECT_STEP = "effect"


def map_scan(work: Work, settings: Settings) -> Made:
    """Write the result into the work folder."""
    scan, plan = work.inputs.source, work.plan
    mask = work.inputs.mask.through(lambda each: (work.copy(each, "mask")[0] if plan.copies_mask else each).reader)
    if plan.reading is Reading.STREAM:
        return _map_stream(work, settings, mask)
    source, extent, resolved = scan, None, None
    if scan.resampled:  # Interpolating needs the range and the padding.
        resolved = _resolve(work, settings, work.inspect(scan))
        source = scan.replace(reader=scan.reader.limited(*resolved.limits))
    if plan.reading is Reading.COPY:
        source, extent = work.copy(source, "source", partial(load_kernels, settings))
    resolved = resolved or _resolve(work, settings, work.inspect(source, extent))
    context, result = _prepare(work, settings, source, mask, resolved)
    outcome = run_mapping(context, plan, work.executor, work.progress)
    return _finish(work, scan if scan.resampled else source, context, result, resolved, outcome)


def _map_stream(work: Work, settings: Settings, mask: Mask[Reader]) -> Made:
    """Map while unpacking, with the units that the first slab suggests. If the whole scan disagrees, map it again."""
    scan, resolved = work.inputs.source, None
    with closing(SampledSlabs(scan.reader, work.plan.slab)) as slabs:
        if len(slabs.requests) == 1:  # Then there is nothing to guess.
            resolved = _resolve(work, settings, replace(work.inspect(scan), take_sample=slabs.sample))
        if guess := resolved or _guess(work, settings, slabs.first):
            context, result = _prepare(work, settings, scan, mask, guess)
            outcome = run_streamed(context, slabs, work.executor, work.progress)
            resolved = resolved or _resolve(work, settings, replace(work.inspect(scan), take_sample=slabs.sample))
            if resolved is guess or resolved.effect == guess.effect:
                return _finish(work, scan, context, result, resolved, outcome)
            work.notes.say("The first slices were unlike the rest, so the scan is mapped again.")
    resolved = resolved or _resolve(work, settings, work.inspect(scan))
    context, result = _prepare(work, settings, scan, mask, resolved)
    with closing(SampledSlabs(scan.reader, work.plan.slab)) as slabs:
        outcome = run_streamed(context, slabs, work.executor, work.progress)
    return _finish(work, scan, context, result, resolved, outcome)


def _guess(work: Work, settings: Settings, first_slab: np.ndarray) -> Resolved | None:
    """The range and all defaults, by the first slab. None if that is no CT, or if an interrupted run knew better."""
    if not work.journal.entry(VALUES_STEP):
        with suppress(NotHounsfieldError):
            values = Inspection.of_array(brightness(first_slab), claim=work.inputs.source.claim)
            return resolve(settings, values, work.inputs.mask)
    return None


def _resolve(work: Work, settings: Settings, values: Inspection) -> Resolved:
    """The range and all defaults, as an interrupted run found them or as `values` say now. The user is told."""
    if entry := work.journal.entry(VALUES_STEP):
        resolved = Resolved.from_dict(entry["value"])
    else:
        resolved = resolve(settings, values, work.inputs.mask)
        work.journal.mark(VALUES_STEP, resolved.as_dict())
    (lo, hi), meaning = resolved.value_range, f" The values are {resolved.meaning}." if resolved.meaning else ""
    work.notes.say(f"Range: {lo:g} to {hi:g}, in {resolved.levels} levels.{meaning}")
    work.notes.add(*resolved.notes)
    hint_at_presets(settings, resolved.meaning)
    return resolved


def _prepare(
    work: Work, settings: Settings, source: Volume, mask: Mask[Reader], resolved: Resolved
) -> tuple[TaskContext, Result]:
    """What the tasks share, and the result that they write. Slabs that were mapped by a wrong guess are forgotten."""
    inputs, journal, dtype = work.inputs, work.journal, work.inputs.result_dtype
    if journal.folder and (journal.entry(_EFFECT_STEP) or {}).get("value") != resolved.effect:
        journal.forget_slabs()
        journal.mark(_EFFECT_STEP, resolved.effect)
    record, is_dicom = mapping_record(resolved.settings.as_dict(), mask.name), inputs.job.output.keeps_slices
    seed = json.dumps([record, [mask_digest(each) for each in mask.inputs if is_dicom]])
    like = inputs.source.replace(record=record, inverted=False, hounsfield=False)
    result = work.describe_result(like, dtype, (0, 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)), seed)
    if is_dicom:  # Only that shows a title, and finding it reads every preset.
        result = replace(result, title=title(settings, mask.name))
    equaliser = equaliser_for(inputs, resolved)
    sink = work.open_sink(result)
    return TaskContext(source.reader, mask, equaliser, sink, work.plan.slab, journal, work.watch), result


def _finish(
    work: Work, source: Volume, context: TaskContext, result: Result, resolved: Resolved, outcome: Outcome
) -> Made:
    inputs = work.inputs
    work.notes.add(_note_on_brain(inputs.source, inputs.job.output, outcome.guessed_slices), level=logging.INFO)
    work.notes.add(*outcome.cautions)
    return Made(source, work.export(result, context.sink), resolved, outcome.brain_slices)


def _note_on_brain(scan: Volume, output: Output, slices: tuple[int, ...]) -> str:
    """With the slices as the viewers count them, as the report does, and as a folder of slices names them."""
    on_screen, more = sorted(map(scan.number_on_screen, slices)), ""
    if on_screen != list(slices):
        more += f" In the file's order, as --json has them, that is {slices_in_words(slices)}."
    if slices and output.slice_files:
        names = sorted(
            name for name, frame, z in output.slice_files(scan) if frame == 0 and z in (slices[0], slices[-1])
        )
        more += f" In the result, see {' to '.join(names)}."
    return found_a_brain(on_screen, f"as `whe view` and the preview count them, {scan.counted_on_screen()}", more)
