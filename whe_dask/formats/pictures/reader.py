"""Pictures as the slices of a volume."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from whe_dask.errors import SourceError, reading
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import Box, Reader, check_dtype
from whe_dask.formats.volume import Volume, axial_affine, spacing_guess, usable_affine

# For each EXIF orientation: whether to transpose, then the axes to flip.
_ORIENTATIONS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


@dataclass(frozen=True)
class Picture(ABC):
    """One picture in a file. Its values are `scaling`, a slope and an intercept, of those that are stored.

    A picture with a palette gives its colours, or with `as_indices` their numbers.
    """

    path: str
    _: KW_ONLY
    scaling: tuple[float, float] = (1, 0)
    as_indices: bool = False

    @abstractmethod
    def load(self) -> np.ndarray:
        """As stored: rows, columns and perhaps channels."""


@dataclass(frozen=True)
class Facts:
    """What a picture's file says of it. `pixel` is (row, column) and `gap` is between slices, in millimetres."""

    pixel: tuple[float, float] | None = None
    gap: float | None = None
    inverted: bool = False
    notes: tuple[str, ...] = ()

    def volume(self, reader: Reader, name: str, format: str, files: tuple[str, ...]) -> Volume:
        volume = Volume(reader, axial_affine(), name, format, inverted=self.inverted, notes=self.notes, files=files)
        spacing = self.pixel and (self.gap or self.pixel[1], *self.pixel)
        if not spacing or not usable_affine(axial_affine(spacing)):
            return volume
        guess = spacing_guess("No distance between the slices is stated", f"the pixel width of {spacing[0]:g} mm")
        return volume.spaced(spacing).noting(*[guess] * (not self.gap and reader.shape[0] > 1))


def upright(picture: np.ndarray, orientation: Any) -> np.ndarray:
    """`picture` as viewers show it."""
    transposed, flips = _ORIENTATIONS.get(orientation, (False, ()))
    return np.flip(picture.swapaxes(0, 1) if transposed else picture, flips)


class PictureReader(Reader):
    """Pictures of one size and type as slices. Alpha is dropped, and three equal channels are grey."""

    def __init__(self, pictures: Sequence[Picture], frames: int = 1) -> None:
        self.pictures, self.frames = pictures, frames
        first = self._load(pictures[0])
        check_dtype(pictures[0].path, first.dtype)
        self.shape, self.grain = (len(pictures) // frames, *first.shape[:2]), (1, *first.shape[:2])
        self.stored = first.dtype.newbyteorder("=")
        self.dtype = rescaled_dtype(self.stored, 8 * self.stored.itemsize, (each.scaling for each in pictures))
        if first.ndim == 3 and (_has_colour(first) or any(_has_colour(self._load(each)) for each in pictures[1:])):
            self.channels = (3,)

    def as_labels(self) -> Reader:
        if self.pictures[0].as_indices:
            return self
        return PictureReader([replace(each, as_indices=True) for each in self.pictures], self.frames)

    def origin(self, z: int) -> tuple[str, int] | None:
        return None if self.pictures[0].path == self.pictures[-1].path else (self.pictures[z].path, 0)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out, expected = self.empty(box), (*self.shape[1:], *self.channels)
        for target, picture in zip(out, self.pictures[frame * self.shape[0] + box[0].start :], strict=False):
            pixels = self._load(picture)
            if not self.channels and pixels.ndim == 3 and not _has_colour(pixels):
                pixels = pixels[..., 0]
            if pixels.shape != expected or pixels.dtype.name != self.stored.name:
                raise SourceError(
                    f"{picture.path} has a picture of {pixels.shape} {pixels.dtype.name}, but its stack starts with "
                    f"{expected} {self.stored}. Keep only pictures of one size and type together."
                )
            rescale(pixels[box[1:]], *picture.scaling, target)
        return out

    @staticmethod
    def _load(picture: Picture) -> np.ndarray:
        with reading(picture.path):
            pixels = picture.load()
        return pixels if pixels.ndim == 2 else pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]


def _has_colour(picture: np.ndarray) -> bool:
    return picture.ndim == 3 and bool((picture[..., 1:] != picture[..., :1]).any())
