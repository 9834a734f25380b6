"""The stages that tone-map a job, in either mode, leaving out what its journal has."""

import math

import numpy as np

from whe_dask.formats import places
from whe_dask.formats.reader import cut
from whe_dask.method.layers import Layers, join_surveys
from whe_dask.pipeline import tasks
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.graph import Graph
from whe_dask.pipeline.journal import slabs_left
from whe_dask.pipeline.plan import Plan, levels_counted_at_once
from whe_dask.pipeline.tasks import Job, VolumeJob
from whe_dask.runtime import Progress


def run_mapping(job: Job, plan: Plan, executor: Executor, progress: Progress, scratch: str | None) -> None:
    """Volume mode keeps its coarse histogram in Zarr stores under `scratch`, or without one in memory."""
    finished = job.journal.finished()
    if len(job.equaliser.grid.cells) == 2:
        executor.run(slice_graph(job, plan, finished), progress)
        return
    for frame in range(job.source.frames):
        if slabs := slabs_left(finished, frame, job.source.shape[0], job.slab):
            volume = _surveyed(job, frame, plan, executor, progress, scratch)
            for graph in volume_graphs(volume, plan, slabs, finished):
                executor.run(graph, progress)
            if scratch:
                places.remove(f"{scratch}/{volume.name}")


def slice_graph(job: Job, plan: Plan, finished: set[str]) -> Graph:
    graph = Graph("Mapping", job)
    parts = range(plan.parts if plan.parts > 1 else 0)
    for frame in range(job.source.frames):
        for slices in slabs_left(finished, frame, job.source.shape[0], job.slab):
            partials = [graph.add_step(tasks.map_levels, frame, z, p, plan.parts) for z in slices for p in parts]
            graph.add(tasks.map_slab, frame, slices, *partials)
    return graph


def _surveyed(
    job: Job, frame: int, plan: Plan, executor: Executor, progress: Progress, scratch: str | None
) -> VolumeJob:
    def survey() -> list[list[float]]:
        graph = Graph("Surveying levels", job)
        for slices in cut(job.source.shape[0], job.slab):
            graph.add(tasks.survey_slab, frame, slices)
        return list(join_surveys(executor.run(graph, progress)).tolist())

    steps = Layers.of(job.equaliser, np.array(job.journal.once(f"survey-{frame}", survey)))
    name = f"histogram-{frame}-{plan.layer_block}-{plan.level_block}"
    if scratch is None:
        shared = np.empty(steps.shape, np.float32)
        return VolumeJob(job, frame, steps, shared, shared, name)

    from whe_dask.formats.stores import StoredArray

    # Two stores, because a convolution in place could not be repeated after an interruption.
    chunks = (plan.layer_block, min(plan.level_block // 2, steps.shape[1]), *steps.shape[2:])
    counts, histograms = (
        StoredArray.create(f"{scratch}/{name}/{part}.zarr", steps.shape, chunks, np.float32)
        for part in ("counts", "smoothed")
    )
    return VolumeJob(job, frame, steps, counts, histograms, name)


def volume_graphs(volume: VolumeJob, plan: Plan, slabs: list[range], finished: set[str]) -> list[Graph]:
    """Count per slab of layers, convolve per block of levels, look up per slab."""
    counting, convolving, looking_up = (Graph(stage, volume) for stage in ("Counting", "Convolving", "Mapping"))
    layers, pairs = volume.steps.shape[:2]
    pair_blocks = cut(pairs, math.ceil(levels_counted_at_once(volume.job.equaliser, plan.level_block) / 2))
    for block in cut(layers, plan.layer_block):
        if volume.count_step(block) not in finished:
            counting.add(tasks.count_layers, block, pair_blocks)
    for block in cut(pairs, plan.level_block // 2):
        if volume.convolve_step(block) not in finished:
            convolving.add(tasks.convolve_levels, block)
    for slices in slabs:
        looking_up.add(tasks.look_up_slab, slices)
    return [counting, convolving, looking_up]
