"""A synthetic CT of chest and head.

Coordinates are DICOM's, in millimetres: x to the patient's left, y to the back, z up.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from whe_dask import checks
from whe_dask.formats.reader import ArrayReader
from whe_dask.formats.volume import Volume, axial_affine
from whe_dask.quality.phantom_head import head

_WIDTH_MM, _HEIGHT_MM = 380.0, 300.0
_AIR, _LUNG, _FAT, _MUSCLE, _LIVER, _BLOOD, _MARROW, _CORTEX = -1000, -850, -100, 45, 75, 170, 260, 1000
_GROUND_GLASS = -550
# Before it is smoothed to about half.
_BODY_NOISE, _HEAD_NOISE = 20, 6
# The neck's length up to the middle of the brain, and with the whole head.
_NECK_MM, _HEAD_MM = 125, 210

Point = tuple[float, float, float]


def chest(slices: int = 96, size: int = 384) -> Volume:
    """Lungs with vessels, ground glass and a nodule; a liver with a dark lesion; heart, bones and noise."""
    body, rng = _Body(slices, size), np.random.default_rng(2018)
    return body.volume(_scanned(_chest(body, rng), _BODY_NOISE, rng))


def chest_and_head(slices: int = 72, size: int = 320) -> Volume:
    """`slices` of chest, and above them a neck and a head, which is scanned with less noise."""
    body, rng = _Body(slices, size), np.random.default_rng(2018)
    below = _scanned(_chest(body, rng), _BODY_NOISE, rng)
    heights = np.arange(round(_HEAD_MM / body.spacing[0]), dtype=np.float32) * body.spacing[0] - _NECK_MM
    noise = np.interp(heights, (-_NECK_MM, -_NECK_MM / 2), (_BODY_NOISE, _HEAD_NOISE))[:, None, None]
    return body.volume(np.concatenate([below, _scanned(head(heights[:, None, None], body.y, body.x), noise, rng)]))


def phantom(slices: int = 72, size: int = 320) -> Volume:
    """The made-up CT of `whe demo`, as a `Volume`: `slices` of chest, and a head above them, of `size` pixels a side.

    Examples
    --------
    >>> phantom(12, 96).shape
    (20, 96, 96)
    """
    for name, value in (("slices", slices), ("size", size)):
        checks.number(name, value, "a whole number from 8 to 1024", lambda n: n.is_integer() and 8 <= n <= 1024)
    return chest_and_head(int(slices), int(size))


def _scanned(values: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
    blurred = ndimage.gaussian_filter(values, (0.3, 0.7, 0.7))
    blurred += noise * ndimage.gaussian_filter(rng.standard_normal(values.shape, np.float32), (0, 0.6, 0.6))
    return np.rint(blurred).clip(-1024).astype(np.int16)


def _chest(body: "_Body", rng: np.random.Generator) -> np.ndarray:
    body.add_wall()
    lungs = body.add_lungs()
    for side in (-1, 1):
        for direction in rng.normal(size=(14, 3)) * (0.5, 0.9, 1.3) + (side * 0.9, 0.1, 0):
            for centre, radius in _vessel(np.array([side * 36.0, 12, 15]), direction, 3.3, rng):
                body.ball(centre, radius, _BLOOD - 60, lungs)
    body.add_organs()
    body.add_bones()
    body.ball((-88, 22, 0), 9, _GROUND_GLASS, lungs)
    body.ball((92, 40, 2), 4.5, 20, lungs)
    body.ball((-62, 8, -112), 13, _LIVER - 30)
    body.ball((118, -42, 0), 7, _MUSCLE - 75, ~lungs)
    return body.values


def _vessel(start: np.ndarray, direction: np.ndarray, radius: float, rng: np.random.Generator) -> Iterator[tuple]:
    """Balls along a tree that forks until it is too thin to see."""
    direction = direction / np.linalg.norm(direction)
    length = rng.uniform(4, 8) * radius + 7
    for distance in np.arange(0, length, max(radius * 0.7, 1.2)):
        yield start + distance * direction, radius
    for _ in range(2 if radius > 0.8 else 0):
        yield from _vessel(start + length * direction, direction + rng.normal(0, 0.5, 3), radius * 0.72, rng)


class _Body:
    def __init__(self, slices: int, size: int) -> None:
        self.spacing = (_HEIGHT_MM / slices, _WIDTH_MM / size, _WIDTH_MM / size)
        shape = (slices, size, size)
        centred = (
            ((np.arange(n) - (n - 1) / 2) * step).astype(np.float32)
            for n, step in zip(shape, self.spacing, strict=True)
        )
        self.z, self.y, self.x = np.ix_(*centred)
        self.values = np.full(shape, _AIR, np.float32)
        # The chest narrows towards the neck; the wall is laid out in shells of this radius.
        taper = 1 - 0.22 * np.clip(self.z / 150, 0, 1) ** 2
        self.shell = (np.abs(self.x / (168 * taper)) ** 2.5 + np.abs(self.y / (118 * taper)) ** 2.5) ** 0.4

    def volume(self, values: np.ndarray) -> Volume:
        affine = axial_affine(self.spacing, [axis.flat[0] for axis in (self.z, self.y, self.x)])
        return Volume(ArrayReader(values), affine, "phantom", "array", "full", True)

    def ellipsoid(self, centre: Point, radii: Point) -> np.ndarray:
        (x, y, z), (a, b, c) = centre, radii
        return ((self.x - x) / a) ** 2 + ((self.y - y) / b) ** 2 + ((self.z - z) / c) ** 2 < 1

    def rod(self, x: float, y: float, width: float, depth: float) -> np.ndarray:
        return self.ellipsoid((x, y, 0), (width, depth, np.inf))

    def ball(self, centre: Point, radius: float, value: float, within: np.ndarray | None = None) -> None:
        """With soft edges, so that a vessel thinner than a voxel fades."""
        axes = list(zip((self.z.ravel(), self.y.ravel(), self.x.ravel()), centre[::-1], strict=True))
        box = tuple(slice(*axis.searchsorted((at - radius - 1, at + radius + 1))) for axis, at in axes)
        if any(side.start == side.stop for side in box):  # It lies between two slices.
            return
        z, y, x = ((axis[side] - at) ** 2 for (axis, at), side in zip(axes, box, strict=True))
        share = np.clip(radius + 0.5 - np.sqrt(x + y[:, None] + z[:, None, None]), 0, 1) * (
            1 if within is None else within[box]
        )
        self.values[box] += (value - self.values[box]) * share

    def add_wall(self) -> None:
        self.values[self.shell < 1] = _MUSCLE - 20
        self.values[self.shell < 0.985] = _FAT
        self.values[self.shell < 0.92 + 0.012 * np.sin(9 * np.arctan2(np.abs(self.x), self.y))] = _MUSCLE
        self.values[self.shell < 0.77] = _FAT + 25
        table = np.hypot(self.x, self.y + 320) - 452
        self.values[:, ((np.abs(table - 6) < 7) & (np.abs(table - 6) > 5) & (np.abs(self.x) < 165))[0]] = 150

    def add_lungs(self) -> np.ndarray:
        lungs = (self.ellipsoid((-80, 8, -30), (64, 98, 165)) | self.ellipsoid((82, 10, -30), (62, 98, 165))) & (
            self.shell < 0.77
        )
        liver, spleen = self.ellipsoid((-55, 0, -150), (108, 108, 88)), self.ellipsoid((78, 15, -165), (80, 100, 78))
        lungs &= ~(liver | spleen | self.ellipsoid((16, -30, -28), (68, 56, 66)))
        self.values[lungs] = np.broadcast_to(_LUNG + 0.3 * self.y, lungs.shape)[lungs]
        self.values[spleen & (self.shell < 0.75)] = _LIVER + 20
        self.values[liver & (self.shell < 0.75)] = _LIVER
        return lungs

    def add_organs(self) -> None:
        self.values[self.ellipsoid((16, -30, -28), (64, 52, 62))] = _MUSCLE + 25
        self.values[self.ellipsoid((38, -28, -26), (27, 30, 48))] = _BLOOD
        self.values[self.ellipsoid((-14, -42, -22), (25, 24, 46))] = _BLOOD - 30
        self.values[self.ellipsoid((4, -2, -8), (24, 13, 30))] = _BLOOD
        self.values[self.rod(22, 38, 13, 13) & (self.z < 70)] = _BLOOD
        self.values[self.rod(-4, 32, 6, 5)] = _MUSCLE
        self.values[self.rod(0, 5, 9, 9) & (self.z > 35)] = _AIR

    def add_bones(self) -> None:
        vertebra = (self.z + 10) % 27 < 22
        self.values[self.rod(0, 84, 34, 22)] = _MUSCLE
        self.values[self.rod(0, 60, 19, 16)] = _LIVER + 15
        for x, y, width, depth in ((0, 60, 19, 16), (0, 85, 14, 12), (0, 101, 4, 10)):
            self._bone(self.rod(x, y, width, depth) & vertebra, self.rod(x, y, width - 2, depth - 2))
        self.values[self.rod(0, 84, 9, 8)] = 20
        self._bone(self.rod(0, -95, 16, 6) & (np.abs(self.z) < 85), self.rod(0, -95, 14, 4))
        # Ribs slope down towards the front.
        along = ((self.z - 0.55 * self.y) % 28 - 14) / 6.5
        rib = ((self.shell - 0.81) / 0.032) ** 2 + along**2
        self._bone((rib < 1) & (np.abs(self.x) > 24) & (self.y > -80), rib < 0.4)

    def _bone(self, outer: np.ndarray, inner: np.ndarray) -> None:
        self.values[outer] = _CORTEX
        self.values[outer & inner] = _MARROW
