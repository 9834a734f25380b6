"""Readers: small picklable objects that fetch boxes of voxels, rescaled."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from whe_dask.errors import SourceError, WheError

Box = tuple[slice, ...]
Request = tuple[int, Box]

MAX_PLANE = 16384**2
MAX_SLICES = 1_000_000
MAX_VOXELS = 1 << 42
# Deflate cannot shrink anything by more than this.
MAX_DEFLATE_RATIO = 1032


class Reader(ABC):
    """One or more `frames` of `shape`, three axes. Colour has a fourth axis of `channels` in what is read.

    `grain` is the smallest box that can be read without waste. A `sequential` reader is cheap only through `stream`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    grain: tuple[int, ...]
    frames = 1
    channels: tuple[int, ...] = ()
    sequential = False

    @abstractmethod
    def read(self, frame: int, box: Box) -> np.ndarray:
        """The voxels in `box`, whose slices have both ends, within the shape, and no step."""

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        """Read each of `requests`, which are in the order that `boxes` gives. Run it to its end."""
        return (self.read(*request) for request in requests)

    def slab(self, frame: int, slices: range) -> np.ndarray:
        """Whole planes along the first axis."""
        return self.read(frame, self.slab_box(slices))

    def slab_box(self, slices: range) -> Box:
        return (slice(slices.start, slices.stop), *(slice(0, n) for n in self.shape[1:]))

    def limited(self, lo: float, hi: float) -> "Reader":
        """For a caller to whom values beyond `lo` and `hi` are all alike. It matters to readers that interpolate."""
        return self

    @property
    def voxel_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.channels)

    def box_shape(self, voxels: int) -> tuple[int, ...]:
        """Whole grains that hold about `voxels`, or one grain if that is larger."""
        box = [min(size, n) for size, n in zip(self.grain, self.shape, strict=True)]
        for axis in (2, 1, 0):
            box[axis] = min(self.shape[axis], box[axis] * max(1, voxels // math.prod(box)))
        return tuple(box)

    def boxes(self, box_shape: tuple[int, ...]) -> list[Request]:
        """Boxes that tile all frames."""
        axes = [[slice(r.start, r.stop) for r in cut(n, size)] for n, size in zip(self.shape, box_shape, strict=True)]
        return [(frame, box) for frame in range(self.frames) for box in product(*axes)]


class ArrayReader(Reader):
    """Anything indexed like a NumPy array. It is `sequential` so that it is staged, not sent to every worker."""

    sequential = True

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.grain = array.shape, array.dtype, (1, *array.shape[1:])

    def read(self, frame: int, box: Box) -> np.ndarray:
        return np.asarray(self.array[box])

    def write(self, frame: int, box: Box, values: np.ndarray) -> None:
        self.array[box] = values


class Turned(Reader):
    """Another reader with its axes in `order`; the new axes in `flips` run backwards."""

    def __init__(self, inner: Reader, order: tuple[int, ...], flips: tuple[int, ...] = ()) -> None:
        self.inner, self.order, self.flips = inner, order, flips
        self.shape, self.grain = (tuple(sizes[axis] for axis in order) for sizes in (inner.shape, inner.grain))
        self.dtype, self.frames, self.channels = inner.dtype, inner.frames, inner.channels
        self.sequential = inner.sequential

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self._outer(self.inner.read(frame, self._inner(box)))

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        if self.flips:
            return super().stream(requests)
        return map(self._outer, self.inner.stream((frame, self._inner(box)) for frame, box in requests))

    def limited(self, lo: float, hi: float) -> Reader:
        return Turned(self.inner.limited(lo, hi), self.order, self.flips)

    def _inner(self, box: Box) -> Box:
        sides = [
            slice(n - side.stop, n - side.start) if axis in self.flips else side
            for axis, (side, n) in enumerate(zip(box, self.shape, strict=True))
        ]
        return tuple(sides[self.order.index(axis)] for axis in range(3))

    def _outer(self, values: np.ndarray) -> np.ndarray:
        return np.flip(values.transpose(*self.order, *range(3, values.ndim)), self.flips)


def cut(total: int, size: int) -> list[range]:
    """`range(total)` in pieces of `size`."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def check_size(name: str, shape: tuple[int, ...], frames: int = 1) -> None:
    """Refuse a volume, (slices, rows, columns), that is empty or past the limits."""
    size = " × ".join(map(str, (frames, *shape) if frames != 1 else shape))
    if min(frames, *shape) < 1:
        raise SourceError(f"{name} holds no voxels: its size is {size}. Export it again.")
    if math.prod(shape[1:]) > MAX_PLANE or frames * shape[0] > MAX_SLICES or frames * math.prod(shape) > MAX_VOXELS:
        raise SourceError(
            f"{name} claims {size} voxels, past the limits of 16384² pixels a slice, {MAX_SLICES:,} slices "
            "and 2⁴² voxels. If its header is right, crop or split it."
        )


def check_dtype(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "buif":
        raise SourceError(f"{name} holds values of type {dtype}, not real numbers. Save it with one number a voxel.")


def damaged(name: str, cause: str) -> SourceError:
    return SourceError(f"{name} is damaged or cut short: {cause}. Copy or export it again.")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an error that names the file."""
    try:
        yield
    except (WheError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError, IsADirectoryError, ConnectionError) as error:
        raise SourceError(f"{name} cannot be read: {error.strerror or error}. Check the path and access.") from error
    except Exception as error:
        raise damaged(name, str(error).partition("\n")[0][:200].rstrip(". ") or type(error).__name__) from error
