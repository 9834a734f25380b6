"""Readers: small picklable objects that fetch boxes of voxels, rescaled."""

import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.storage.chunks import work_array
from whe_dask.storage.places import Checksums

Box = tuple[slice, ...]
Request = tuple[int, Box]
# Sorted indices along each of three axes.
Pick = tuple[np.ndarray, ...]
# It is given a frame, some whole slices and their values: from any thread, in any order, and perhaps more than once.
Watch = Callable[[int, range, np.ndarray], None]

MAX_PLANE = 16384**2
MAX_SLICES = 1_000_000
MAX_VOXELS = 1 << 42
# Deflate cannot shrink anything by more than this.
MAX_DEFLATE_RATIO = 1032

_SAMPLED_BOX = 1 << 22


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
    # Whether `dtype` is wide enough for any value that the header allows, so that a narrower one will usually do.
    widened = False
    # How many voxels are decoded for each one that is wanted, even in a whole grain.
    overread = 1
    # Whether what is read is a view of an array, so that writing to it changes that.
    is_in_memory = False
    # What must live for as long as this reader is used: the local copy of a URL or an archive.
    keeps: object = None
    # For values in memory: the reader of the scan whose voxels they replace, one for one. DICOM needs its headers.
    stands_for: "Reader | None" = None

    @abstractmethod
    def read(self, frame: int, box: Box) -> np.ndarray:
        """The voxels in `box`, whose slices have both ends, within the shape, and no step."""

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        """Read each of `requests`, which are in the order that `boxes` gives. Run it to its end."""
        return (self.read(*request) for request in requests)

    def slab(self, frame: int, slices: range) -> np.ndarray:
        """Whole planes along the first axis."""
        return self.read(frame, self.slab_box(slices))

    def empty(self, box: Box) -> np.ndarray:
        """Room for what `read` returns."""
        return np.empty((*(side.stop - side.start for side in box), *self.channels), self.dtype)

    def slab_box(self, slices: range) -> Box:
        return (slice(slices.start, slices.stop), *(slice(0, n) for n in self.shape[1:]))

    def limited(self, lo: float, hi: float, padding: float | None) -> "Reader":
        """For a caller to whom values beyond `lo` and `hi` are all alike, and `padding` is like `lo`.

        It matters to readers that interpolate.
        """
        return self

    def as_labels(self) -> "Reader":
        """A reader of the same voxels that gives class numbers: it never interpolates, and ignores a palette."""
        return self

    def origin(self, z: int) -> tuple[str, int] | None:
        """For a source of many files: the one that holds slice `z`, and its number in that. None for a blend."""
        return None

    @property
    def unresampled(self) -> "Reader":
        """The voxels that this reader interpolates between, or else its own."""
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
    """Anything indexed like a NumPy array. It is `sequential`, to be copied to disk and not sent to workers."""

    sequential = True

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.channels, self.dtype = array.shape[:3], array.shape[3:], array.dtype
        self.grain, self.is_in_memory = (1, *self.shape[1:]), isinstance(array, np.ndarray)

    def read(self, frame: int, box: Box) -> np.ndarray:
        return np.asarray(self.array[box])

    def write(self, frame: int, box: Box, values: np.ndarray) -> Checksums:
        self.array[box] = values
        return {}


class FramesReader(Reader):
    """A Dask array of (frames, slices, rows, columns), perhaps with colour after them."""

    sequential = True

    def __init__(self, array: Any) -> None:
        self.array, self.dtype, self.grain = array, array.dtype, array.chunksize[1:4]
        self.frames, self.shape, self.channels = array.shape[0], array.shape[1:4], array.shape[4:]

    def read(self, frame: int, box: Box) -> np.ndarray:
        return np.asarray(self.array[(frame, *box)].compute(scheduler="sync"))

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        """All are computed in one graph, and wait on disk. One by one, each would compute again what they share."""
        import dask

        chunks = [self.array[(frame, *box)].rechunk(-1).to_delayed(False).item() for frame, box in requests]
        with tempfile.TemporaryDirectory(prefix="whe-") as folder:
            files = [f"{folder}/{number}.npy" for number in range(len(chunks))]
            dask.compute(*map(dask.delayed(np.save), files, chunks), scheduler="threads")
            yield from map(np.load, files)


class WorkReader(Reader):
    """A work array for frames of the shape of `like`: in the Zarr array `folder`, or without one in memory."""

    def __init__(
        self, folder: str | None, like: Reader, channels: tuple[int, ...], dtype: np.dtype[Any], chunks: tuple[int, ...]
    ) -> None:
        self.shape, self.frames, self.grain = like.shape, like.frames, chunks
        self.channels, self.dtype, self.is_in_memory = channels, dtype, folder is None
        self.array = work_array(folder, (like.frames, *like.shape, *channels), (1, *chunks, *channels), dtype)

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self.array[(slice(frame, frame + 1), *box)][0]

    def write(self, frame: int, box: Box, values: np.ndarray) -> Checksums:
        """Fill whole chunks."""
        return self.array.write((slice(frame, frame + 1), *box), values[None])


class Turned(Reader):
    """Another reader with its axes in `order`; the new axes in `flips` run backwards."""

    def __init__(self, inner: Reader, order: tuple[int, ...], flips: tuple[int, ...] = ()) -> None:
        self.inner, self.order, self.flips = inner, order, flips
        self.shape, self.grain = (tuple(sizes[axis] for axis in order) for sizes in (inner.shape, inner.grain))
        self.dtype, self.frames, self.channels = inner.dtype, inner.frames, inner.channels
        self.sequential, self.widened, self.overread = inner.sequential, inner.widened, inner.overread

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self._outer(self.inner.read(frame, self._inner(box)))

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        if self.flips:
            return super().stream(requests)
        return map(self._outer, self.inner.stream((frame, self._inner(box)) for frame, box in requests))

    def limited(self, lo: float, hi: float, padding: float | None) -> Reader:
        return Turned(self.inner.limited(lo, hi, padding), self.order, self.flips)

    def as_labels(self) -> Reader:
        return Turned(self.inner.as_labels(), self.order, self.flips)

    @property
    def unresampled(self) -> Reader:
        return Turned(self.inner.unresampled, self.order, self.flips)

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


def sample(reader: Reader, picks: list[Pick], frame: int = 0) -> list[np.ndarray]:
    """The voxels of each pick, in one pass over only the boxes that hold any."""
    outs = [np.empty((*map(len, pick), *reader.channels), reader.dtype) for pick in picks]

    def within(pick: Pick, box: Box) -> Box:
        return tuple(slice(*np.searchsorted(at, (side.start, side.stop))) for at, side in zip(pick, box, strict=True))

    # Where a slice can be read alone, read no other.
    size = reader.box_shape(_SAMPLED_BOX if reader.grain[1:] != reader.shape[1:] else 1)
    boxes = [box for each, box in reader.boxes(size) if each == frame]
    wanted = [box for box in boxes if any(all(s.start < s.stop for s in within(pick, box)) for pick in picks)]
    for box, values in zip(wanted, reader.stream((frame, box) for box in wanted), strict=True):
        for pick, out in zip(picks, outs, strict=True):
            where, taken = within(pick, box), values
            for axis in sorted(range(3), key=lambda a: (where[a].stop - where[a].start) / values.shape[a]):
                if where[axis].stop - where[axis].start < values.shape[axis]:
                    taken = taken.take(pick[axis][where[axis]] - box[axis].start, axis)
            out[where] = taken
    return outs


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
