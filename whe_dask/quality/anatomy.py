"""Measures that need no lesion: how much of a window's structure a picture keeps, and the false rim in the skull.

Within each tissue, away from its border, both pictures are band-passed, and the figure is the slope of ours on the
window's. The rim is the 95th percentile of how much brighter partial volume is than the darkest bone beside it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality.regions import WINDOW_OF, Regions

# How far each region keeps from its border.
MARGINS_MM = {"lung": 3, "soft tissue": 2, "bone": 1, "brain": 3, "skull": 1}

_SCALES_MM = (1, 2, 4, 8)
_PARTIAL_VOLUME_HU, _BONE_HU, _RIM_MM = (70, 200), 500, 2
_FEWEST_PIXELS = 100


def bands(regions: Regions, region: np.ndarray, image: np.ndarray) -> Iterator[np.ndarray]:
    """The detail of `image` at 1, 2 and 4 mm, for the pixels of `region`. What lies outside it has no part in that."""
    blurred = [
        regions.blurred(image * region, scale)[region] / regions.blurred(region, scale)[region] for scale in _SCALES_MM
    ]
    return (blurred[at] - blurred[at + 1] for at in range(len(blurred) - 1))


def rim(regions: Regions, picture: np.ndarray) -> np.ndarray:
    """For partial volume along the inside of the skull: how much brighter it is than the darkest bone beside it."""
    values, (lo, hi) = regions.values, _PARTIAL_VOLUME_HU
    partial = (values >= lo) & (values <= hi) & (regions.distance(regions.brain) <= _RIM_MM)
    y, x = np.ix_(*(np.arange(-(_RIM_MM // step), _RIM_MM // step + 1) * step for step in regions.spacing))
    bone = ndimage.minimum_filter(np.where(values > _BONE_HU, picture, np.inf), footprint=np.hypot(y, x) <= _RIM_MM)
    return (picture - bone)[partial & np.isfinite(bone)]


class Anatomy:
    """The figures, gathered from one slice or many."""

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(_SCALES_MM) - 1, 2)))
        self._rims: list[np.ndarray] = [np.empty(0)]

    def add(self, regions: Regions, picture: np.ndarray) -> None:
        """`picture` runs from 0 to 1."""
        for name, margin in MARGINS_MM.items():
            whole = regions.whole(name)
            if whole.any() and (region := regions.depth(whole) > margin).sum() >= _FEWEST_PIXELS:
                window = windowed(regions.values, *WINDOWS[WINDOW_OF[name]])
                pairs = zip(bands(regions, region, picture), bands(regions, region, window), strict=True)
                self._sums[name] += [(ours @ theirs, theirs @ theirs) for ours, theirs in pairs]
        if regions.brain.any():
            self._rims.append(255 * rim(regions, picture))

    def slopes(self) -> dict[str, float]:
        """For each region that was found: the slope of the picture's detail on that of its window."""
        found = {name: self._sums[name] for name in MARGINS_MM if name in self._sums and self._sums[name][:, 1].all()}
        return {name: float(np.mean(sums[:, 0] / sums[:, 1])) for name, sums in found.items()}

    def false_rim(self) -> float | None:
        """In grey levels; None without a skull."""
        rims = np.concatenate(self._rims)
        return max(0.0, float(np.percentile(rims, 95))) if len(rims) else None
