"""A last net under each run: a few counts of every slab that tell whether its picture is ruined."""

from collections.abc import Iterable

import numpy as np

from whe_dask.method.colour import brightness
from whe_dask.method.resolving import Resolved

_SIDE = 48
_NEARLY_ALL = 0.995
_MOSTLY = 0.75
_ONE_GREY = 5
_GREYS = 256


def tally(values: np.ndarray, result: np.ndarray, resolved: Resolved, inside: float) -> np.ndarray:
    """On a lattice: how often each grey comes, the pixels in the middle, those of them above the range, and all that
    are `inside`, which is a share."""
    steps = (slice(None), *(slice(None, None, -(-n // _SIDE)) for n in values.shape[1:3]))
    values, greys = resolved.unpadded(brightness(values[steps])), brightness(result[steps])
    greys = (greys * (255 / (1 if greys.dtype.kind == "f" else np.iinfo(greys.dtype).max))).astype(np.intp)
    middle = values[:, *(slice(n // 4, n - n // 4) for n in values.shape[1:])]
    above = np.count_nonzero(middle > resolved.stored_range[1])
    return np.append(np.bincount(greys.ravel(), minlength=_GREYS), np.array([middle.size, above, inside * greys.size]))


def cautions(tallies: Iterable[np.ndarray], mask: str | None) -> list[str]:
    total = np.sum(list(tallies), axis=0)
    greys, (middle, above, inside) = total[:_GREYS], total[_GREYS:]
    share = inside / greys.sum()
    if mask == "body" and not 1 - _NEARLY_ALL < share < _NEARLY_ALL:
        return [f"The body mask is {'everything' if share > 0.5 else 'nothing'}. Check the values with `whe info`."]
    if not share:
        return ["The mask is empty, so the result is black."]
    remedy = "Check the values with `whe info`, and then --value-range or --hu-offset."
    if above > _MOSTLY * middle:
        return [f"The middle of the picture is mostly white, because its values lie above the range. {remedy}"]
    greys[0] = max(0, greys[0] - (1 - share) * greys.sum())  # What is outside the mask is meant to be black.
    if share > 1 - _NEARLY_ALL and np.convolve(greys, np.ones(_ONE_GREY)).max() >= _NEARLY_ALL * greys.sum():
        return [f"The result is nearly all one grey. {remedy}"]
    return []
