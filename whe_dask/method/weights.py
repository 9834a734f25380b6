"""The distance weights and their spectrum."""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from whe_dask.method import votes
from whe_dask.method.fast.smoothing import arrange
from whe_dask.method.grid import Grid
from whe_dask.runtime import after_fork
from whe_dask.settings import Settings

# A cell's mean weight is taken over a lattice of points in it. Near the centre, where the weight changes fast,
# the lattice is finer.
_SAMPLES = 1 << 18
_NEAR = 3
# A pixel is interpolated from the cells around its own, so those must not end up with an empty histogram.
_NEIGHBOUR_FLOOR = 1e-3

_lock = threading.Lock()


@after_fork
def _unlock() -> None:
    global _lock
    _lock = threading.Lock()


@dataclass(frozen=True)
class DistanceWeight:
    """The part of the settings that shapes the weights."""

    exponents: tuple[float, ...]
    factors: tuple[float, ...]
    norm: float
    cutoff: float
    reach: float
    # Distances below this many millimetres, or below a pixel, all weigh the same.
    core: float = 0.0

    @classmethod
    def of(cls, settings: Settings) -> "DistanceWeight":
        factors = settings.factors or (1.0,) * len(settings.exponents)
        return cls(settings.exponents, factors, settings.norm, settings.cutoff or math.inf, settings.reach)

    def at(self, offsets: list[np.ndarray], nearest: float) -> np.ndarray:
        """The weight at non-negative `offsets` in millimetres, one broadcastable array for each axis."""
        if self.norm <= 2:
            distance = reduce(np.add, [offset**self.norm for offset in offsets]) ** (1 / self.norm)
        else:
            distance = reduce(np.maximum, offsets)
            if self.norm < math.inf:
                longest = np.maximum(distance, 1e-300)
                distance = distance * reduce(np.add, [(o / longest) ** self.norm for o in offsets]) ** (1 / self.norm)
        beyond = distance > self.cutoff
        np.maximum(distance, max(nearest, self.core), out=distance)
        weight = reduce(np.add, (f * distance**-a for a, f in zip(self.exponents, self.factors, strict=True)))
        weight[beyond] = 0
        return weight


VOTES = DistanceWeight((votes.EXPONENT,), (1.0,), 2.0, math.inf, 1.0, votes.BLOCK_MM)


@dataclass(frozen=True)
class Spectrum:
    """The filter's gain at each DCT frequency, laid out for `smooth`, and the weight of a cell's own pixels.

    The gains turn counts of pixels into shares of a local histogram, and undo the scale of FFTW's transforms.
    """

    gains: np.ndarray
    own_share: float


def spectrum(grid: Grid, weight: DistanceWeight) -> Spectrum:
    """The spectrum of the weights on `grid`, computed once however many threads ask."""
    with _lock:
        return _spectrum(grid, weight)


@lru_cache(maxsize=3)
def _spectrum(grid: Grid, weight: DistanceWeight) -> Spectrum:
    weights = _cell_means(grid, weight, tuple(cells + 1 for cells in grid.cells))
    if not grid.exact:
        near = tuple(min(_NEAR, size) for size in weights.shape)
        weights[tuple(slice(size) for size in near)] = _cell_means(grid, weight, near)
    for axis, cells in enumerate(grid.cells):
        factor = np.clip(weight.reach * cells - np.arange(cells + 1) + 0.5, 0, 1)
        factor[-1] *= 2  # Offsets n and −n are one place in the mirrored image, and DCT-I counts it once.
        weights *= factor.reshape([-1 if a == axis else 1 for a in range(weights.ndim)])
    own = float(weights.flat[0])
    if not grid.exact:
        around = weights[tuple(slice(2 if c < n else 1) for n, c in zip(grid.shape, grid.cells, strict=True))]
        np.maximum(around, own * _NEIGHBOUR_FLOOR, out=around)
    gains = _cosine_transform(weights)[tuple(slice(cells) for cells in grid.cells)]
    total = float(gains.flat[0])
    gains /= total * math.prod(grid.shape)
    return Spectrum(arrange(gains), own / total)


def _cosine_transform(values: np.ndarray) -> np.ndarray:
    """The DCT-I along every axis, in place. scipy has it too, but takes a fifth of a second to import."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, -1)
        for part in np.array_split(lines, math.ceil(values.size / _SAMPLES)):
            part[...] = np.fft.rfft(np.concatenate([part, part[..., -2:0:-1]], axis=-1)).real
    return values


def _cell_means(grid: Grid, weight: DistanceWeight, extent: tuple[int, ...]) -> np.ndarray:
    """The mean weight of the cells at offsets 0 to `extent` from a cell's centre."""
    sizes = [pixels / cells for pixels, cells in zip(grid.shape, grid.cells, strict=True)]
    affordable = max(1, int((_SAMPLES / math.prod(extent)) ** (1 / len(extent))))
    # An odd number of points includes the centre, which no cutoff excludes.
    counts = [min(math.ceil(size), affordable) | 1 for size in sizes]
    points = [
        np.abs(np.arange(n)[:, None] + (np.arange(count) - count // 2) / count).ravel() * size * spacing
        for n, count, size, spacing in zip(extent, counts, sizes, grid.spacing, strict=True)
    ]
    means = np.empty(extent)
    step = max(1, _SAMPLES // (counts[0] * math.prod(len(p) for p in points[1:])))
    for start in range(0, extent[0], step):
        part = points[0][start * counts[0] : (start + step) * counts[0]]
        points_weight = weight.at(list(np.ix_(part, *points[1:])), min(grid.spacing))
        split = [size for n, count in zip(points_weight.shape, counts, strict=True) for size in (n // count, count)]
        means[start : start + step] = points_weight.reshape(split).mean(axis=tuple(range(1, len(split), 2)))
    return means
