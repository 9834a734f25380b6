"""From values to levels, and from levels to the bins that are convolved."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from whe_dask.method import noise
from whe_dask.method.curves import level_table
from whe_dask.method.fast import levelling
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.fast.dithering import diffuse
from whe_dask.settings import Settings

_GUIDE_PIECES = 8192


@dataclass(frozen=True)
class Levelled:
    """A slice on the level axis. Pixels outside the image are in the level after the last.

    `level + fraction` is a pixel's position; they are kept apart because float32 is too coarse for their sum.
    `counted` is the level in which it enters histograms. The later steps work in the same `buffers`.
    """

    values: np.ndarray
    level: np.ndarray
    fraction: np.ndarray
    counted: np.ndarray
    levels: int
    noise: float
    buffers: Buffers
    # The shares of the head's curves in each cell, if the slice has a brain.
    head: np.ndarray | None = None

    def census(self) -> np.ndarray:
        """The number of pixels counted in each level."""
        return levelling.census(self.counted.ravel(), self.levels)


class LevelAxis:
    """Places slices on the levels of some settings."""

    def __init__(self, settings: Settings, offset: float) -> None:
        self._settings, self._offset = settings, offset
        self._edges = level_table(settings).edges + offset
        self._levels = len(self._edges) - 1
        self._lo, self._hi = float(self._edges[0]), float(self._edges[-1])

    def level(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers) -> Levelled:
        """A slice of any real type and layout. NaN, like a pixel that is not `inside`, is outside the image."""
        values = buffers.empty("values", plane.shape, np.float32 if np.can_cast(plane.dtype, np.float32) else float)
        values[...] = plane
        if inside is not None:
            np.copyto(values, np.nan, where=~inside)
        level = buffers.empty("level", plane.shape, np.uint32)
        fraction = buffers.empty("fraction", plane.shape, np.float32)
        self._place(values.ravel(), level.ravel(), fraction.ravel())
        sigma = self.noise(values)
        counted = self._dithered(values) if self._settings.dither_levels else level
        # Only the head and the tint look at the values again, and they need them plain.
        kept = buffers.plain(plane, inside) if self._settings.finds_brain or self._settings.tint else plane
        return Levelled(kept, level, fraction, counted, self._levels, sigma, buffers)

    def _place(self, values: np.ndarray, level: np.ndarray, fraction: np.ndarray) -> None:
        if self._settings.curve:
            levelling.place_between(values, self._edges, self._guide, level, fraction)
        else:
            levelling.place_evenly(values, self._lo, self._hi, self._levels, level, fraction)

    @cached_property
    def _guide(self) -> np.ndarray:
        starts = np.linspace(self._lo, self._hi, _GUIDE_PIECES)
        return np.maximum(np.searchsorted(self._edges, starts) - 1, 0).astype(np.uint32)

    def noise(self, values: np.ndarray) -> float:
        """Of a slice in C order. It is infinite where the limits do not follow it."""
        if not self._settings.noise_range:
            return math.inf
        rows, columns = map(noise.patch_starts, values.shape)
        lo, hi = (end + self._offset for end in noise.SOFT_TISSUE_HU)
        return noise.noise_of(levelling.soft_patches(values, rows, columns, lo, hi), len(rows) * len(columns))

    def _dithered(self, values: np.ndarray) -> np.ndarray:
        position = values.astype(np.float64, copy=False)
        if self._settings.curve:
            position = np.interp(position, self._edges, np.arange(self._levels + 1))
        else:
            np.clip(position, self._lo, self._hi, out=position)
            position -= self._lo
            position /= self._hi - self._lo
            position *= self._levels
        position -= 0.5
        np.clip(position, 0, self._levels - 1, out=position)
        counted = np.empty(values.shape, np.uint32)
        diffuse(position, float(self._levels - 1), counted)
        return counted


level_axis = lru_cache(maxsize=8)(LevelAxis)


@dataclass(frozen=True)
class Bins:
    """The levels that need convolving: empty ones are left out, and sparse neighbours may share a bin.

    Level z lies in bin `of[z]`, where it starts at `start[z]` and spans `span[z]`, both as shares of the bin's pixels.
    `widths` counts the occupied levels of each bin, and has an even length; `first_levels` has the lowest.
    Pixels outside the image are in no bin.
    """

    of: np.ndarray
    start: np.ndarray
    span: np.ndarray
    widths: np.ndarray
    first_levels: np.ndarray
    has_outside: bool

    def __len__(self) -> int:
        return len(self.widths)


def to_bins(census: np.ndarray, loads: np.ndarray, capacity: float) -> Bins:
    """Merge neighbouring levels for as long as the sum of their `loads` stays within `capacity`."""
    of, start, span = np.empty(len(census), np.int32), *np.zeros((2, len(census)), np.float32)
    widths = np.zeros(len(census) + 1, np.float32)
    used = levelling.merge(census, loads, capacity, of, start, span, widths)
    occupied = np.flatnonzero(census[:-1])
    # A spare bin that fills the last pair gets a level that no pixel has.
    firsts = np.append(occupied[np.searchsorted(of[occupied], np.arange(used))], len(census)).astype(np.uint32)
    return Bins(of, start, span, widths[: used + used % 2], firsts, bool(census[-1]))


@lru_cache(maxsize=2)
def every_level(levels: int) -> Bins:
    """A bin for each level, whatever a slice holds."""
    return to_bins(np.ones(levels + 1, np.int64), np.ones(levels + 1), 0.0)
