"""What a sample of a scan's values says of their offset, their ends and their noise."""

import math
from dataclasses import dataclass

import numpy as np

from whe_dask.method.values import TISSUE_ABOVE_HU, Claim, judge

_AIR_HU = -1000
# Fat, and organs and muscle.
_TISSUES_HU = ((-130, -70), (10, 80))
_SOFT_HU = (-150, 200)
# Air is measured this far from −1000 HU in sound scans, and is often clipped at −1024.
_AIR_TOLERANCE = 35
_JUDGED_SLICES = 9
_CLEARLY_MORE = 1.25
_FEWEST_PILED, _FEWEST_PAIRS = 5, 50
_MEDIAN_DIFFERENCE_PER_SIGMA = 0.6745 * math.sqrt(2)


@dataclass(frozen=True)
class Values:
    """The `ordered` numbers of a sample. Less `zero` and times `scale` they are HU, or like HU unless it `is_ct`."""

    ordered: np.ndarray
    zero: float
    scale: float
    is_ct: bool

    @classmethod
    def of(cls, sample: np.ndarray, claim: Claim) -> "Values":
        verdict = judge(sample[:: math.ceil(len(sample) / _JUDGED_SLICES)], claim)
        ordered = np.sort(sample[np.isfinite(sample) & (sample != verdict.padding)]).astype(float)
        ordered = ordered if len(ordered) else np.zeros(1)
        if verdict.may_be_ct:
            return cls(ordered, verdict.offset + _further_offset(ordered - verdict.offset), 1.0, True)
        background, tissue = np.quantile(ordered, (0.02, 0.95)).tolist()
        return cls(ordered, tissue, -_AIR_HU / ((tissue - background) or 1), False)

    @property
    def offset(self) -> float | None:
        """From HU; None unless it is CT."""
        return self.zero if self.is_ct else None

    def end(self, at: int) -> float:
        return float(f"{self.ordered[at] - (self.offset or 0):.5g}")

    def like_hu(self, values: np.ndarray) -> np.ndarray:
        """From air to dense bone."""
        found = values - np.float32(self.zero)
        found *= self.scale
        return np.asarray(found.clip(_AIR_HU, -_AIR_HU, out=found))

    def piled_up(self) -> list[float]:
        """The shares of the values that pile up at the lower and at the upper end."""
        return [round(_piled_up(each), 6) for each in (-self.ordered[::-1], self.ordered)]

    def noise(self, pairs: np.ndarray, around: np.ndarray) -> float | None:
        """The standard deviation in soft tissue, from `pairs` of pixels and the HU `around` each. None without any."""
        lo, hi = _SOFT_HU if self.is_ct else (TISSUE_ABOVE_HU, math.inf)
        differences = np.abs(pairs[0] - pairs[1])[(around > lo) & (around < hi)]
        differences = np.sort(differences[np.isfinite(differences)])
        if len(differences) < _FEWEST_PAIRS:
            return None
        # The mean around the median, since whole numbers would make that alone jump.
        middle = differences[len(differences) * 2 // 5 : len(differences) * 3 // 5]
        return round(float(middle.mean()) * self.scale / _MEDIAN_DIFFERENCE_PER_SIGMA, 1)


def _further_offset(values: np.ndarray) -> float:
    """What is still to be subtracted from sorted `values` to get HU: air and tissue must both lie off by that much."""

    def tissue(shift: float) -> int:
        return sum(int(np.diff(values.searchsorted(np.add(ends, shift)))[0]) for ends in _TISSUES_HU)

    measured = values[values > values[0]]  # The lowest value may be padding, or all the air that there is.
    shifts = [_lowest_peak(each) - _AIR_HU for each in (values, measured) if len(each)]
    best = max((each for each in shifts if abs(each) > _AIR_TOLERANCE), key=tissue, default=0.0)
    is_in_place = any(abs(each) <= _AIR_TOLERANCE for each in shifts[1:])
    return best if not is_in_place and tissue(best) > max(_CLEARLY_MORE * tissue(0), 0.02 * len(values)) else 0.0


def _lowest_peak(values: np.ndarray) -> float:
    low = values[: values.searchsorted(values[len(values) // 50] + 250, "right")]
    start = int(np.argmax(low.searchsorted(low + 16) - np.arange(len(low))))
    return float(np.median(low[start : max(start + 1, low.searchsorted(low[start] + 16))]))


def _piled_up(values: np.ndarray) -> float:
    """The share of sorted `values` that equal the last, if the values run up to that and far too many have it."""
    width = (values[-1] - values[0]) / 50
    below, at = values.searchsorted([values[-1] - width, values[-1]])
    distinct = len(np.unique(values[below:at]))
    is_pile = distinct and len(values) - at >= _FEWEST_PILED * (at - below) / distinct
    return float(1 - at / len(values)) if is_pile else 0.0
