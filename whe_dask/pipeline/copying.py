"""The stages that move or measure voxels without mapping them."""

import dataclasses
from typing import Any

import numpy as np

from whe_dask.formats.reader import Reader, Request, cut
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.graph import Graph
from whe_dask.pipeline.journal import Journal, slab_step, slabs_left
from whe_dask.pipeline.plan import staging_box
from whe_dask.runtime import Progress, checkpoint


def stage(
    reader: Reader, place: str, slab: int, journal: Journal, executor: Executor, progress: Progress
) -> tuple[Reader, Extent]:
    """Copy `reader` once, in the order that suits it, to a working store that can be read slab by slab."""
    from whe_dask.formats.stores import ZarrReader

    box = staging_box(reader, slab)
    # A box must end where a chunk does, or two tasks would write to one chunk.
    depth = slab if box[0] == reader.shape[0] else max(n for n in range(1, slab + 1) if box[0] % n == 0)
    store = ZarrReader.create(place, reader, reader.dtype, (min(depth, reader.shape[0]), *box[1:]))
    requests = reader.boxes(box)

    def copy() -> list[Extent]:
        if not reader.sequential:
            graph = Graph("Rechunking", (reader, store))
            for request in requests:
                graph.add(_stage_box, request)
            return executor.run(graph, progress)
        extents: list[Extent] = []
        progress("Unpacking", 0, len(requests))
        pieces = zip(requests, reader.stream(requests), strict=True)
        for extent in executor.in_order(lambda piece: _keep(store, *piece), pieces):
            extents.append(extent)
            progress("Unpacking", len(extents), len(requests))
        return extents

    return store, _joined(journal, place.rpartition("/")[2], copy)


def measure(reader: Reader, slab: int, journal: Journal, executor: Executor, progress: Progress) -> Extent:
    graph = Graph("Finding the range", reader)
    for frame in range(reader.frames):
        for slices in cut(reader.shape[0], slab):
            graph.add(_measure_slab, frame, slices)
    return _joined(journal, "extent", lambda: executor.run(graph, progress))


def copy_slabs(
    reader: Reader, sink: Any, dtype: np.dtype[Any], slab: int, journal: Journal, executor: Executor, progress: Progress
) -> None:
    graph, finished = Graph("Converting", (reader, sink, dtype, journal)), journal.finished()
    for frame in range(reader.frames):
        for slices in slabs_left(finished, frame, reader.shape[0], slab):
            graph.add(_copy_slab, frame, slices)
    executor.run(graph, progress)


def _joined(journal: Journal, step: str, compute: Any) -> Extent:
    return Extent(*journal.once(step, lambda: dataclasses.astuple(sum(compute(), Extent()))))


def _keep(store: Any, request: Request, values: np.ndarray) -> Extent:
    checkpoint()
    store.write(*request, values)
    return Extent.of(brightness(values))


def _stage_box(ends: tuple[Reader, Any], request: Request) -> Extent:
    return _keep(ends[1], request, ends[0].read(*request))


def _measure_slab(reader: Reader, frame: int, slices: range) -> Extent:
    checkpoint()
    return Extent.of(brightness(reader.slab(frame, slices)))


def _copy_slab(shared: tuple[Reader, Any, np.dtype[Any], Journal], frame: int, slices: range) -> None:
    reader, sink, dtype, journal = shared
    checkpoint()
    sink.write(frame, reader.slab_box(slices), reader.slab(frame, slices).astype(dtype, copy=False))
    journal.mark(slab_step(frame, slices))
