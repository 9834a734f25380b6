"""The arrays of a work folder: a plain file for each chunk, with a checksum for the journal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.errors import RunError
from whe_dask.storage import places

Where = tuple[slice, ...]


@dataclass(frozen=True)
class ChunkedArray:
    """Indexed by slices of its first axes. Unlike in Zarr, a missing chunk is an error, and is never read as 0."""

    folder: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]

    def write(self, where: Where, values: np.ndarray) -> places.Checksums:
        """Fill whole chunks."""
        checksums: places.Checksums = {}
        for place, _, _, in_values in self._pieces(where):
            checksums |= places.write_checked(place, np.ascontiguousarray(values[in_values], self.dtype).ravel())
        return checksums

    def __getitem__(self, where: Where) -> np.ndarray:
        out = np.empty([len(side) for side in self._sides(where)], self.dtype)
        for place, shape, in_chunk, in_out in self._pieces(where):
            target = out[in_out]
            if target.shape == shape and target.flags.c_contiguous:
                self._read(place, 0, target)
                continue
            # Only the part along the first axis that is longer than 1 lies in one piece.
            axis = next(axis for axis, n in enumerate(shape) if n > 1)
            side = in_chunk[axis]
            part = np.empty((*shape[:axis], side.stop - side.start, *shape[axis + 1 :]), self.dtype)
            self._read(place, side.start * math.prod(shape[axis + 1 :]) * self.dtype.itemsize, part)
            target[...] = part[(*in_chunk[:axis], slice(None), *in_chunk[axis + 1 :])]
        return out

    def _sides(self, where: Where) -> list[range]:
        whole = (slice(None),) * (len(self.shape) - len(where))
        return [range(n)[side] for n, side in zip(self.shape, (*where, *whole), strict=True)]

    def _pieces(self, where: Where) -> Iterator[tuple[str, tuple[int, ...], Where, Where]]:
        """For each chunk that `where` meets: its file, its shape, and their overlap in the chunk and in `where`."""
        axes = []
        for side, size, n in zip(self._sides(where), self.chunks, self.shape, strict=True):
            pieces = []
            for start in range(side.start // size * size, side.stop, size) if side else ():
                first, last = max(start, side.start), min(start + size, side.stop)
                overlap = slice(first - start, last - start), slice(first - side.start, last - side.start)
                pieces.append((str(start // size), min(size, n - start), *overlap))
            axes.append(pieces)
        for each in product(*axes):
            numbers, shape, in_chunk, in_where = zip(*each, strict=True)
            yield f"{self.folder}/{'.'.join(numbers)}", shape, in_chunk, in_where

    @staticmethod
    def _read(place: str, offset: int, out: np.ndarray) -> None:
        buffer, count = out.reshape(-1).view(np.uint8), 0
        if places.is_url(place):
            content = (places.read(place) or b"")[offset : offset + len(buffer)]
            buffer[: (count := len(content))] = np.frombuffer(content, np.uint8)
        elif Path(place).is_file():
            with Path(place).open("rb") as file:
                file.seek(offset)
                count = file.readinto(buffer.data)
        if count != len(buffer):
            raise RunError(f"{place} was removed or cut short during the run. The same command makes it again.")
