"""Graphs over a source that can only be read forwards, such as a gzip file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from whe_dask.formats.reader import Reader
from whe_dask.method.colour import brightness
from whe_dask.method.values import sample_indices
from whe_dask.pipeline.execution.graph import Graph, Step


class Stream:
    """One pass over `reader`, in boxes of a `shape`. Close it, or Windows cannot remove the file."""

    def __init__(self, reader: Reader, shape: tuple[int, ...]) -> None:
        self.requests = reader.boxes(shape)
        self._boxes = reader.stream(self.requests)

    def read(self, number: int) -> np.ndarray:
        """The values of a request. Each is read once, in order."""
        values = next(self._boxes)
        if number == len(self.requests) - 1:  # The checksum is at the very end.
            next(self._boxes, None)
        return values

    def close(self) -> None:
        self._boxes = iter(())


class SampledSlabs(Stream):
    """A stream of slabs, of which the `first` is read at once. The scan's usual sample is taken on the way."""

    def __init__(self, reader: Reader, slab: int) -> None:
        super().__init__(reader, (slab, *reader.shape[1:]))
        self._spread, *self._lines = sample_indices(reader.frames * reader.shape[0], *reader.shape[1:])
        self._slices, self._sampled = reader.shape[0], dict[int, np.ndarray]()
        self.first = self._sampled_slab(0)

    def read(self, number: int) -> np.ndarray:
        return self._sampled_slab(number) if number else self.first

    def _sampled_slab(self, number: int) -> np.ndarray:
        (frame, box), values = self.requests[number], super().read(number)
        start = frame * self._slices + box[0].start
        for at in self._spread[(self._spread >= start) & (self._spread < start + len(values))]:
            self._sampled[at] = brightness(values[np.ix_([at - start], *self._lines)])
        return values

    def sample(self) -> np.ndarray:
        """The sample, once all slabs have passed."""
        return np.concatenate([self._sampled[at] for at in self._spread])


def stream_graph(stage: str, shared: Any, task: Callable[..., Any], stream: Stream, threads: int) -> Graph:
    """A `task` for each request of `stream`, which is given that and its values.

    Unpacking waits for the task a few places before, which bounds the memory.
    """
    graph, unpacked, tasks = Graph(stage, shared, is_local=True), list[Step](), list[Step]()
    for number, request in enumerate(stream.requests):
        unpacked = [
            graph.add_step(unpack, stream, number, *unpacked, *tasks[-threads - 1 : -threads], is_counted=False)
        ]
        tasks.append(graph.add(task, request, *unpacked))
    return graph


def unpack(_: Any, stream: Stream, number: int, *earlier: Any) -> np.ndarray:
    return stream.read(number)
