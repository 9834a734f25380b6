"""The values that a tint follows with `tint_edges`.

A pixel that is half air and half tissue has the value of ground glass, and would get its colour. So it takes the value
of the nearer side. Where there is no edge at all, the mean of its neighbours keeps noise from speckling.
"""

import numpy as np

from whe_dask.method.votes import ramp
from whe_dask.settings import HOUNSFIELD_RANGE

_REACH_MM, _REACH_PIXELS = 1.4, (2, 4)
# In HU, from where each condition begins to hold to where it holds in full. There is an edge if the neighbours have
# both tissue and air. They are calm if their values span little.
TISSUE, AIR, CALM = (-300, -172), (-600, -728), (216, 88)
# A pixel lies on an edge only below this, and takes no higher value there.
FAT = -100


def neighbour_steps(spacing: float) -> tuple[int, int]:
    """How far away the nearer and the further neighbours lie along an axis. Among small pixels, some are skipped."""
    further = int(np.clip(round(_REACH_MM / spacing), *_REACH_PIXELS))
    return further // 2, further


def cleaned(plane: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The definition, for a slice in HU, with 5 × 5 neighbours. NaN counts as air, and the outermost pixels repeat."""
    values = np.floor(np.nan_to_num(plane, nan=-np.inf).clip(*HOUNSFIELD_RANGE) + 0.5)
    rows, columns = (
        [(np.arange(pixels) + step).clip(0, pixels - 1) for step in (-further, -nearer, 0, nearer, further)]
        for pixels, (nearer, further) in zip(plane.shape, map(neighbour_steps, spacing), strict=True)
    )
    near = np.array([values[np.ix_(row, column)] for row in rows for column in columns])
    lo, hi, mean = near.min(axis=0), near.max(axis=0), near.mean(axis=0)
    on_edge = np.minimum(ramp(hi, TISSUE), ramp(lo, AIR)) * (values < FAT)
    side = np.where(2 * values > lo + np.minimum(hi, 0), np.minimum(hi, FAT), lo)
    return np.asarray(values + on_edge * (side - values) + ramp(hi - lo, CALM) * (mean - values))
