"""The stages of volume mode: survey the levels, count them into a coarse histogram, convolve that, and look up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.formats.reader import cut
from whe_dask.method.layers import Layers, slices_in
from whe_dask.pipeline.budget import Budget, levels_counted_at_once
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.storage.chunks import WorkArray, work_array
from whe_dask.storage.places import Checksums


@dataclass(frozen=True)
class Histogram:
    """The coarse histogram of one frame, as `counts` and `smoothed`. `name` is its folder, and begins its steps."""

    context: TaskContext
    frame: int
    steps: Layers
    counts: WorkArray
    smoothed: WorkArray
    name: str


def survey_graph(context: TaskContext, frame: int) -> Graph:
    """Each task gives the levels that occur in one slab."""
    graph = Graph("Surveying levels", context)
    for slices in cut(context.source.shape[0], context.slab):
        graph.add(survey_slab, frame, slices)
    return graph


def histogram_graphs(
    context: TaskContext, frame: int, steps: Layers, budget: Budget, slabs: list[range]
) -> list[Graph]:
    """The graphs that count, convolve and look up, to be run in turn. The last gives the statistics of the `slabs`."""
    (layers, pairs), folder, name = steps.shape[:2], context.journal.folder, histogram_name(frame)
    # The chunks are about equal, so that the last one needs little padding.
    chunk = math.ceil(pairs / math.ceil(pairs / (budget.level_block // 2)))
    layout = steps.shape, (budget.layer_block, chunk, *steps.shape[2:]), np.dtype(np.float32)
    counts = work_array(folder and f"{folder}/{name}/c", *layout)
    # A second array, because a convolution in place could not be repeated after an interruption.
    smoothed = work_array(f"{folder}/{name}/s", *layout) if folder else counts
    histogram, finished = Histogram(context, frame, steps, counts, smoothed, name), set(context.journal.steps())
    counting, convolving, looking_up = (Graph(stage, histogram) for stage in ("Counting", "Convolving", "Mapping"))
    at_once = levels_counted_at_once(context.equaliser, budget.level_block) // 2
    pair_blocks = cut(pairs, pairs if at_once >= pairs else at_once // chunk * chunk)
    for own in cut(layers, budget.layer_block):
        if (step := f"{name}-c{own.start}") not in finished:
            counting.add(count_layers, step, own, pair_blocks)
    for block in cut(pairs, chunk):
        if (step := f"{name}-s{block.start}") not in finished:
            convolving.add(convolve_levels, step, block)
    for slices in slabs:
        looking_up.add(look_up_slab, slices)
    return [counting, convolving, looking_up]


def histogram_name(frame: int) -> str:
    return f"h{frame}"


def survey_slab(context: TaskContext, frame: int, slices: range) -> Any:
    return context.read(frame, slices).survey()


def count_layers(histogram: Histogram, step: str, layers: range, pair_blocks: list[range]) -> None:
    context, written = histogram.context, Checksums()
    slices = slices_in(context.equaliser, layers)
    # Cut where slabs end, so that no chunk of the source is decoded twice.
    starts = range(slices.start // context.slab * context.slab, slices.stop, context.slab)
    pieces = [range(max(start, slices.start), min(start + context.slab, slices.stop)) for start in starts]
    for pairs in pair_blocks:
        levelled = (each for piece in pieces for each in context.read(histogram.frame, piece))
        where = (slice(layers.start, layers.stop), slice(pairs.start, pairs.stop))
        written |= histogram.counts.write(where, histogram.steps.count(layers, pairs, levelled))
    context.journal.mark(step, None, written)


def convolve_levels(histogram: Histogram, step: str, pairs: range) -> None:
    where = (slice(None), slice(pairs.start, pairs.stop))
    written = histogram.smoothed.write(where, histogram.steps.convolve(_copy(histogram.counts, where)))
    histogram.context.journal.mark(step, None, written)


def look_up_slab(histogram: Histogram, slices: range) -> np.ndarray:
    slab = histogram.context.read(histogram.frame, slices)
    result = slab.looked_up(histogram.steps, slices.start, lambda *where: _copy(histogram.smoothed, where))
    return histogram.context.write(histogram.frame, slices, slab, result)


def _copy(array: WorkArray, where: tuple[slice, ...]) -> np.ndarray:
    """Values that may be changed in place."""
    return np.require(array[where], requirements="O")
