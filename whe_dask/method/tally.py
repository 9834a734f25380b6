"""What each slab tells of itself: a few counts that show a ruined picture, and the slices that have a brain."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from whe_dask.method.blood import FLATTENS_BLOOD
from whe_dask.method.colour import brightness
from whe_dask.method.resolving import Resolved
from whe_dask.settings import Settings

_SIDE = 48
_NEARLY_ALL = 0.995
_MOSTLY = 0.75
_ONE_GREY = 5
_GREYS = 256
_COUNTS = _GREYS + 3


def tally(values: np.ndarray, result: np.ndarray, resolved: Resolved, inside: float, brains: list[int]) -> np.ndarray:
    """On a lattice: how often each grey comes, the pixels in the middle, those of them above the range, and all that
    are `inside`, which is a share. Then the numbers of the slices with `brains`."""
    steps = (slice(None), *(slice(None, None, -(-n // _SIDE)) for n in values.shape[1:3]))
    values, greys = resolved.unpadded(brightness(values[steps])), brightness(result[steps])
    if greys.dtype != np.uint8:
        greys = (greys * (255 / (1 if greys.dtype.kind == "f" else np.iinfo(greys.dtype).max))).astype(np.intp)
    middle = values[:, *(slice(n // 4, n - n // 4) for n in values.shape[1:])]
    above = np.count_nonzero(middle > resolved.stored_range[1])
    counts = np.bincount(greys.ravel(), minlength=_GREYS)
    return np.concatenate([counts, [middle.size, above, inside * greys.size, *brains]])


@dataclass(frozen=True)
class Outcome:
    """What a run has to say of its picture. `brain_slices` count from 0, and are those that got the head's curves."""

    cautions: tuple[str, ...]
    brain_slices: tuple[int, ...]
    # Those of them that were found, and not stated by the settings.
    guessed_slices: tuple[int, ...]

    @classmethod
    def of(cls, tallies: Iterable[np.ndarray], mask: str | None, settings: Settings) -> "Outcome":
        tallies = list(tallies)
        brains = tuple(sorted({int(z) for each in tallies for z in each[_COUNTS:]}))
        cautions = tuple(_cautions(sum((each[:_COUNTS] for each in tallies), np.zeros(_COUNTS)), mask))
        if not settings.finds_brain:
            return cls((*cautions, FLATTENS_BLOOD) if brains else cautions, (), ())
        return cls(cautions, brains, brains if settings.region == "auto" else ())


FOUND_A_BRAIN = "Found a brain"


def found_a_brain(slices: Iterable[int], counted: str, more: str = "") -> str:
    """The note for some `slices`, with the words that say how they are `counted`. Empty if there are none."""
    where = slices_in_words(slices)
    return f"{FOUND_A_BRAIN} on {where}, {counted}.{more} `region` overrides that." if where else ""


def slices_in_words(slices: Iterable[int]) -> str:
    """Such as "slices 3 to 5, 9". Empty if there are none."""
    numbers = sorted(slices)
    runs = [[z for _, z in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    where = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"{'slices' if len(numbers) > 1 else 'slice'} {where}" if numbers else ""


def _cautions(total: np.ndarray, mask: str | None) -> list[str]:
    greys, (middle, above, inside) = total[:_GREYS], total[_GREYS:]
    share = inside / greys.sum()
    if mask == "body" and not 1 - _NEARLY_ALL < share < _NEARLY_ALL:
        return [f"The body mask is {'everything' if share > 0.5 else 'nothing'}. Check the values with `whe info`."]
    if not share:
        return ["The mask is empty, so the result is black."]
    remedy = "Check the values with `whe info`, and then `value_range` or `hu_offset`."
    if above > _MOSTLY * middle:
        return [f"The middle of the picture is mostly white, because its values lie above the range. {remedy}"]
    greys[0] = max(0, greys[0] - (1 - share) * greys.sum())  # What is outside the mask is meant to be black.
    if share > 1 - _NEARLY_ALL and np.convolve(greys, np.ones(_ONE_GREY)).max() >= _NEARLY_ALL * greys.sum():
        return [f"The result is nearly all one grey. {remedy}"]
    return []
