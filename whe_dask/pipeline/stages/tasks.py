"""What runs on the workers. Tasks read and write the stores themselves, and can be repeated."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whe_dask.formats.description import Sink
from whe_dask.formats.reader import Reader
from whe_dask.method import layers
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.levels import Levelled
from whe_dask.method.masks import Mask
from whe_dask.method.slab import Slab
from whe_dask.pipeline.resume.journal import Journal, slab_step
from whe_dask.storage.chunks import WorkArray
from whe_dask.storage.places import Checksums


class _AtHand(threading.local):
    """The slice whose levels a thread last worked on, with its working memory. It goes when its route does.

    Levelling anew, in fresh memory, for each part of a slice would cost about 5%.
    """

    def __init__(self) -> None:
        self.slices: dict[tuple[int, int], Levelled] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


@dataclass(frozen=True)
class Route:
    """The way of the voxels: from `source` through `equaliser` to `sink`, `slab` slices at a time."""

    source: Reader
    mask: Mask[Reader]
    equaliser: Equaliser
    sink: Sink
    slab: int
    journal: Journal = field(default_factory=Journal)
    at_hand: _AtHand = field(default_factory=_AtHand, init=False, repr=False, compare=False)

    def read(self, frame: int, slices: range) -> Slab:
        return self.with_mask(frame, slices, self.source.slab(frame, slices))

    def with_mask(self, frame: int, slices: range, values: np.ndarray) -> Slab:
        mask = self.mask.through(lambda reader: reader.slab(frame % reader.frames, slices))
        return Slab(self.equaliser, values, mask)

    def room(self, frame: int, slices: range) -> np.ndarray | None:
        """Where the sink keeps these slices, if it is in memory. A result that is made there needs no copying."""
        return self.sink.slab(frame, slices) if isinstance(self.sink, Reader) and self.sink.is_in_memory else None

    def write(self, frame: int, slices: range, slab: Slab, result: np.ndarray) -> np.ndarray:
        """Returns the slab's tally, as an array: a cluster would send a list number by number."""
        written, counts = self.sink.write(frame, self.source.slab_box(slices), result), slab.tally(result, slices.start)
        self.journal.mark(slab_step(frame, slices), counts.tolist(), written)
        return counts


@dataclass(frozen=True)
class CoarseHistogram:
    """Of one frame in volume mode: as `counts`, and `smoothed`. `name` prefixes its steps in the journal."""

    route: Route
    frame: int
    steps: layers.Layers
    counts: WorkArray
    smoothed: WorkArray
    name: str

    def count_step(self, layers: range) -> str:
        return f"{self.name}-c{layers.start}"

    def convolve_step(self, pairs: range) -> str:
        return f"{self.name}-s{pairs.start}"


def map_slab(route: Route, frame: int, slices: range, *corrections: np.ndarray) -> np.ndarray:
    route.at_hand.slices.clear()  # The plan has room for one task in each thread.
    return map_values(route, frame, slices, route.source.slab(frame, slices), *corrections)


def map_values(route: Route, frame: int, slices: range, values: np.ndarray, *corrections: np.ndarray) -> np.ndarray:
    """The same for a slab that is read already."""
    slab = route.with_mask(frame, slices, values)
    result = slab.finished(corrections) if corrections else slab.mapped(route.room(frame, slices))
    return route.write(frame, slices, slab, result)


def map_levels(route: Route, frame: int, z: int, part: int, parts: int) -> np.ndarray:
    """One of `parts` shares of a slice's levels."""
    kept = route.at_hand.slices
    if (frame, z) not in kept:
        kept.clear()
        kept[frame, z] = route.read(frame, range(z, z + 1)).levelled(0)
    return route.equaliser.blockwise.correction(kept[frame, z], part, parts).copy()


def survey_slab(route: Route, frame: int, slices: range) -> Any:
    return route.read(frame, slices).survey()


def count_layers(histogram: CoarseHistogram, own: range, pair_blocks: list[range]) -> None:
    route, written = histogram.route, Checksums()
    slices = layers.slices_in(route.equaliser, own)
    # Cut where slabs end, so that no chunk of the source is decoded twice.
    starts = range(slices.start // route.slab * route.slab, slices.stop, route.slab)
    pieces = [range(max(start, slices.start), min(start + route.slab, slices.stop)) for start in starts]
    for pairs in pair_blocks:
        levelled = (each for piece in pieces for each in route.read(histogram.frame, piece))
        where = (slice(own.start, own.stop), slice(pairs.start, pairs.stop))
        written |= histogram.counts.write(where, histogram.steps.count(own, pairs, levelled))
    route.journal.mark(histogram.count_step(own), None, written)


def convolve_levels(histogram: CoarseHistogram, pairs: range) -> None:
    where = (slice(None), slice(pairs.start, pairs.stop))
    written = histogram.smoothed.write(where, histogram.steps.convolve(np.require(histogram.counts[where], None, "O")))
    histogram.route.journal.mark(histogram.convolve_step(pairs), None, written)


def look_up_slab(histogram: CoarseHistogram, slices: range) -> np.ndarray:
    slab = histogram.route.read(histogram.frame, slices)
    result = slab.looked_up(
        histogram.steps, slices.start, lambda *where: np.require(histogram.smoothed[where], None, "O")
    )
    return histogram.route.write(histogram.frame, slices, slab, result)
