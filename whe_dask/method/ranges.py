"""Choosing the value range from the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from whe_dask.method.values import SHARE_IN_RANGE, TISSUE_ABOVE_HU, Verdict
from whe_dask.settings import HOUNSFIELD_RANGE

# Applies a function to each piece of a scan, which has three axes, and adds the results up.
Total = Callable[[Callable[[np.ndarray], Any]], Any]

# Outliers are at most this share of the values at either end ...
_RARE = 0.001
# ... and are left out only if the rest takes less than this share of the range.
_SQUEEZED = 0.25
_FEWEST_VALUES = 16
_DIGIT = 11


@dataclass(frozen=True)
class Extent:
    """The finite extremes of some values, their number without NaN, and how many lie above the Hounsfield range."""

    lowest: float = math.inf
    highest: float = -math.inf
    size: int = 0
    above: int = 0

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        lowest, highest, size = float(values.min()), float(values.max()), values.size
        plain = math.isfinite(lowest) and math.isfinite(highest)
        above = 0 if plain and highest <= HOUNSFIELD_RANGE[1] else int(np.count_nonzero(values > HOUNSFIELD_RANGE[1]))
        if not plain:
            finite = np.isfinite(values)
            lowest = float(values.min(where=finite, initial=math.inf))
            highest = float(values.max(where=finite, initial=-math.inf))
            size -= int(np.count_nonzero(np.isnan(values)))
        return cls(lowest, highest, size, above)

    def __add__(self, other: "Extent") -> "Extent":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Extent(lowest, highest, self.size + other.size, self.above + other.above)

    @property
    def fits_hounsfield_range(self) -> bool:
        """Whether that range would show these values well, whatever they mean."""
        return self.lowest <= TISSUE_ABOVE_HU and self.size - self.above >= SHARE_IN_RANGE * self.size

    @property
    def ends(self) -> tuple[float, float]:
        return usable_range(self.lowest, self.highest)


def usable_range(lowest: float, highest: float) -> tuple[float, float]:
    """A range with a finite width above 0. A constant image lies at its lower end."""
    if lowest > highest:
        return 0.0, 1.0
    if lowest == highest:
        return lowest, max(lowest + 1, math.nextafter(lowest, math.inf))
    return max(lowest, -8e307), min(highest, 8e307)


def extent_within(fences: tuple[float, float], values: np.ndarray) -> Extent:
    kept = values[(values >= fences[0]) & (values <= fences[1])]
    return Extent.of(kept) if kept.size else Extent()


def without_outliers(extent: Extent, sample: np.ndarray, verdict: Verdict, total: Total) -> tuple[float, float] | None:
    """The range of the real data, if padding or a few outliers squeeze it into a fraction of `extent`."""
    values = np.sort(sample[np.isfinite(sample) & (sample != verdict.padding)].astype(float))
    measured = values[values > values[:1]]
    if len(np.unique(measured)) < _FEWEST_VALUES or (sample.dtype.itemsize == 1):
        return None
    lo, hi = measured[[int(_RARE * len(measured)), -1 - int(_RARE * len(measured))]]
    fences = (lo - (hi - lo), hi + (hi - lo))
    most = _SQUEEZED * (extent.highest - extent.lowest)
    if not 0 < hi - lo < most:
        return None
    kept: Extent = total(partial(extent_within, fences))
    # A long tail, as of bright spots in PET, runs right up to a fence. It is data.
    apart = kept.lowest > lo - 0.9 * (hi - lo) and kept.highest < hi + 0.9 * (hi - lo)
    rare = extent.size - kept.size <= _RARE / 10 * extent.size
    return kept.ends if (apart or rare) and 0 < kept.highest - kept.lowest < most else None


def percentiles(wanted: tuple[float, ...], dtype: np.dtype[Any], total: Total) -> tuple[float, ...]:
    """Exactly those of `numpy.percentile` over the finite values, which are never all in memory.

    Values are read as sortable bit patterns. Each pass counts the next bits of those that can still be the answer.
    """
    real = np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
    left = 8 * real.itemsize - _DIGIT
    counts = total(partial(_count_digits, real, (0,), left, _DIGIT))
    if not counts.any():
        return (0.0,) * len(wanted)
    places = np.array(wanted) / 100 * (counts.sum() - 1)
    ranks = [int(rank) for rank in (*np.floor(places), *np.ceil(places))]
    prefixes, counts, bits = [0] * len(ranks), np.repeat(counts, len(ranks), axis=0), _DIGIT
    while True:
        for at, own in enumerate(counts):
            digit = int(np.searchsorted(np.cumsum(own), ranks[at], "right"))
            prefixes[at], ranks[at] = prefixes[at] << bits | digit, ranks[at] - int(own[:digit].sum())
        if not left:
            break
        bits = min(_DIGIT, left)
        left -= bits
        counts = total(partial(_count_digits, real, tuple(prefixes), left, bits))
    keys, sign = np.array(prefixes, f"u{real.itemsize}"), 1 << 8 * real.itemsize - 1
    below, above = np.where(keys & sign, keys ^ sign, ~keys).view(real).astype(float).reshape(2, -1)
    return tuple((below + (above - below) * (places % 1)).tolist())


def _count_digits(real: np.dtype[Any], prefixes: tuple[int, ...], left: int, bits: int, values: np.ndarray) -> Any:
    """For each prefix, how often each pattern of `bits` follows it. `left` more bits come after those."""
    counts, sign = np.zeros((len(prefixes), 1 << bits), np.int64), 1 << 8 * real.itemsize - 1
    for plane in values:
        keys = plane[np.isfinite(plane)].astype(real).view(f"u{real.itemsize}")
        keys = np.where(keys & sign, ~keys, keys | sign) >> left
        for prefix, own in zip(prefixes, counts, strict=True):
            own += np.bincount((keys[keys >> bits == prefix] & (1 << bits) - 1).astype(np.intp), minlength=len(own))
    return counts
