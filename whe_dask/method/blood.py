"""Whether settings flatten fresh blood, judged by the tone curve that they give to a usual brain."""

from functools import lru_cache

import numpy as np

from whe_dask.method.curves import level_table
from whe_dask.settings import Settings

FLATTENS_BLOOD = (
    "This scan shows a head, where these settings flatten fresh blood: a bleed can be easy to miss. Use the preset ct2."
)

# A head as seen from within its brain: the share, the mean and the spread in HU of brain, blood, bone and air.
_HEAD = ((0.75, 32, 6), (0.04, 68, 6), (0.11, 900, 400), (0.10, -1000, 10))
_NOISE_HU, _BRAIN_WINDOW_HU = 4, 80
_NORMAL_HU, _BLEED_HU = (26, 38), (32, 68)
# As shares of the brain window's slope: from here a picture passes for one of the brain, and blood shows well enough.
_SHOWS_BRAIN, _SHOWS_BLOOD = 0.45, 0.85


@lru_cache(maxsize=8)
def flattens_blood(settings: Settings) -> bool:
    """For resolved settings: whether normal brain looks as in its window, while a bleed stands out far less."""
    assert settings.fixed_range
    may_be_hu = settings.hu_offset != "auto" or settings.fixed_range[0] < 0
    if settings.finds_brain or not may_be_hu:
        return False
    table, values = level_table(settings), np.arange(-1024, 3072, 0.25)
    density = sum(share * np.exp(-(((values - mean) / spread) ** 2) / 2) / spread for share, mean, spread in _HEAD)
    counts = np.histogram(values.clip(*settings.fixed_range), table.edges, weights=density)[0] * table.weights
    clipped = np.minimum(counts / counts.sum(), table.caps(_NOISE_HU))
    greys = np.cumsum([0, *(clipped + (1 - clipped.sum()) / len(clipped))])
    brain, blood = (
        np.ptp(np.interp(ends, table.edges, greys)) * _BRAIN_WINDOW_HU / np.ptp(ends)
        for ends in (_NORMAL_HU, _BLEED_HU)
    )
    return bool(brain >= _SHOWS_BRAIN and blood < min(0.9 * brain, _SHOWS_BLOOD))
