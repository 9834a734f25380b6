"""Looking at a scan's values, as tasks."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from whe_dask.formats.reader import Reader, Request, sample
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.method.resolving import Inspection
from whe_dask.method.values import sample_indices
from whe_dask.pipeline.budget import usual_slab
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.runtime import Progress, checkpoint, no_progress


def inspection(
    volume: Volume,
    executor: Executor | None = None,
    progress: Progress = no_progress,
    slab: int | None = None,
    extent: Extent | None = None,
) -> Inspection:
    """A task reads about `slab` slices. The `extent` may be known already."""
    reader, runner = volume.reader, executor or Executor.of()

    def take_sample() -> np.ndarray:
        reader = volume.reader.unresampled  # Interpolating would smear the padding that must be recognised.
        spread, *lines = sample_indices(reader.frames * reader.shape[0], *reader.shape[1:])
        frames, slices = np.divmod(spread, reader.shape[0])
        graph = Graph("Sampling", reader)
        for frame in np.unique(frames).tolist():
            own = slices[frames == frame]
            for part in np.split(own, 1 if reader.sequential or reader.grain[0] > own[-1] - own[0] else len(own)):
                graph.add(_sampled, frame, (part, *lines))
        return np.concatenate(runner.run(graph, no_progress))

    def total(function: Callable[[np.ndarray], Any]) -> Any:
        boxes = reader.boxes(reader.box_shape((slab or usual_slab(reader.shape)) * reader.shape[1] * reader.shape[2]))
        graph = Graph("Finding the range", (reader, function))
        for requests in [boxes] if reader.sequential else ([box] for box in boxes):
            graph.add(_applied, requests)
        return reduce(operator.add, runner.run(graph, progress))

    return Inspection(
        volume.name, reader.shape[1:], reader.dtype, take_sample, total, volume.claim, extent, reader.frames
    )


def _sampled(reader: Reader, frame: int, pick: tuple[np.ndarray, ...]) -> np.ndarray:
    return brightness(sample(reader, [pick], frame)[0])


def _applied(shared: tuple[Reader, Callable[[np.ndarray], Any]], requests: list[Request]) -> Any:
    checkpoint()
    return reduce(operator.add, (shared[1](brightness(values)) for values in shared[0].stream(requests)))
