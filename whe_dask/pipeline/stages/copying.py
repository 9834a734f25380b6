"""The stages that move voxels without mapping them."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import astuple
from typing import Any

import numpy as np

from whe_dask.formats.description import Sink
from whe_dask.formats.reader import Reader, Request, Watch, WorkReader
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.pipeline.budget import copy_box
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import Journal, slab_step, slabs_left
from whe_dask.pipeline.stages.streaming import Stream, stream_graph
from whe_dask.runtime import Progress, checkpoint
from whe_dask.storage.places import Checksums


def working_copy(
    reader: Reader,
    folder: str | None,
    slab: int,
    journal: Journal,
    executor: Executor,
    progress: Progress,
    meanwhile: Callable[[], None] | None = None,
) -> tuple[Reader, Extent]:
    """A copy of `reader` that can be read slab by slab, in `folder` or else in memory; and the extent of its values.

    Unpacking keeps one core busy, so another can run the task `meanwhile`.
    """
    box, step = copy_box(reader, slab), (folder or "").rpartition("/")[2]
    # A box must end where a chunk does, or two tasks would write to one chunk.
    depth = slab if box[0] == reader.shape[0] else max(n for n in range(1, slab + 1) if box[0] % n == 0)
    copy = WorkReader(folder, reader, reader.channels, reader.dtype, (min(depth, reader.shape[0]), *box[1:]))
    if entry := journal.entry(step):
        return copy, Extent(*entry["value"])
    with closing(Stream(reader, box)) as stream:
        if reader.sequential:
            graph = stream_graph("Unpacking", copy, store_box, stream, executor.threads)
            if meanwhile and executor.threads > 1:
                graph.wanted.append(graph.add_step(prepare, meanwhile, is_counted=False).number)
        else:
            graph = Graph("Rechunking", (reader, copy))
            for request in stream.requests:
                graph.add(copy_over, request)
        pieces = executor.run(graph, progress)[: len(stream.requests)]
    extent = sum((extent for extent, _ in pieces), Extent())
    journal.mark(step, astuple(extent), {file: own for _, written in pieces for file, own in written.items()})
    return copy, extent


def prepare(_: WorkReader, function: Callable[[], None]) -> None:
    function()


def store_box(copy: WorkReader, request: Request, values: np.ndarray) -> tuple[Extent, Checksums]:
    checkpoint()
    return Extent.of(brightness(values)), copy.write(*request, values)


def copy_over(ends: tuple[Reader, WorkReader], request: Request) -> tuple[Extent, Checksums]:
    return store_box(ends[1], request, ends[0].read(*request))


def convert_graph(
    reader: Reader, sink: Sink, dtype: np.dtype[Any], slab: int, journal: Journal, watch: Watch | None
) -> Graph:
    """A task for each slab that the journal lacks, which writes it as `dtype` and gives the extent of its values."""
    graph, finished = Graph("Converting", (reader, sink, dtype, journal, watch)), set(journal.steps())
    for frame in range(reader.frames):
        for slices in slabs_left(finished, frame, reader.shape[0], slab):
            graph.add(convert_slab, frame, slices)
    return graph


def convert_slab(
    shared: tuple[Reader, Sink, np.dtype[Any], Journal, Watch | None], frame: int, slices: range
) -> Extent:
    reader, sink, dtype, journal, watch = shared
    checkpoint()
    values = reader.slab(frame, slices)
    if watch:
        watch(frame, slices, values)
    extent = Extent.of(brightness(values))
    written = sink.write(frame, reader.slab_box(slices), values.astype(dtype, copy=False))
    journal.mark(slab_step(frame, slices), [dtype.name, astuple(extent)], written)
    return extent
