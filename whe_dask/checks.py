"""Checks of single values that a user gives. Each returns the value in its plain form, or says what is needed."""

import contextlib
import math
from collections.abc import Callable
from itertools import pairwise
from numbers import Real
from typing import Any, NoReturn

from whe_dask.errors import ArgumentError

# A function of the image's values, as (value, number) with rising values.
Points = tuple[tuple[float, float], ...]
# Likewise, as (value, Cb, Cr).
TintPoints = tuple[tuple[float, ...], ...]

MAX_POINTS = 1000
MAX_ANCHORS = 8


def refuse(name: str, value: object, need: str) -> NoReturn:
    quoted = isinstance(value, str) and value.replace(".", "", 1).isdigit()
    raise ArgumentError(f"{name} is {value!r:.300}, but it must be {need}.{' Leave out the quotes.' * quoted}")


def number(name: str, value: Any, need: str, valid: Callable[[float], bool]) -> float:
    if isinstance(value, str) and value.lower() == "inf":
        value = math.inf
    with contextlib.suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and valid(float(value)):
            return float(value)
    refuse(name, value, need)


def items(value: Any) -> list[Any] | None:
    """The items of a list, tuple or array; None for anything else."""
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) >= 1 else None


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """One of `choices`, given in any letter case."""
    if not isinstance(value, str) or value.lower() not in choices:
        refuse(name, value, f"one of {', '.join(choices)}")
    return value.lower()


def switch(name: str, value: Any) -> bool:
    if type(value).__name__ != "bool":  # NumPy's has the same name.
        refuse(name, value, "true or false")
    return bool(value)


def points(name: str, value: Any) -> Points:
    need = (
        f"1 to {MAX_POINTS} points [value, number], with rising values and numbers from 0.000001 to 1000000, "
        "such as [[-100, 0.2], [300, 1]]"
    )
    return _rising_points(name, value, need, lambda x: 1e-6 <= x <= 1e6)


def _rising_points(name: str, value: Any, need: str, valid: Callable[[float], bool], numbers: int = 1) -> Any:
    """Each has a value, and that many `numbers`."""
    try:
        found = tuple(
            (number(name, at, need, lambda x: abs(x) < 1e30), *(number(name, y, need, valid) for y in rest))
            for at, *rest in (items(point) or [] for point in items(value) or [])
        )
    except ValueError:
        found = ()
    is_rising = all(a[0] < b[0] for a, b in pairwise(found))
    if not (0 < len(found) <= MAX_POINTS and is_rising and all(len(point) == 1 + numbers for point in found)):
        refuse(name, value, need)
    return found


def tone_curve(name: str, value: Any) -> Points:
    need = f"2 to {MAX_POINTS} points [HU, grey], with rising values and greys from 0 to 255 that never fall"
    found = _rising_points(name, value, need, lambda grey: 0 <= grey <= 255)
    if found[0][1] == found[-1][1] or any(a[1] > b[1] for a, b in pairwise(found)):
        refuse(name, value, need)
    return found


def anchor_points(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    """Each as (value, lowest grey, highest grey)."""
    if value is None or items(value) == []:
        return ()
    need = (
        f"empty, or up to {MAX_ANCHORS} points [value, grey] or [value, lowest grey, highest grey], with rising values "
        "and greys from 0 to 255 that never fall, such as [[-250, 0, 110], [40, 138]]"
    )
    given = [items(point) or [] for point in items(value) or []]
    try:
        found = _rising_points(
            name,
            [each + each[1:] if len(each) == 2 else each for each in given],
            need,
            lambda grey: 0 <= grey <= 255,
            2,
        )
    except ValueError:
        refuse(name, value, need)
    falls = any(a[1] > b[1] or a[2] > b[2] for a, b in pairwise(found))
    if falls or len(found) > MAX_ANCHORS or any(lowest > highest for _, lowest, highest in found):
        refuse(name, value, need)
    return tuple(found)


def tint_points(name: str, value: Any) -> TintPoints:
    if value is None or items(value) == []:
        return ()
    need = (
        f"empty, or up to {MAX_POINTS} points [HU, Cb, Cr], with rising values from -65536 to 65536 and the other two "
        "from -128 to 128, such as [[100, 0, 0], [400, -60, 30]]"
    )
    found = _rising_points(name, value, need, lambda chroma: abs(chroma) <= 128, 2)
    if max(abs(point[0]) for point in found) > 65536:
        refuse(name, value, need)
    return found
