"""What runs on the workers. Tasks read and write the stores themselves, and can be repeated."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from whe_dask.formats.reader import Box, Reader
from whe_dask.method import layers
from whe_dask.method.colour import brightness, recolour
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.levels import Levelled
from whe_dask.method.scratch import Scratch
from whe_dask.pipeline.journal import Journal, slab_step
from whe_dask.pipeline.masks import is_inside
from whe_dask.runtime import checkpoint


class Sink(Protocol):
    def write(self, frame: int, box: Box, values: np.ndarray) -> None: ...


@dataclass(frozen=True)
class Slab:
    """Some slices in memory, with their mask or its name."""

    equaliser: Equaliser
    values: np.ndarray
    mask: np.ndarray | str | None

    def levelled(self, index: int, scratch: Scratch | None = None) -> Levelled:
        checkpoint()
        plane, equaliser = brightness(self.values[index : index + 1])[0], self.equaliser
        inside = None
        if isinstance(self.mask, str):
            from whe_dask.method.masks import named_mask  # scipy.ndimage is slow to import.

            inside = named_mask(self.mask, plane, equaliser.grid.spacing[-2:], equaliser.value_range)
        elif self.mask is not None:
            inside = is_inside(self.mask[index : index + 1])[0]
        return equaliser.to_levels(plane, inside, scratch)

    def __iter__(self) -> Iterator[Levelled]:
        """Each slice is valid until the next."""
        scratch = Scratch()
        return (self.levelled(index, scratch) for index in range(len(self.values)))

    def mapped(self, partials: tuple[np.ndarray, ...] = ()) -> np.ndarray:
        """Slice by slice. `partials`, if other tasks made them, are as many for each slice, in order."""
        out = np.empty(self.values.shape[:3], self.equaliser.dtype)
        parts = len(partials) // len(out)
        for index, levelled in enumerate(self):
            own = partials[index * parts : (index + 1) * parts] or (self.equaliser.partial(levelled),)
            self.equaliser.finish(levelled, sum(own[1:], own[0]), out[index])
        return recolour(self.values, out)

    def looked_up(self, steps: layers.Layers, start: int, fetch: Callable[[slice, slice], np.ndarray]) -> np.ndarray:
        """As the slices from `start` on of a volume."""
        slices, scratch = range(start, start + len(self.values)), Scratch()
        return recolour(self.values, steps.look_up(slices, lambda z: self.levelled(z - start, scratch), fetch))


class _AtHand(threading.local):
    """The slice whose levels a thread last worked on, with its working memory. It goes when its job does.

    Levelling anew, in fresh memory, for each part of a slice would cost about 5%.
    """

    def __init__(self) -> None:
        self.slices: dict[tuple[int, int], Levelled] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


@dataclass(frozen=True)
class Job:
    """From `source` to `sink`, `slab` slices at a time."""

    source: Reader
    mask: Reader | str | None
    equaliser: Equaliser
    sink: Sink
    slab: int
    journal: Journal = field(default_factory=Journal)
    at_hand: _AtHand = field(default_factory=_AtHand, init=False, repr=False, compare=False)

    def read(self, frame: int, slices: range) -> Slab:
        mask = self.mask
        inside = mask.slab(frame % mask.frames, slices) if isinstance(mask, Reader) else mask
        return Slab(self.equaliser, self.source.slab(frame, slices), inside)

    def write(self, frame: int, slices: range, values: np.ndarray) -> None:
        self.sink.write(frame, self.source.slab_box(slices), values)
        self.journal.mark(slab_step(frame, slices))


@dataclass(frozen=True)
class VolumeJob:
    """One frame in volume mode. `counts` and `histograms` are indexed like arrays; `name` prefixes its steps."""

    job: Job
    frame: int
    steps: layers.Layers
    counts: Any
    histograms: Any
    name: str

    def count_step(self, layers: range) -> str:
        return f"{self.name}-count-{layers.start}"

    def convolve_step(self, pairs: range) -> str:
        return f"{self.name}-convolve-{pairs.start}"


def map_slab(job: Job, frame: int, slices: range, *partials: np.ndarray) -> None:
    job.at_hand.slices.clear()  # The plan has room for one task in each thread.
    job.write(frame, slices, job.read(frame, slices).mapped(partials))


def map_levels(job: Job, frame: int, z: int, part: int, parts: int) -> np.ndarray:
    """One of `parts` blocks of a slice's levels."""
    kept = job.at_hand.slices
    if (frame, z) not in kept:
        kept.clear()
        kept[frame, z] = job.read(frame, range(z, z + 1)).levelled(0)
    return job.equaliser.partial(kept[frame, z], part, parts).copy()


def survey_slab(job: Job, frame: int, slices: range) -> np.ndarray:
    return layers.survey(job.equaliser, job.read(frame, slices))


def count_layers(volume: VolumeJob, block: range, pair_blocks: list[range]) -> None:
    job, slices = volume.job, layers.slices_in(volume.job.equaliser, block)
    # Cut where slabs end, so that no chunk of the source is decoded twice.
    starts = range(slices.start // job.slab * job.slab, slices.stop, job.slab)
    pieces = [range(max(start, slices.start), min(start + job.slab, slices.stop)) for start in starts]
    for pairs in pair_blocks:
        levelled = (each for piece in pieces for each in job.read(volume.frame, piece))
        volume.counts[block.start : block.stop, pairs.start : pairs.stop] = volume.steps.count(block, pairs, levelled)
    job.journal.mark(volume.count_step(block))


def convolve_levels(volume: VolumeJob, pairs: range) -> None:
    where = (slice(None), slice(pairs.start, pairs.stop))
    volume.histograms[where] = volume.steps.convolve(volume.counts[where])
    volume.job.journal.mark(volume.convolve_step(pairs))


def look_up_slab(volume: VolumeJob, slices: range) -> None:
    def fetch(*where: slice) -> np.ndarray:
        values = volume.histograms[where]
        return values.copy() if isinstance(volume.histograms, np.ndarray) else values

    slab = volume.job.read(volume.frame, slices)
    volume.job.write(volume.frame, slices, slab.looked_up(volume.steps, slices.start, fetch))
