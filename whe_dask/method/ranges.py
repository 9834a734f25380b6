"""Choosing the value range from the data."""

import math
from dataclasses import dataclass

import numpy as np

from whe_dask.settings import HOUNSFIELD_RANGE

_AIR_BELOW = -500
_SHARE_IN_RANGE = 0.99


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
    def hounsfield(self) -> bool:
        return self.lowest <= _AIR_BELOW and self.size - self.above >= _SHARE_IN_RANGE * self.size

    def value_range(self, choice: str | tuple[float, float]) -> tuple[float, float]:
        """The range for the setting `choice`. A constant image lies at its lower end."""
        if known := known_range(choice, self.hounsfield):
            return known
        if self.lowest > self.highest:
            return 0.0, 1.0
        if self.lowest == self.highest:
            return self.lowest, max(self.lowest + 1, math.nextafter(self.lowest, math.inf))
        # The width of the range must be finite too.
        return max(self.lowest, -8e307), min(self.highest, 8e307)


def known_range(choice: str | tuple[float, float], hounsfield: bool) -> tuple[float, float] | None:
    """The range for the setting `choice`, if the values need not be looked at."""
    if isinstance(choice, tuple):
        return choice
    return HOUNSFIELD_RANGE if choice == "auto" and hounsfield else None
