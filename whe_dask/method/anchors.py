"""Anchors: values whose grey is held within bounds in every place, so that equalising cannot shade a tissue."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from whe_dask.method.curves import level_table
from whe_dask.settings import Settings

# Between two anchors, a tone curve counts as rising by at least this much for each level, so that a flat one stretches.
LEAST_RISE = 1e-5


class Anchors(NamedTuple):
    """The `edges` of the levels at which they lie, and the `lowest` and the `highest` grey of each, from 0 to 1.

    The ends of the range are among them, as black and white.
    """

    edges: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


@lru_cache(maxsize=8)
def anchors_of(settings: Settings) -> Anchors | None:
    """For resolved settings. Each lies at the edge that is nearest to its value; of two there, the first holds."""
    edges = level_table(settings).edges
    last = len(edges) - 1
    bounds = {0: (0.0, 0.0), last: (255.0, 255.0)}
    for value, *greys in settings.anchors:
        bounds.setdefault(int(np.abs(edges - value).argmin()), (greys[0], greys[-1]))
    if len(bounds) == 2:
        return None
    lowest, highest = np.array([bounds[edge] for edge in sorted(bounds)], np.float32).T / np.float32(255)
    return Anchors(np.array(sorted(bounds)), lowest.copy(), highest.copy())


def anchored(anchors: Anchors, position: np.ndarray, greys: np.ndarray, at_anchors: np.ndarray) -> np.ndarray:
    """The definition. Each pixel's tone curve gives it its `greys`, and has the greys `at_anchors` along a first axis.

    The curve is moved into the bounds at each anchor, and stretched to fit between them.
    """
    edges, lowest, highest = (each.reshape(-1, *[1] * greys.ndim) for each in anchors)
    shifts, rising = at_anchors.clip(lowest, highest) - at_anchors, at_anchors + LEAST_RISE * edges
    below = np.clip(np.searchsorted(anchors.edges, position, "right") - 1, 0, len(edges) - 2)[None]
    start, end = (np.take_along_axis(rising, below + step, 0)[0] for step in (0, 1))
    first, second = (np.take_along_axis(shifts, below + step, 0)[0] for step in (0, 1))
    return greys + first + (second - first) * (greys + LEAST_RISE * position - start) / (end - start)
