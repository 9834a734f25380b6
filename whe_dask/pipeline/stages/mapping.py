"""The stages that tone-map a scan, in either mode, leaving out what the journal has."""

import math
from typing import Any

import numpy as np

from whe_dask.formats.reader import cut
from whe_dask.method.blocks import join_surveys
from whe_dask.method.layers import Layers
from whe_dask.method.tally import Outcome
from whe_dask.pipeline.budget import Plan, levels_counted_at_once
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import slabs_left
from whe_dask.pipeline.stages import tasks
from whe_dask.pipeline.stages.tasks import CoarseHistogram, Route
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.chunks import work_array


def run_mapping(route: Route, plan: Plan, executor: Executor, progress: Progress) -> Outcome:
    """Volume mode keeps its histogram beside the journal, or else in memory."""
    finished, tallies = set(route.journal.steps()), list(map(np.array, route.journal.slab_values()))
    if not route.equaliser.weighs_volume:
        tallies += executor.run(slice_graph(route, plan, finished), progress)
    for frame in range(route.source.frames if route.equaliser.weighs_volume else 0):
        if slabs := slabs_left(finished, frame, route.source.shape[0], route.slab):
            histogram = _surveyed(route, frame, plan, executor, progress)
            *_, mapped = (executor.run(graph, progress) for graph in volume_graphs(histogram, plan, slabs, finished))
            tallies += mapped
            if route.journal.folder:
                places.remove(f"{route.journal.folder}/{histogram.name}")
    return Outcome.of(tallies, route.mask.name, route.equaliser.resolved.settings)


def slice_graph(route: Route, plan: Plan, finished: set[str]) -> Graph:
    graph = Graph("Mapping", route)
    parts = range(plan.parts if plan.parts > 1 else 0)
    for frame in range(route.source.frames):
        for slices in slabs_left(finished, frame, route.source.shape[0], route.slab):
            corrections = [graph.add_step(tasks.map_levels, frame, z, p, plan.parts) for z in slices for p in parts]
            graph.add(tasks.map_slab, frame, slices, *corrections)
    return graph


def _surveyed(route: Route, frame: int, plan: Plan, executor: Executor, progress: Progress) -> CoarseHistogram:
    def surveys() -> list[Any]:
        graph = Graph("Surveying levels", route)
        for slices in cut(route.source.shape[0], route.slab):
            graph.add(tasks.survey_slab, frame, slices)
        return [join_surveys(executor.run(graph, progress)).tolist()]

    steps = Layers.of(route.equaliser, lambda: route.journal.once(f"surveys-{frame}", surveys))
    name = f"h{frame}-{plan.layer_block}-{plan.level_block}"
    chunks, folder = (plan.layer_block, _pairs_in_a_chunk(steps, plan), *steps.shape[2:]), route.journal.folder
    counts = work_array(folder and f"{folder}/{name}/c", steps.shape, chunks, np.dtype(np.float32))
    # A second array, because a convolution in place could not be repeated after an interruption.
    smoothed = work_array(f"{folder}/{name}/s", steps.shape, chunks, np.dtype(np.float32)) if folder else counts
    return CoarseHistogram(route, frame, steps, counts, smoothed, name)


def _pairs_in_a_chunk(steps: Layers, plan: Plan) -> int:
    """At most a block of levels. The chunks are about equal, so that the last one needs little padding."""
    return math.ceil(steps.shape[1] / math.ceil(steps.shape[1] / (plan.level_block // 2)))


def volume_graphs(histogram: CoarseHistogram, plan: Plan, slabs: list[range], finished: set[str]) -> list[Graph]:
    """Count per run of layers, convolve per block of levels, look up per slab."""
    counting, convolving, looking_up = (Graph(stage, histogram) for stage in ("Counting", "Convolving", "Mapping"))
    layers, pairs = histogram.steps.shape[:2]
    chunk = _pairs_in_a_chunk(histogram.steps, plan)
    at_once = levels_counted_at_once(histogram.route.equaliser, plan.level_block) // 2
    pair_blocks = cut(pairs, pairs if at_once >= pairs else at_once // chunk * chunk)
    for own in cut(layers, plan.layer_block):
        if histogram.count_step(own) not in finished:
            counting.add(tasks.count_layers, own, pair_blocks)
    for block in cut(pairs, chunk):
        if histogram.convolve_step(block) not in finished:
            convolving.add(tasks.convolve_levels, block)
    for slices in slabs:
        looking_up.add(tasks.look_up_slab, slices)
    return [counting, convolving, looking_up]
