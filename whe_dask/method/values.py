"""What a scan's values mean: Hounsfield units, those with an offset, or something else. Decided here alone.

It is judged on a small sample, (slices, rows, columns). The header is heard only where the values leave doubt.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from whe_dask.settings import HOUNSFIELD_RANGE

# What a header says: that the values are HU, that they cannot be, or nothing.
Claim = Literal["hu", "other", None]

USUAL_OFFSETS = (1024, 1000, 2048, 2000, 4096, 8192, 16384, 31744, 32768, 33792)
TISSUE_ABOVE_HU = -500
SHARE_IN_RANGE = 0.99

_SAMPLE_SLICES, _SAMPLE_SIDE = 9, 64
_AIR, _BETWEEN, _SOFT = (-1060, -940), (-700, -250), (-150, 200)
_BELOW_AIR = -1100
# Only CT that was clipped to a brain window is kept in 8 bits as it is.
_BRAIN_WINDOW_TOP = 100
_MOST_METAL = 0.1
# No tissue and no cone-beam scanner's bone reaches this, where air is at −1000.
_FAR_ABOVE = 12000
# Z-scores and shares stay within this.
_NORMALISED = (-10, 20)


def sample_indices(slices: int, rows: int, columns: int) -> tuple[np.ndarray, ...]:
    """Where the sample is taken. It depends on the shape alone, so a file and its array are judged alike."""
    count = min(slices, _SAMPLE_SLICES)
    spread = (2 * np.arange(count) + 1) * slices // (2 * count)
    return spread, *(np.arange(0, n, math.ceil(n / _SAMPLE_SIDE)) for n in (rows, columns))


@dataclass(frozen=True)
class Meaning:
    """The values are HU after subtracting `offset`; if that is None they are not, and `doubt` says why.

    `padding` is a value that fills the corners and lies far above the data, so that it would come out white.
    """

    offset: float | None
    doubt: str = ""
    padding: float | None = None
    # Whether negative HU were read as large positive numbers.
    wrapped: bool = False
    # Without air or a header that says so, values can be taken for HU, but may be something else.
    unsure: bool = False

    @property
    def is_ct(self) -> bool:
        return self.offset is not None and not self.unsure

    def __str__(self) -> str:
        if self.offset is None:
            return f"not HU: {self.doubt}"
        return "possibly " * self.unsure + (f"HU + {self.offset:g}" if self.offset else "HU")


def meaning(sample: np.ndarray, claim: Claim = None) -> Meaning:
    if sample.dtype == np.uint8 and claim != "hu" and sample.max(initial=0) > _BRAIN_WINDOW_TOP:
        return Meaning(None, f"sampled values run from {sample.min()} to {sample.max()}, as an 8-bit picture's do")
    sample = sample.astype(float)
    sample[np.isinf(sample)] = np.nan
    padding = _bright_padding(sample)
    if padding is not None:
        sample[sample == padding] = np.nan
    values = _Values(sample)
    if not values.count:
        return Meaning(0.0, unsure=True)
    if claim == "other":
        return Meaning(None, "its header says that it is no CT scan", padding)
    offset = 0 if _looks_like_ct(values, 0) else _offset_by_air(values, sample)
    if offset is not None:
        return Meaning(float(offset), padding=padding)
    for top in (4096, 65536):
        if values.lowest >= 0 and values.highest < top and _is_wrapped(values, top):
            doubt = f"negative values seem to be stored as {top} plus the value, which makes air white"
            return Meaning(None, doubt, padding, wrapped=True)
    if (offset := _offset_by_tissue(values)) is not None:
        return Meaning(float(offset), padding=padding, unsure=True)
    doubt = _doubt(values, sample, claim)
    return Meaning(None if doubt else 0.0, doubt, padding, unsure=claim != "hu" and values.lowest > TISSUE_ABOVE_HU)


def fits_hounsfield_range(sample: np.ndarray, found: Meaning) -> bool:
    """Whether 99% of the values are at most 3071. Those of CT in HU that lie far above are metal or padding."""
    above = np.count_nonzero(sample > HOUNSFIELD_RANGE[1])
    far = np.count_nonzero(sample > _FAR_ABOVE) if found.offset == 0 else 0
    return bool(above - far <= (1 - SHARE_IN_RANGE) * sample.size)


def body_threshold(sample: np.ndarray, found: Meaning, value_range: tuple[float, float]) -> float:
    """The stored value that parts tissue from air."""
    lo, hi = value_range
    usual = lo + (hi - lo) / 8  # Where −500 HU lies in 12-bit CT.
    if found.offset is not None and (found.is_ct or lo < 0):
        # Results that people have made of such CT stay as they are, as long as an eighth lies well between the two.
        is_twelve_bit = lo == 0 and found.offset and _BETWEEN[0] < usual - found.offset < _BETWEEN[1]
        return usual if is_twelve_bit else found.offset + TISSUE_ABOVE_HU
    values = np.sort(sample[np.isfinite(sample) & (sample != found.padding)].astype(float))
    measured = values[values > values[:1]]
    # Padding below the air would pass for the darker class, unless it is the only background that there is.
    if len(measured) > 1 and np.median(_edge(sample, measured[0])) < _classes(measured)[1]:
        values = measured
    if len(values) < 2 or values[0] == values[-1]:
        return usual
    air, _, tissue = _classes(values)
    margin = (tissue - air) / 10
    return usual if air + margin < usual < tissue - margin else (air + tissue) / 2


def _edge(sample: np.ndarray, lowest: float) -> np.ndarray:
    """In each column, the first value from the top that is `lowest` or more."""
    marks = sample >= lowest
    return np.take_along_axis(sample, marks.argmax(axis=1)[:, None], axis=1)[:, 0][marks.any(axis=1)]


def _classes(ordered: np.ndarray) -> tuple[float, float, float]:
    """Otsu's split of sorted values, between the medians of the two classes."""
    clipped = np.minimum(ordered, ordered[int(0.99 * (len(ordered) - 1))])
    below = np.arange(1, len(ordered))
    apart = np.cumsum(clipped - clipped.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    split = int(apart.argmax()) + 1
    return float(np.median(ordered[:split])), float(ordered[split]), float(np.median(ordered[split:]))


class _Values:
    """The numbers of a sample, in order."""

    def __init__(self, sample: np.ndarray) -> None:
        self.ordered = np.sort(sample[~np.isnan(sample)])
        self.count = len(self.ordered)
        self.lowest, self.highest = (self.quantile(0), self.quantile(1)) if self.count else (0.0, 0.0)

    def within(self, ends: tuple[float, float], offset: float = 0) -> np.ndarray:
        start, stop = self.ordered.searchsorted(ends[0] + offset), self.ordered.searchsorted(ends[1] + offset, "right")
        return self.ordered[start:stop]

    def share(self, ends: tuple[float, float], offset: float = 0) -> float:
        return len(self.within(ends, offset)) / self.count

    def quantile(self, share: float) -> float:
        return float(self.ordered[round(share * (self.count - 1))])


def _bright_padding(sample: np.ndarray) -> float | None:
    corner = sample[:, 0, 0].max()
    if not corner > HOUNSFIELD_RANGE[1]:
        return None
    rest = sample[sample < corner]
    if (sample > corner).any() or not len(rest) or (sample == corner).mean() < 0.005:
        return None
    return float(corner) if corner - rest.max() > np.ptp(rest) > 0 else None


def _looks_like_ct(values: _Values, offset: float) -> bool:
    """A peak of air, a peak of soft tissue, little between them, and only padding below."""
    soft, lowest = values.share(_SOFT, offset), values.lowest - offset
    return (
        min(values.share(_AIR, offset), soft) >= 0.01
        and values.share(_BETWEEN, offset) < 0.6 * soft
        and soft >= 0.3 * values.share((TISSUE_ABOVE_HU, math.inf), offset)
        and values.share((lowest + 0.5, _BELOW_AIR), offset) <= 0.03
        and values.share((-math.inf, HOUNSFIELD_RANGE[1]), offset) >= 1 - _MOST_METAL
    )


def _offset_by_air(values: _Values, sample: np.ndarray) -> int | None:
    fitting = [offset for offset in USUAL_OFFSETS if _looks_like_ct(values, offset)]
    if not fitting:
        return None
    # Where several are far apart, the lower took the padding for air, and the air for soft tissue.
    fitting = [offset for offset in fitting if max(fitting) - offset < 100]
    air = values.within(_AIR, fitting[0])
    # In HU that were clipped at 0, soft tissue would pass for air and bone for soft tissue. But air lies around.
    marks = (sample > values.lowest) & (sample >= air[0]) & (sample <= air[-1])
    if _middle(marks).mean() > max(1.5 * marks.mean(), 2 * _middle(sample > air[-1]).mean()):
        return None
    # The lowest value is often padding, or air that was clipped.
    measured = air[air > air[0]]
    if len(measured) < 0.1 * len(air):
        peak = air[0] if air[0] else 24
    elif -24 <= measured[0] < 0:
        peak = 0
    else:
        peak = measured[np.argmax(measured.searchsorted(measured + 8) - np.arange(len(measured)))] + 4
    return min(fitting, key=lambda offset: abs(peak - offset + 1000))


def _offset_by_tissue(values: _Values) -> int | None:
    """For a crop without air. Far from 0, lying within CT's range is enough."""
    for offset in (1024, 8192, 32768):
        soft, measured = values.share(_SOFT, offset), values.share((values.lowest + 0.5, math.inf))
        inside = values.share((max(_BELOW_AIR, values.lowest - offset + 0.5), HOUNSFIELD_RANGE[1]), offset)
        if inside >= SHARE_IN_RANGE * measured > 0 and (offset > 4096 or (soft >= 0.6 and values.lowest >= 0)):
            return offset
    return None


def _is_wrapped(values: _Values, top: int) -> bool:
    peaks = values.share(_AIR, top), values.share((0, _SOFT[1]))
    return min(peaks) >= 0.02 and values.share((2000, top - 1100)) < 0.005 and values.share((200, 2000)) < peaks[1]


def _doubt(values: _Values, sample: np.ndarray, claim: Claim) -> str:
    """Why values without CT's two peaks are not HU. Empty if they may be: cropped, or clipped beforehand."""
    low, high = values.quantile(0.01), values.quantile(SHARE_IN_RANGE)
    span = f"sampled values run from {values.lowest:.5g} to {values.highest:.5g}"
    if high > HOUNSFIELD_RANGE[1]:
        return f"{span}, and more than 1% are above {HOUNSFIELD_RANGE[1]:g}"
    if _NORMALISED[0] <= low and high <= _NORMALISED[1] and values.lowest < values.highest and values.lowest > -100:
        return f"{span}, as normalised data does"
    if values.lowest >= 0 and 250 < values.highest <= 255:
        return f"{span}, as an 8-bit picture's do"
    middle = _middle(sample)
    tissue = middle[middle > values.lowest]
    if claim != "hu" and values.lowest > -5 and low < 0.1 * high and len(tissue) and np.median(tissue) > _SOFT[1]:
        return f"{span}, without the peaks of air and soft tissue"
    return ""


def _middle(sample: np.ndarray) -> np.ndarray:
    rows, columns = (slice(n // 4, n - n // 4) for n in sample.shape[1:])
    return sample[:, rows, columns]
