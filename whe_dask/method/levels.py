"""From values to levels, and from levels to the bins that are convolved."""

from dataclasses import dataclass

import numpy as np

from whe_dask.method.dithering import diffuse
from whe_dask.method.jit import index, kernel
from whe_dask.method.scratch import Scratch


@dataclass(frozen=True)
class Levelled:
    """A slice on the level axis. Pixels outside the image are in the level after the last.

    `level + fraction` is a pixel's position; they are kept apart because float32 is too coarse for their sum.
    `counted` is the level in which it enters histograms. The later steps work in the same `scratch`.
    """

    level: np.ndarray
    fraction: np.ndarray
    counted: np.ndarray
    levels: int
    scratch: Scratch

    def census(self) -> np.ndarray:
        """The number of pixels counted in each level."""
        return _census(self.counted.ravel(), self.levels)


def to_levels(
    plane: np.ndarray,
    inside: np.ndarray | None,
    value_range: tuple[float, float],
    levels: int,
    dither: bool,
    scratch: Scratch,
) -> Levelled:
    """Place a slice of any real type and layout. NaN, like a pixel that is not `inside`, is outside the image."""
    values = scratch.empty("values", plane.shape, np.float32 if np.can_cast(plane.dtype, np.float32) else np.float64)
    values[...] = plane
    if inside is not None:
        np.copyto(values, np.nan, where=~inside)
    level, fraction = scratch.empty("level", plane.shape, np.uint32), scratch.empty("fraction", plane.shape, np.float32)
    lo, hi = value_range
    _place(values.ravel(), lo, hi, levels, level.ravel(), fraction.ravel())
    counted = level
    if dither:
        position = values.astype(np.float64, copy=False)
        np.clip(position, lo, hi, out=position)
        position -= lo
        position /= hi - lo
        position *= levels
        position -= 0.5
        np.clip(position, 0, levels - 1, out=position)
        counted = np.empty_like(level)
        diffuse(position, float(levels - 1), counted)
    return Levelled(level, fraction, counted, levels, scratch)


@kernel
def _place(values: np.ndarray, lo: float, hi: float, levels: int, level: np.ndarray, fraction: np.ndarray) -> None:
    for i in range(len(values)):
        value = np.float64(values[i])
        inside = value == value
        position = levels * min(max(((value if inside else lo) - lo) / (hi - lo), 0.0), 1.0)
        whole = min(np.floor(position), levels - 1.0)
        level[i] = np.int32(whole if inside else levels)
        fraction[i] = position - whole


@kernel
def _census(counted: np.ndarray, levels: int) -> np.ndarray:
    # Four tallies in turn, so that a run of one level does not wait on one counter.
    tallies = np.zeros((levels + 1, 4), np.int64)
    for i in range(len(counted)):
        tallies[counted[i], index(i & 3)] += 1
    census = np.empty(levels + 1, np.int64)
    for level in range(levels + 1):
        census[level] = tallies[level, 0] + tallies[level, 1] + tallies[level, 2] + tallies[level, 3]
    return census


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
    used = _merge(census, loads, capacity, of, start, span, widths)
    occupied = np.flatnonzero(census[:-1])
    # A spare bin that fills the last pair gets a level that no pixel has.
    firsts = np.append(occupied[np.searchsorted(of[occupied], np.arange(used))], len(census)).astype(np.uint32)
    return Bins(of, start, span, widths[: used + used % 2], firsts, bool(census[-1]))


@kernel
def _merge(
    census: np.ndarray,
    loads: np.ndarray,
    capacity: float,
    of: np.ndarray,
    start: np.ndarray,
    span: np.ndarray,
    widths: np.ndarray,
) -> int:
    levels = len(census) - 1
    pixels = np.zeros(levels + 1)
    current, load = 0, 0.0
    for level in range(levels):
        if census[level] > 0:
            if load > 0 and load + loads[level] > capacity:
                current, load = current + 1, 0.0
            load += loads[level]
            widths[current] += 1
        of[level] = current
        pixels[current] += census[level]
    before = 0
    for level in range(levels):
        if level > 0 and of[level] != of[level - 1]:
            before = 0
        start[level] = before / max(pixels[of[level]], 1.0)
        span[level] = census[level] / max(pixels[of[level]], 1.0)
        before += census[level]
    of[levels] = -1
    return current + 1 if load > 0 else 0
