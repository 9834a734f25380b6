"""Voxels that lie one after another in a file, plain or gzipped."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip

from whe_dask.formats.reader import MAX_DEFLATE_RATIO, Box, Reader, Request, damaged, reading
from whe_dask.formats.spool import spooled

_PIECE = 1 << 20


def is_gzip(path: str) -> bool:
    with Path(path).open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_plain(path: str) -> IO[bytes]:
    """Open `path`, unpacking it if its content is gzip, whatever its name says."""
    opener: Any = igzip.open if is_gzip(path) else open
    return opener(path, "rb")


def rescaled_dtype(stored: np.dtype[Any], bits: int, scalings: Iterable[tuple[float, float]]) -> np.dtype[Any]:
    """The smallest type that holds `bits` of `stored` after any of `scalings`, each a slope and an intercept."""
    scalings = set(scalings)
    if scalings == {(1, 0)}:
        return stored.newbyteorder("=")
    if stored.kind in "iu" and all(float(number).is_integer() for scaling in scalings for number in scaling):
        lowest = -(1 << bits - 1) if stored.kind == "i" else 0
        ends = [value * slope + shift for slope, shift in scalings for value in (lowest, lowest + (1 << bits) - 1)]
        for name in ("int16", "int32"):
            if np.iinfo(name).min <= min(ends) and max(ends) <= np.iinfo(name).max:
                return np.dtype(name)
    return np.dtype("float32" if np.can_cast(stored, np.float32) else "float64")


def rescale(plane: np.ndarray, slope: float, intercept: float, out: np.ndarray) -> None:
    """Rescale into `out`, whose type is from `rescaled_dtype`."""
    if (slope, intercept) == (1, 0):
        out[...] = plane
    elif slope == 1 and out.dtype.kind == "i":
        np.add(plane, int(intercept), out=out, dtype=np.int32, casting="unsafe")
    else:
        out[...] = plane * np.float64(slope) + intercept


class RawReader(Reader):
    """Frames of `shape` in C order, from `offset` on."""

    def __init__(
        self,
        path: str,
        offset: int,
        stored: np.dtype[Any],
        frames: int,
        shape: tuple[int, ...],
        scaling: tuple[float, float] = (1, 0),
    ) -> None:
        self.path, self.offset, self.stored, self.scaling = path, offset, stored, scaling
        self.frames, self.shape, self.grain = frames, shape, (1, *shape[1:])
        self.dtype = rescaled_dtype(stored, 8 * stored.itemsize, [scaling])
        self.sequential = is_gzip(path)
        needed, size = offset + frames * math.prod(shape) * stored.itemsize, Path(path).stat().st_size
        if offset < 0 or needed > size * (MAX_DEFLATE_RATIO if self.sequential else 1):
            raise damaged(path, f"its header claims {needed:,} bytes, more than its {size:,} can hold")

    def read(self, frame: int, box: Box) -> np.ndarray:
        with (
            reading(self.path),
            spooled(self.path, "", self._pieces) if self.sequential else open_plain(self.path) as file,
        ):
            return self._take(file, frame, box)

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        with reading(self.path), open_plain(self.path) as file:
            for request in requests:
                yield self._take(file, *request)
            # gzip's checksum is at the very end.
            while self.sequential and file.read(_PIECE):
                pass

    def _pieces(self) -> Iterator[bytes]:
        with open_plain(self.path) as file:
            yield from iter(lambda: file.read(_PIECE), b"")

    def _take(self, file: Any, frame: int, box: Box) -> np.ndarray:
        planes = np.empty((box[0].stop - box[0].start, *self.shape[1:]), self.stored)
        file.seek(self.offset + (frame * self.shape[0] + box[0].start) * planes[0].nbytes)
        if file.readinto(planes.view(np.uint8).reshape(-1)) != planes.nbytes:
            raise damaged(self.path, "it ends before its last voxel")
        planes = planes[:, box[1], box[2]]
        if self.scaling == (1, 0) and self.stored.isnative:
            return planes
        out = np.empty(planes.shape, self.dtype)
        for plane, target in zip(planes, out, strict=True):
            rescale(plane, *self.scaling, target)
        return out
