"""Measuring flicker: how the grey of one value at one place changes from slice to slice."""

from collections.abc import Callable

import numpy as np

from whe_dask.method.masks import body
from whe_dask.method.values import TISSUE_ABOVE_HU

PROBES_HU = (-850, -100, 20, 40, 400)

_PLACES = 8


def flicker(volume: np.ndarray, operator: Callable[[np.ndarray], np.ndarray], spacing: tuple[float, ...]) -> np.ndarray:
    """For each of `PROBES_HU`: the median change between neighbouring slices, at places inside the body in both.

    The probes are single pixels on a lattice. `operator` takes the volume in HU, and the result is in its grey levels.
    """
    rows, columns = ((np.arange(1, _PLACES + 1) * n // (_PLACES + 1)) for n in volume.shape[1:])
    where = (slice(None), rows[:, None, None], columns[:, None] + np.arange(len(PROBES_HU)))
    inside = np.array([body(plane, spacing[1:], TISSUE_ABOVE_HU)[np.ix_(rows, columns)] for plane in volume])
    probed = volume.astype(np.float32)
    probed[where] = PROBES_HU
    changes = np.abs(np.diff(operator(probed)[where], axis=0))
    return np.median(changes[inside[1:] & inside[:-1]], axis=0)
