"""Graphs over a source that can only be read forwards, such as a gzip file."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from whe_dask.formats.reader import Reader, Request
from whe_dask.method.colour import brightness
from whe_dask.method.values import sample_indices
from whe_dask.pipeline.execution.graph import Graph, Step


def stream_graph(
    stage: str,
    shared: Any,
    task: Callable[..., Any],
    requests: list[Request],
    stream: Iterator[np.ndarray],
    threads: int,
) -> Graph:
    """A `task` for each of the `requests`, which is given that and its values from `stream`.

    Unpacking waits for the task a few places before, which bounds the memory.
    """
    graph, unpacked, tasks = Graph(stage, shared, is_local=True), list[Step](), list[Step]()
    for request in requests:
        earlier = *unpacked, *tasks[-threads - 1 : -threads]
        unpacked = [graph.add_step(unpack, stream, request is requests[-1], *earlier, is_counted=False)]
        tasks.append(graph.add(task, request, *unpacked))
    return graph


def unpack(_: Any, stream: Iterator[np.ndarray], is_last: bool, *earlier: Any) -> np.ndarray:
    values = next(stream)
    if is_last:  # The checksum is at the very end.
        next(stream, None)
    return values


class SampledSlabs:
    """One pass over the slabs of `reader`, of which the `first` is read at once. The sample is taken on the way."""

    def __init__(self, reader: Reader, slab: int) -> None:
        self.requests = reader.boxes((slab, *reader.shape[1:]))
        self._stream, self._slices = reader.stream(self.requests), reader.shape[0]
        self._spread, *self._lines = sample_indices(reader.frames * reader.shape[0], *reader.shape[1:])
        self._sampled: dict[int, np.ndarray] = {}
        self.first = next(self._stream)

    def __iter__(self) -> Iterator[np.ndarray]:
        for (frame, box), values in zip(self.requests, chain([self.first], self._stream), strict=True):
            start = frame * self._slices + box[0].start
            for at in self._spread[(self._spread >= start) & (self._spread < start + len(values))]:
                self._sampled[at] = brightness(values[np.ix_([at - start], *self._lines)])
            yield values

    def sample(self) -> np.ndarray:
        """The usual sample of the scan, once all slabs have passed."""
        return np.concatenate([self._sampled[at] for at in self._spread])
