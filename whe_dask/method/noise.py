"""The noise of a slice's soft tissue, which the clip limits can follow.

Each slice is judged alone, so that slices stay independent. The figure must then change as smoothly along the scan as
the noise itself: it is taken from the calmest patches, which edges and streaks do not reach, and never in whole units.
A patch's figure is the mean absolute difference of pixels that lie `APART`, scaled to a standard deviation.
"""

import math
from functools import lru_cache

import numpy as np

SOFT_TISSUE_HU = (0.0, 200.0)
PATCH = 8
# CT's noise is correlated between neighbours, so pixels this far apart are compared.
APART = 4

_MOST_PATCHES_ACROSS = 48
_CALMEST = 0.15
# With fewer patches of soft tissue than this share, the figure fades towards infinity instead of jumping there.
_ENOUGH = 0.02
_MEAN_DIFFERENCE_PER_SIGMA = 2 / math.sqrt(math.pi)


@lru_cache(maxsize=8)
def patch_starts(pixels: int) -> np.ndarray:
    """Where patches start along an axis: evenly spread, and the same from either end."""
    count = 2 * min(pixels // (2 * PATCH) + 1, _MOST_PATCHES_ACROSS // 2) if pixels >= PATCH else 0
    half = np.linspace(0, pixels - PATCH, count)[: count // 2].astype(np.int64)
    return np.concatenate([half, pixels - PATCH - half[::-1]])


def noise_of(differences: np.ndarray, patches: int) -> float:
    """The standard deviation, from the mean absolute `differences` in those of all `patches` that are soft tissue."""
    if not len(differences):
        return math.inf
    ordered = np.sort(differences)
    calm = np.interp(_CALMEST * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    return float(calm / _MEAN_DIFFERENCE_PER_SIGMA / min(1, len(ordered) / (_ENOUGH * patches)))
