"""Where tasks write their slabs, and what then makes those a result."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.formats.description import Output, Result, Sink
from whe_dask.formats.raw import file_dtype
from whe_dask.formats.reader import Box, Reader, WorkReader, cut
from whe_dask.pipeline.budget import export_chunks
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.runtime import Progress, checkpoint
from whe_dask.storage.places import Checksums
from whe_dask.storage.regions import write_region

_PIECES_PER_THREAD = 2


@dataclass(frozen=True)
class _InPlace:
    """The target's own file, whose voxels of `dtype` and `shape` (frames first) begin at `offset`."""

    place: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def write(self, frame: int, box: Box, values: np.ndarray) -> Checksums:
        start = self._size(frame * self.shape[1] + box[0].start)
        return write_region(self.place, start, np.ascontiguousarray(values, self.dtype).ravel())

    def finish(self, head: bytes) -> None:
        write_region(self.place, 0, head)
        os.truncate(Path(self.place), self._size(self.shape[0] * self.shape[1]))

    def _size(self, slices: int) -> int:
        return self.offset + slices * math.prod(self.shape[2:]) * self.dtype.itemsize


def direct_sink(output: Output, result: Result) -> Sink:
    """The result's own folder, or its file of plain voxels."""
    if output.sink:
        return output.sink(result)
    assert output.head
    Path(result.place).touch()
    shape = (result.like.reader.frames, *result.like.reader.shape, *result.channels)
    return _InPlace(result.place, len(output.head(result)), shape, file_dtype(result.dtype))


def gathering_sink(result: Result, folder: str | None, axis: int) -> Sink:
    """A work array in `folder`, or else in memory, that can be read along `axis`."""
    like = result.like.reader
    return WorkReader(folder, like, result.channels, result.dtype, export_chunks(like.shape, result.slab, axis))


def finish(output: Output, result: Result, sink: Sink, executor: Executor, progress: Progress) -> None:
    """Make a whole result of the slabs in `sink`."""

    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """A format's writer takes the encoded pieces in order. So they are made a few at a time, by a graph each."""
        items = list(items)
        for group in cut(len(items), _PIECES_PER_THREAD * executor.threads):
            checkpoint()
            graph = Graph("Writing", function, is_local=True)
            for number in group:
                graph.add(encode, items[number])
            yield from executor.run(graph)
            progress("Writing", group.stop, len(items))

    if isinstance(sink, Reader):
        result = replace(result, like=result.like.replace(reader=sink))
    if isinstance(sink, _InPlace) and output.head:
        sink.finish(output.head(result))
    elif output.finish:
        output.finish(result, mapper)


def encode(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)
