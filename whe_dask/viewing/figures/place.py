"""Which cuts a figure shows, and how much of each."""

import math
import re
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.errors import ArgumentError
from whe_dask.formats.reader import Pick
from whe_dask.viewing.cuts import PLANES, View

# Of a larger cut, only every second or third pixel is read.
_LONGEST_SIDE = 2048
_SLICES = re.compile(r"(-?\d*):(-?\d*)(?::(-?\d*))?")


@dataclass(frozen=True)
class Crop:
    """The part of the cuts across `axis` that is shown.

    Attributes
    ----------
    rows, columns
        Which of a cut's are read.
    steps
        Millimetres right and down for a step of one column and one row of the whole cut, as in `View.steps`.
    middle, size
        Of what is shown, in those millimetres.
    """

    axis: int
    rows: range
    columns: range
    steps: np.ndarray
    middle: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, view: View, axis: int, centre: np.ndarray, field: float | None) -> "Crop":
        """A square of `field` millimetres around the voxel `centre`, moved and cut so that it stays in the scan."""
        others = [other for other in (2, 1, 0) if other != axis]
        steps, counts = view.steps(axis).round(9), np.take(view.shape, others)
        corners = steps @ _corners(np.full(2, -0.5), counts - 0.5)
        lowest, highest = corners.min(axis=1), corners.max(axis=1)
        size = np.minimum(highest - lowest, field or math.inf)
        middle = np.clip(steps @ centre[others], lowest + size / 2, highest - size / 2)
        reach = np.linalg.solve(steps, _corners(middle - size / 2, middle + size / 2))
        starts = np.floor(reach.min(axis=1) + 0.5).clip(0, counts - 1).astype(int)
        stops = np.ceil(reach.max(axis=1) + 0.5).clip(starts + 1, counts).astype(int)
        stride = math.ceil((stops - starts).max() / _LONGEST_SIDE)
        columns, rows = (range(start, stop, stride) for start, stop in zip(starts, stops, strict=True))
        return cls(axis, rows, columns, steps, middle, size)

    @property
    def to_millimetres(self) -> np.ndarray:
        """The 3 × 3 matrix from a column and a row of what is read."""
        first = self.steps @ [self.columns.start, self.rows.start]
        return np.vstack([np.column_stack([self.steps * self.rows.step, first]), [0, 0, 1]])

    def pick(self, indices: Any) -> Pick:
        """The voxels of the cuts at `indices`."""
        sides = [np.array(self.rows), np.array(self.columns)]
        return (*sides[: self.axis], np.array(indices), *sides[self.axis :])


def _corners(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    return np.array(list(product(*zip(lowest, highest, strict=True)))).T


def plane_axes(view: View, plane: Any) -> list[int]:
    """The axes across the planes that a user named. By default that of the slices which are mapped."""
    if plane is None:
        return [view.slice_axis]
    names, known = plane.split(",") if isinstance(plane, str) else checks.items(plane), tuple(map(str.lower, PLANES))
    if not names:
        checks.refuse("plane", plane, f"some of {', '.join(known)}")
    chosen = [checks.choice("plane", name.strip() if isinstance(name, str) else name, known) for name in names]
    return [known.index(name) for name in dict.fromkeys(chosen)]


def voxel_at(view: View, at: Any) -> np.ndarray:
    """The voxel that holds the point which a user gave in RAS+ millimetres."""
    parts = checks.items(at) or []
    if len(parts) != 3:
        checks.refuse("at", at, "X,Y,Z in RAS+ millimetres, such as -60,12.5,-140")
    point = np.array([checks.number("at", each, "a number of millimetres", math.isfinite) for each in parts])

    def voxel(point: np.ndarray) -> np.ndarray | None:
        nearest = np.floor(np.linalg.solve(view.affine, [*point, 1])[:3] + 0.5)
        return nearest if ((nearest >= 0) & (nearest < view.shape)).all() else None

    if (found := voxel(point)) is not None:
        return found
    corners = view.affine[:3, :3] @ _corners(np.zeros(3), np.subtract(view.shape, 1)) + view.affine[:3, 3:]
    ranges = ", ".join(
        f"{name} from {own.min():.1f} to {own.max():.1f}" for name, own in zip("XYZ", corners, strict=True)
    )
    hint = "" if voxel(point * [-1, -1, 1]) is None else " If it is in DICOM's or ITK's LPS+, negate X and Y."
    tilt = ", and is tilted" if view.scan.is_sheared else ""
    raise ArgumentError(
        f"The point {','.join(f'{each:g}' for each in point)} is outside the scan, which has {ranges} mm{tilt}.{hint}"
    )


def slice_numbers(view: View, axis: int, given: Any) -> range:
    """The slices across `axis` that a user gave as a number, a Python range or slice, or as "A:B:STEP"."""
    count, ends = view.shape[axis], _ends(given)
    start, stop, step = (usual if end is None else end for end, usual in zip(ends, (0, count, 1), strict=True))
    if not (0 <= start < stop <= count and step > 0):
        raise ArgumentError(
            f"slice is {given!r}, but the {view.plane_name(axis).lower()}s go from 0 to {count - 1}. "
            f"A range rises, and leaves its end out: all are 0:{count}."
        )
    return range(start, stop, step)


def is_range(given: Any) -> bool:
    return isinstance(given, range | slice) or (isinstance(given, str) and ":" in given)


def _ends(given: Any) -> list[int | None]:
    ends: list[Any] = [given]
    if isinstance(given, range | slice):
        ends = [given.start, given.stop, given.step]
    elif isinstance(given, str) and (found := _SLICES.fullmatch(given.replace(" ", ""))):
        ends = [int(each) if each and each != "-" else None for each in found.groups()]
    elif isinstance(given, str) and re.fullmatch(r"\s*-?\d+\s*", given):
        ends = [int(given)]
    if not all(each is None or (isinstance(each, Integral) and not isinstance(each, bool)) for each in ends):
        checks.refuse("slice", given, "a whole number, or a range such as 40:80 or 40:80:5")
    return ends if len(ends) == 3 else [ends[0], ends[0] + 1, 1]
