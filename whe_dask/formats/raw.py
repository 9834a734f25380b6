"""Voxels that lie one after another in a file, plain or packed."""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np

from whe_dask.errors import SourceError, corrupt, reading
from whe_dask.formats.description import Mapper
from whe_dask.formats.reader import MAX_DEFLATE_RATIO, Box, Reader, Request
from whe_dask.storage.deflate import GZIP_MARK, Packer, Packing, deflated, unpacked
from whe_dask.storage.spool import spooled

# Of what a compressed file holds before or after its voxels.
MAX_UNUSED_BYTES = 64 << 20

_PIECE = 1 << 20
# gzip unpacks into memory of its own first. A piece of this size stays in the cache, which saves a quarter of the time.
_UNPACKED_PIECE = 1 << 18
_MAX_RATIOS = {None: 1, "gzip": MAX_DEFLATE_RATIO, "zlib": MAX_DEFLATE_RATIO, "bzip2": 2_000_000}


def packing_of(path: str, start: int = 0) -> Packing | None:
    """Whether the content of `path` from `start` on is gzip, whatever its name says."""
    with unpacked(path, None, start) as file:
        return "gzip" if file.read(2) == GZIP_MARK else None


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
    """Frames of `shape` in C order. They begin `offset` bytes into the stream, perhaps packed, at `start`.

    A packed stream may hold `most_spare` bytes after them.
    """

    def __init__(
        self,
        path: str,
        offset: int,
        stored: np.dtype[Any],
        frames: int,
        shape: tuple[int, ...],
        scaling: tuple[float, float] = (1, 0),
        packing: Packing | None = None,
        start: int = 0,
        most_spare: int = MAX_UNUSED_BYTES,
    ) -> None:
        self.most_spare = most_spare
        self.path, self.offset, self.stored, self.scaling = path, offset, stored, scaling
        self.packing, self.start, self.sequential = packing, start, packing is not None
        self.frames, self.shape, self.grain = frames, shape, (1, *shape[1:])
        self.dtype = rescaled_dtype(stored, 8 * stored.itemsize, [scaling])
        needed, size = offset + frames * math.prod(shape) * stored.itemsize, Path(path).stat().st_size - start
        if offset < 0 or needed > size * _MAX_RATIOS[packing]:
            raise corrupt(path, f"its header claims {needed:,} bytes, more than its {size:,} can hold")

    def read(self, frame: int, box: Box) -> np.ndarray:
        with reading(self.path), spooled(self.path, "", self._pieces) if self.packing else self._open() as file:
            file.seek(self._place(frame, box) + (0 if self.packing else self.start))
            return self._take(file, box)

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        if not self.packing:
            yield from super().stream(requests)
            return
        with reading(self.path), self._open() as file:
            position = 0
            for frame, box in requests:
                place = self._place(frame, box)
                assert place >= position
                while position < place and (skipped := file.read(min(_PIECE, place - position))):
                    position += len(skipped)
                yield self._take(file, box)
                position = self._place(frame, (slice(box[0].stop, None),))
            for _ in self._rest(file, position):  # The checksum is at the very end.
                pass

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return unpacked(self.path, self.packing, self.start)

    def _pieces(self) -> Iterator[bytes]:
        with self._open() as file:
            yield from self._rest(file, 0)

    def _rest(self, file: IO[bytes], position: int) -> Iterator[bytes]:
        end = self._place(self.frames, (slice(0, None),)) + self.most_spare
        while piece := file.read(min(_PIECE, end + 1 - position)):
            if (position := position + len(piece)) > end:
                raise SourceError(
                    f"{self.path} holds more data than its header describes. Correct the sizes or the type there."
                )
            yield piece

    def _place(self, frame: int, box: Box) -> int:
        return self.offset + (frame * self.shape[0] + box[0].start) * math.prod(self.shape[1:]) * self.stored.itemsize

    def _take(self, file: Any, box: Box) -> np.ndarray:
        planes = np.empty((box[0].stop - box[0].start, *self.shape[1:]), self.stored)
        room, piece = planes.view(np.uint8).reshape(-1), _UNPACKED_PIECE if self.packing else planes.nbytes or 1
        if sum(file.readinto(room[at : at + piece]) for at in range(0, len(room), piece)) != len(room):
            raise corrupt(self.path, "it ends before its last voxel")
        planes = planes[:, box[1], box[2]]
        if self.scaling == (1, 0) and self.stored.isnative:
            return planes
        out = np.empty(planes.shape, self.dtype)
        for plane, target in zip(planes, out, strict=True):
            rescale(plane, *self.scaling, target)
        return out


class Rgb(Reader):
    """The rows of `inner` hold so many `values` for each voxel: red, green, blue and perhaps alpha."""

    channels = (3,)

    def __init__(self, inner: Reader, values: int = 3) -> None:
        self.inner, self.frames, self.dtype, self.sequential = inner, inner.frames, inner.dtype, inner.sequential
        self.values, self.shape = values, (*inner.shape[:2], inner.shape[2] // values)
        self.grain = (1, *self.shape[1:])

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self._colours(self.inner.read(frame, widened(box, self.values)))

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        return map(self._colours, self.inner.stream((frame, widened(box, self.values)) for frame, box in requests))

    def _colours(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(*rows.shape[:2], rows.shape[2] // self.values, self.values)[..., :3]


class RgbPlanes(Reader):
    """`inner` has all frames in red, then in green, then in blue, and perhaps in alpha: so many `values` in all."""

    channels = (3,)

    def __init__(self, inner: Reader, values: int) -> None:
        self.inner, self.frames, self.dtype, self.sequential = (
            inner,
            inner.frames // values,
            inner.dtype,
            inner.sequential,
        )
        self.shape, self.grain, self.overread = inner.shape, inner.grain, 2 * inner.overread

    def read(self, frame: int, box: Box) -> np.ndarray:
        return np.stack([self.inner.read(frame + colour * self.frames, box) for colour in range(3)], axis=-1)

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        wanted = list(requests)
        streams = [self.inner.stream([(frame + at * self.frames, box) for frame, box in wanted]) for at in range(3)]
        return (np.stack(colours, axis=-1) for colours in zip(*streams, strict=True))


def widened(box: Box, values: int) -> Box:
    """In rows that have that many `values` for each voxel."""
    return (*box[:2], slice(box[2].start * values, box[2].stop * values))


def file_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Formats of raw voxels have neither booleans nor half floats."""
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name)).newbyteorder("<")


def write_raw(file: IO[bytes], reader: Reader, packing: Packing | None, mapper: Mapper, head: bytes = b"") -> None:
    """Write `head` and then the voxels in C order, a grain of `reader` at a time. Threads share the packing."""

    def encode(request: Request) -> tuple[np.ndarray, list[bytes]]:
        planes = np.ascontiguousarray(reader.read(*request), file_dtype(reader.dtype))
        return planes, [deflated(plane) for plane in planes] if packing else []

    encoded = mapper(encode, reader.boxes((reader.grain[0], *reader.shape[1:])))
    if not packing:
        file.write(head)
        file.writelines(planes.data for planes, _ in encoded)
        return
    packer = Packer(file, packing)
    packer.add(head, [deflated(head)] if head else [])
    for planes, pieces in encoded:
        packer.add(planes.data, pieces)
    packer.finish()
