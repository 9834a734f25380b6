"""Mapping a compressed scan while it is unpacked, with no copy of it on disk."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from whe_dask.formats.reader import Reader, Request
from whe_dask.method.colour import brightness
from whe_dask.method.tally import Outcome
from whe_dask.method.values import sample_indices
from whe_dask.pipeline.budget import copy_box
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.pipeline.stages.mapping import map_slab
from whe_dask.runtime import Progress


def comes_in_slabs(reader: Reader, slab: int) -> bool:
    """Whether it can only be read forwards, and whole slices come one after another."""
    return reader.sequential and reader.grain[0] == 1 and copy_box(reader, slab)[1:] == reader.shape[1:]


class Unpacking:
    """One pass over `reader`, of which the `first` slab is read at once. The sample is taken on the way."""

    def __init__(self, reader: Reader, slab: int) -> None:
        self._requests = reader.boxes((slab, *reader.shape[1:]))
        self._stream, self._slices = reader.stream(self._requests), reader.shape[0]
        self._spread, *self._lines = sample_indices(reader.frames * reader.shape[0], *reader.shape[1:])
        self._sampled: dict[int, np.ndarray] = {}
        self.first = next(self._stream)

    def sample(self) -> np.ndarray:
        """Once all slabs are mapped."""
        return np.concatenate([self._sampled[at] for at in self._spread])

    def _slabs(self) -> Iterator[tuple[Request, np.ndarray]]:
        for (frame, box), values in zip(self._requests, chain([self.first], self._stream), strict=True):
            start = frame * self._slices + box[0].start
            for at in self._spread[(self._spread >= start) & (self._spread < start + len(values))]:
                self._sampled[at] = brightness(values[np.ix_([at - start], *self._lines)])
            yield (frame, box), values

    def map(self, context: TaskContext, executor: Executor, progress: Progress) -> Outcome:
        def mapped(unpacked: tuple[Request, np.ndarray]) -> np.ndarray:
            (frame, box), values = unpacked
            return map_slab(context, frame, range(box[0].start, box[0].start + len(values)), values)

        tallies: list[np.ndarray] = []
        progress("Mapping", 0, len(self._requests))
        for tally in executor.in_order(mapped, self._slabs()):
            tallies.append(tally)
            progress("Mapping", len(tallies), len(self._requests))
        return Outcome.of(tallies, context.mask.name, context.equaliser.resolved.settings)
