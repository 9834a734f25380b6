"""The stage that tone-maps a scan, leaving out what the journal has."""

from functools import partial
from typing import Any

import numpy as np

from whe_dask.formats.reader import Request
from whe_dask.method.blocks import join_surveys
from whe_dask.method.layers import Layers
from whe_dask.method.tally import Outcome
from whe_dask.pipeline.budget import Budget
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import slab_step, slabs_left
from whe_dask.pipeline.stages import volume_mode
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.pipeline.stages.streaming import SampledSlabs, stream_graph
from whe_dask.runtime import Progress
from whe_dask.storage import places


def run_mapping(context: TaskContext, budget: Budget, executor: Executor, progress: Progress) -> Outcome:
    """Map all slabs, in either mode. Returns what their statistics say of the picture."""
    journal, source = context.journal, context.source
    finished, statistics = set(journal.steps()), list(map(np.array, journal.slab_values()))

    def surveys(frame: int) -> list[Any]:
        return [join_surveys(executor.run(volume_mode.survey_graph(context, frame), progress)).tolist()]

    if not context.equaliser.weighs_volume:
        statistics += executor.run(slice_graph(context, budget.parts, finished), progress)
    for frame in range(source.frames) if context.equaliser.weighs_volume else ():
        if slabs := slabs_left(finished, frame, source.shape[0], context.slab):
            steps = Layers.of(context.equaliser, partial(journal.once, f"surveys-{frame}", partial(surveys, frame)))
            graphs = volume_mode.histogram_graphs(context, frame, steps, budget, slabs)
            statistics += [executor.run(graph, progress) for graph in graphs][-1]
            if journal.folder:
                places.remove(f"{journal.folder}/{volume_mode.histogram_name(frame)}")
    return context.outcome(statistics)


def slice_graph(context: TaskContext, parts: int, finished: set[str]) -> Graph:
    """A task for each slab, which gives its statistics. With several `parts`, others convolve its levels first."""
    graph, shares = Graph("Mapping", context), range(parts if parts > 1 else 0)
    for frame in range(context.source.frames):
        for slices in slabs_left(finished, frame, context.source.shape[0], context.slab):
            corrections = [graph.add_step(convolve_part, frame, z, part, parts) for z in slices for part in shares]
            graph.add(map_slab, frame, slices, None, *corrections)
    return graph


def run_streamed(context: TaskContext, slabs: SampledSlabs, executor: Executor, progress: Progress) -> Outcome:
    """Like `run_mapping` in slice mode, but each slab is mapped as soon as it is unpacked."""
    graph = stream_graph("Mapping", context, map_unpacked, slabs, executor.threads)
    return context.outcome(executor.run(graph, progress))


def map_unpacked(context: TaskContext, request: Request, values: np.ndarray) -> np.ndarray:
    """Like `map_slab`, unless an interrupted run has finished that slab."""
    frame, box = request
    entry = context.journal.entry(slab_step(frame, slices := range(box[0].start, box[0].start + len(values))))
    return np.array(entry["value"]) if entry else map_slab(context, frame, slices, values)


def map_slab(
    context: TaskContext, frame: int, slices: range, values: np.ndarray | None, *corrections: np.ndarray
) -> np.ndarray:
    """Map and write a slab, whose `values` may have been read already. Returns its statistics."""
    context.cache.slices.clear()  # The plan has room for one task in each thread.
    slab = context.read(frame, slices, values)
    result = slab.finished(corrections) if corrections else slab.mapped(context.buffer(frame, slices))
    return context.write(frame, slices, slab, result)


def convolve_part(context: TaskContext, frame: int, z: int, part: int, parts: int) -> np.ndarray:
    """What one of `parts` shares of the levels adds to the greys of slice `z`."""
    cached = context.cache.slices
    if (frame, z) not in cached:
        cached.clear()
        cached[frame, z] = context.read(frame, range(z, z + 1)).levelled(0)
    return context.equaliser.blockwise.correction(cached[frame, z], part, parts).copy()
