"""Telling which cases are unlike the rest. A dataset may mix several kinds, so no case is compared with an average."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

FEWEST_CASES = 6

# A case is usual if this share of the others is like it.
_COMPANY = 0.05
# In a normal distribution, this share of the usual gap, summed over all cases, is reached about three standard
# deviations out. Among few cases the usual gap is uncertain, so it takes at least so many.
_OF_ALL_GAPS, _FEWEST_GAPS = 0.7, 10
# A larger dataset is represented by so many cases.
_MOST_COMPARED = 200
# A mirror image is told by so many similar cases, of which this share must agree, each with this correlation.
_NEIGHBOURS, _AGREEING, _CORRELATION = 9, 0.75, 0.5


def usual_where_unusual(values: Sequence[float | None], groups: Sequence[Hashable], least: float) -> list[float | None]:
    """For each value that is unusual in its group, the group's median; else None. Closer than `least` is alike.

    A group that is too small for that is compared with all values, unless it is unlike them as a whole.
    """
    known = [at for at, value in enumerate(values) if value is not None and math.isfinite(value)]
    members, numbers, found = defaultdict(list), np.array(values, float), list[float | None]([None] * len(values))
    for at in known:
        members[groups[at]].append(at)
    for own in members.values():
        compared = numbers[own if len(own) >= FEWEST_CASES else known]
        is_odd = _are_isolated(numbers[own], compared, least)
        if len(own) < FEWEST_CASES and is_odd.sum() > max(1, len(own) / 2):
            continue
        for at in np.array(own)[is_odd]:
            found[at] = float(np.median(compared))
    return found


def _are_isolated(values: np.ndarray, among: np.ndarray, least: float) -> np.ndarray:
    """Whether each has to reach far for company: farther than `least`, and than most others by much."""
    if len(among) < FEWEST_CASES:
        return np.zeros(len(values), bool)
    among = np.sort(among)[_spread(len(among))]
    company = _company(len(among))

    def gaps(own: np.ndarray) -> np.ndarray:
        return np.partition(np.abs(own[:, None] - among), company)[:, company]

    far = max(_FEWEST_GAPS, _OF_ALL_GAPS * len(among) / company) * float(np.median(gaps(among)))
    return np.asarray(gaps(values) > max(least, far))


def has_company(row: np.ndarray, table: np.ndarray, leasts: Sequence[float]) -> bool:
    """Whether enough other rows of `table` are like this one in every column."""
    return bool(np.count_nonzero(~(np.abs(table - row) > leasts).any(axis=1)) > _company(len(table)))


def commonest_where_rare(kinds: Sequence[str | None]) -> list[str | None]:
    """For each kind that few others have, the kind that most have; else None."""
    counts = Counter(each for each in kinds if each is not None)
    total, (commonest, most) = counts.total(), (counts.most_common(1) or [("", 0)])[0]
    is_clear = total >= FEWEST_CASES and most > total / 2
    return [commonest if is_clear and each is not None and counts[each] <= _company(total) else None for each in kinds]


def are_mirrored(pictures: np.ndarray, axis: int) -> np.ndarray:
    """Whether each of some volumes is lopsided along `axis` the other way than those that are most like it."""
    if len(pictures) < FEWEST_CASES:
        return np.zeros(len(pictures), bool)
    mirrored = np.flip(pictures, axis + 1)
    even, odd = ((pictures + sign * mirrored).reshape(len(pictures), -1) for sign in (1, -1))
    odd /= np.linalg.norm(odd, axis=1, keepdims=True) + 1
    among, found = _spread(len(pictures)), np.zeros(len(pictures), bool)
    squares, agreement = np.square(even[among]).sum(axis=1), odd[among] @ odd[among].T
    for at, (own_even, own_odd) in enumerate(zip(even, odd, strict=True)):
        nearest = np.argsort(squares - 2 * even[among] @ own_even, kind="stable")
        nearest = nearest[among[nearest] != at][:_NEIGHBOURS]
        opposite = nearest[odd[among[nearest]] @ own_odd < -_CORRELATION]
        if len(opposite) >= _AGREEING * len(nearest):
            found[at] = np.median(agreement[np.ix_(opposite, opposite)]) > _CORRELATION
    return found


def _company(count: int) -> int:
    """How many others a usual case has like it, among so many."""
    return max(2, math.ceil(_COMPANY * (count - 1)))


def _spread(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _MOST_COMPARED).round().astype(int))
