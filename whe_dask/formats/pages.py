"""Pictures as the slices of a volume."""

from typing import Any, Protocol

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.reader import Box, Reader, check_dtype, reading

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


class Page(Protocol):
    """One picture in a file."""

    @property
    def path(self) -> str: ...

    def load(self) -> np.ndarray:
        """Rows, columns and perhaps channels."""


def upright(picture: np.ndarray, orientation: Any) -> np.ndarray:
    """`picture` as viewers show it."""
    transposed, flips = _ORIENTATIONS.get(orientation, (False, ()))
    return np.flip(picture.swapaxes(0, 1) if transposed else picture, flips)


class PageReader(Reader):
    """Pages of one size and type as slices. Alpha is dropped, and three equal channels are grey."""

    def __init__(self, pages: list[Page], frames: int = 1) -> None:
        self.pages, self.frames = pages, frames
        first = self._load(pages[0])
        check_dtype(pages[0].path, first.dtype)
        self.shape, self.grain = (len(pages) // frames, *first.shape[:2]), (1, *first.shape[:2])
        self.dtype = first.dtype.newbyteorder("=")
        if first.ndim == 3 and (_has_colour(first) or any(_has_colour(self._load(page)) for page in pages[1:])):
            self.channels = (3,)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = np.empty((*(side.stop - side.start for side in box), *self.channels), self.dtype)
        for target, page in zip(out, self.pages[frame * self.shape[0] + box[0].start :], strict=False):
            picture = self._load(page)
            if not self.channels and picture.ndim == 3 and not _has_colour(picture):
                picture = picture[..., 0]
            if picture.shape != (*self.shape[1:], *self.channels) or picture.dtype.name != self.dtype.name:
                raise SourceError(
                    f"{page.path} has a picture of {picture.shape} {picture.dtype.name}, but its stack starts with "
                    f"{(*self.shape[1:], *self.channels)} {self.dtype}. Keep only pictures of one kind together."
                )
            target[...] = picture[box[1:]]
        return out

    @staticmethod
    def _load(page: Page) -> np.ndarray:
        with reading(page.path):
            picture = page.load()
        return picture if picture.ndim == 2 else picture[..., 0] if picture.shape[2] < 3 else picture[..., :3]


def _has_colour(picture: np.ndarray) -> bool:
    return picture.ndim == 3 and bool((picture[..., 1:] != picture[..., :1]).any())
