"""What the tasks that map one scan share. They read and write the stores themselves, and can be repeated."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whe_dask.formats.description import Sink
from whe_dask.formats.reader import Reader, Watch
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.levels import Levelled
from whe_dask.method.masks import Mask
from whe_dask.method.slab import Slab
from whe_dask.method.tally import Outcome
from whe_dask.pipeline.resume.journal import Journal, slab_step


class _SliceCache(threading.local):
    """The slice whose levels a thread last worked on. Levelling it anew for each of its parts would cost about 5%."""

    def __init__(self) -> None:
        self.slices: dict[tuple[int, int], Levelled] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


@dataclass(frozen=True)
class TaskContext:
    """Tasks read `slab` slices of `source`, map them with `equaliser`, and write them to `sink`."""

    source: Reader
    mask: Mask[Reader]
    equaliser: Equaliser
    sink: Sink
    slab: int
    journal: Journal = field(default_factory=Journal)
    watch: Watch | None = None
    cache: _SliceCache = field(default_factory=_SliceCache, init=False, repr=False, compare=False)

    def read(self, frame: int, slices: range, values: np.ndarray | None = None) -> Slab:
        """These slices with their mask. Their `values` may have been read already."""
        mask = self.mask.through(lambda reader: reader.slab(frame % reader.frames, slices))
        values = self.source.slab(frame, slices) if values is None else values
        if self.watch:
            self.watch(frame, slices, values)
        return Slab(self.equaliser, values, mask)

    def buffer(self, frame: int, slices: range) -> np.ndarray | None:
        """The sink's own memory for these slices, if it has any. A result that is made there needs no copying."""
        return self.sink.slab(frame, slices) if isinstance(self.sink, Reader) and self.sink.is_in_memory else None

    def write(self, frame: int, slices: range, slab: Slab, result: np.ndarray) -> np.ndarray:
        """Write the `result` of a slab. Returns its statistics, as an array: a cluster sends lists slowly."""
        written = self.sink.write(frame, self.source.slab_box(slices), result)
        statistics = slab.tally(result, slices.start)
        self.journal.mark(slab_step(frame, slices), statistics.tolist(), written)
        return statistics

    def outcome(self, statistics: list[np.ndarray]) -> Outcome:
        """What the statistics of all slabs say of the picture."""
        return Outcome.of(statistics, self.mask.name, self.equaliser.resolved.settings)
