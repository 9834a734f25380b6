"""Where the voxels of NRRD and MetaImage lie, and how they are encoded."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.raw import MAX_UNUSED_BYTES, RawReader, Rgb, widened
from whe_dask.formats.reader import Box, Reader, Request, check_size
from whe_dask.storage.deflate import as_stream, unpacked

Encoding = Literal["raw", "zlib", "bzip2", "text", "hex"]

_PIECE = 1 << 20
_LONGEST_NUMBER = 1000


@dataclass(frozen=True)
class Voxels:
    """Each of `files` has an equal share, encoded from its place in `starts` on, after `skip` more bytes.

    A `skip` of −1 means that they are the last bytes. `sizes` are columns, rows, and perhaps slices. The `frames`
    follow one another, unless they are `interleaved` voxel by voxel. With 3 or 4 `colours`, a voxel has so many values.
    """

    files: list[str]
    starts: list[int]
    sizes: list[int]
    stored: np.dtype[Any]
    encoding: Encoding
    skip: int = 0
    frames: int = 1
    interleaved: bool = False
    colours: int = 0

    def open(self, path: str) -> tuple[Reader, tuple[str, ...]]:
        """The reader, and notes on it."""
        columns, rows, slices = (*self.sizes, 1)[:3]
        check_size(path, (slices, rows, columns), self.frames)
        frames, columns = (1, columns * self.frames) if self.interleaved else (self.frames, columns)
        columns *= self.colours or 1
        if not self.files or frames * slices % len(self.files):
            raise damaged(path, f"it names {len(self.files)} data files for {frames * slices} slices")
        share = (frames, slices) if len(self.files) == 1 else (1, frames * slices // len(self.files))
        opened = [
            self._part(*each, share[0], (share[1], rows, columns)) for each in zip(self.files, self.starts, strict=True)
        ]
        reader: Reader = opened[0][0] if len(opened) == 1 else _Joined([part for part, _ in opened], frames)
        reader = Rgb(reader, self.colours) if self.colours else reader
        note = "The data holds {:,} bytes more than the header describes; they are left out. Check its sizes and type."
        spare = sum(spare for _, spare in opened)
        return _Interleaved(reader, self.frames) if self.interleaved else reader, (note.format(spare),) if spare else ()

    def _part(self, file: str, start: int, frames: int, shape: tuple[int, ...]) -> tuple[RawReader, int]:
        """With the bytes that it leaves unread, if they are a row or more. Less is a line's end or padding."""
        needed, row = frames * math.prod(shape) * self.stored.itemsize, max(8, shape[2] * self.stored.itemsize)
        size, skip = Path(file).stat().st_size - start, self.skip
        if self.encoding == "raw":
            skip = max(0, size - needed) if skip == -1 else skip
            spare = size - needed - skip
            return RawReader(file, skip, self.stored, frames, shape, start=start), spare if spare >= row else 0
        if self.encoding in ("text", "hex"):
            reader = _Text(
                file, 0, self.stored, frames, shape, packing="zlib", start=start + max(0, skip), most_spare=row - 1
            )
            reader.is_hex = self.encoding == "hex"
            return reader, 0
        packing: Any = self.encoding
        if skip == -1:
            RawReader(file, 0, self.stored, frames, shape, packing=packing, start=start)  # Refuses an absurd claim.
            skip = max(0, _unpacked_size(file, packing, start, needed + MAX_UNUSED_BYTES) - needed)
        if skip > MAX_UNUSED_BYTES:
            raise SourceError(f"{file} has more than {MAX_UNUSED_BYTES >> 20} MB before its voxels. Unpack it first.")
        return RawReader(file, skip, self.stored, frames, shape, packing=packing, start=start, most_spare=row - 1), 0


def _unpacked_size(file: str, packing: Any, start: int, most: int) -> int:
    size = 0
    with unpacked(file, packing, start) as stream:
        while size <= most and (piece := stream.read(_PIECE)):
            size += len(piece)
    return size


class _Text(RawReader):
    """Numbers as text, or bytes as pairs of hex digits. Like a packed stream, that can only be read forwards."""

    is_hex = False

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with unpacked(self.path, None, self.start) as file:
            yield as_stream(self._from_hex(file) if self.is_hex else self._from_numbers(file))

    @staticmethod
    def _from_hex(file: IO[bytes]) -> Iterator[bytes]:
        digits = b""
        while piece := file.read(_PIECE):
            digits = digits[len(digits) & -2 :] + b"".join(piece.split())
            yield bytes.fromhex(digits[: len(digits) & -2].decode("ascii"))

    def _from_numbers(self, file: IO[bytes]) -> Iterator[bytes]:
        left = b""
        while text := left + (piece := file.read(_PIECE).replace(b",", b" ")):
            words = text.split()
            left = words.pop() if piece and words and not text[-1:].isspace() else b""
            if len(left) > _LONGEST_NUMBER:
                raise ValueError("its text holds something other than numbers")
            yield np.array(list(map(float if self.stored.kind == "f" else int, words)), self.stored).tobytes()


class _Joined(Reader):
    """The slices of `parts`, one after another."""

    def __init__(self, parts: list[RawReader], frames: int) -> None:
        self.parts, self.frames, self.depth = parts, frames, parts[0].shape[0]
        self.shape = (len(parts) * self.depth // frames, *parts[0].shape[1:])
        self.dtype, self.grain = parts[0].dtype, parts[0].grain

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = self.empty(box)
        for at, target in enumerate(out, frame * self.shape[0] + box[0].start):
            part, z = divmod(at, self.depth)
            target[...] = self.parts[part].read(0, (slice(z, z + 1), *box[1:]))[0]
        return out


class _Interleaved(Reader):
    """Each voxel of `inner`'s rows is followed by the same voxel of the other frames."""

    def __init__(self, inner: Reader, frames: int) -> None:
        self.inner, self.frames, self.dtype, self.sequential = inner, frames, inner.dtype, inner.sequential
        self.shape = (*inner.shape[:2], inner.shape[2] // frames)
        self.grain, self.overread = (1, *self.shape[1:]), frames

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self.inner.read(0, widened(box, self.frames))[:, :, frame :: self.frames].copy()

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        for frame, own in groupby(requests, lambda request: request[0]):
            for values in self.inner.stream([(0, widened(box, self.frames)) for _, box in own]):
                yield values[:, :, frame :: self.frames].copy()
