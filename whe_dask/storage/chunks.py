"""Work arrays: in memory, or as uncompressed Zarr arrays whose chunks have a checksum for the journal.

The chunk files are written and read here. The zarr library takes longer to import than a usual scan takes to copy,
and it reads a lost chunk as zeros.
"""

import json
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.errors import RunError
from whe_dask.storage import places

Where = tuple[slice, ...]


class MemoryArray:
    """Like `ChunkedArray`, but what it reads is a view."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def write(self, where: Where, values: np.ndarray) -> places.Checksums:
        self._values[where] = values
        return {}

    def __getitem__(self, where: Where) -> np.ndarray:
        return self._values[where]


@dataclass(frozen=True)
class ChunkedArray:
    """The Zarr array in `folder`, indexed by slices of its first axes. A missing chunk is an error."""

    folder: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]

    def write(self, where: Where, values: np.ndarray) -> places.Checksums:
        """Fill whole chunks. Returns the checksum of each one's file."""
        checksums: places.Checksums = {}
        for path, _, in_values in self._overlaps(where):
            chunk = np.ascontiguousarray(values[in_values], self.dtype)
            if chunk.shape != self.chunks:  # Zarr stores the chunks at an edge at their full size.
                chunk = np.pad(chunk, [(0, size - n) for size, n in zip(self.chunks, chunk.shape, strict=True)])
            checksums |= places.write_checked(path, chunk.ravel())
        return checksums

    def __getitem__(self, where: Where) -> np.ndarray:
        out = np.empty([len(side) for side in self._sides(where)], self.dtype)
        # Only a run along the first axis that is longer than 1 lies in one piece in the file.
        axis = next((axis for axis, size in enumerate(self.chunks) if size > 1), 0)
        before, after = self.chunks[:axis], self.chunks[axis + 1 :]
        for path, in_chunk, in_out in self._overlaps(where):
            target, run = out[in_out], in_chunk[axis]
            offset, shape = run.start * math.prod(after) * self.dtype.itemsize, (*before, run.stop - run.start, *after)
            if target.shape == shape and target.flags.c_contiguous:
                _read(path, offset, target)
            else:
                _read(path, offset, part := np.empty(shape, self.dtype))
                target[...] = part[(*in_chunk[:axis], slice(None), *in_chunk[axis + 1 :])]
        return out

    def _sides(self, where: Where) -> list[range]:
        whole = (slice(None),) * (len(self.shape) - len(where))
        return [range(n)[side] for n, side in zip(self.shape, (*where, *whole), strict=True)]

    def _overlaps(self, where: Where) -> Iterator[tuple[str, Where, Where]]:
        """For each chunk that `where` meets: its file, and their overlap in the chunk and in `where`."""
        axes = []
        for side, size in zip(self._sides(where), self.chunks, strict=True):
            pieces = []
            for start in range(side.start // size * size, side.stop, size) if side else ():
                first, last = max(start, side.start), min(start + size, side.stop)
                overlap = slice(first - start, last - start), slice(first - side.start, last - side.start)
                pieces.append((str(start // size), *overlap))
            axes.append(pieces)
        for each in product(*axes):
            numbers, in_chunk, in_where = zip(*each, strict=True)
            yield f"{self.folder}/{'.'.join(numbers)}", in_chunk, in_where


WorkArray = MemoryArray | ChunkedArray


def work_array(folder: str | None, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype[Any]) -> WorkArray:
    """An array in `folder`, whose chunks stay if it has some already. Without a folder, a new one in memory."""
    if folder is None:
        return MemoryArray(np.empty(shape, dtype))
    chunks, dtype = tuple(map(min, chunks, shape)), dtype.newbyteorder("=")
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(map(int, shape)),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(map(int, chunks))}},
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
        "fill_value": dtype.type(0).item(),
        "codecs": [{"name": "bytes", "configuration": {"endian": sys.byteorder}}],
    }
    places.write_checked(f"{folder}/zarr.json", json.dumps(metadata).encode())
    return ChunkedArray(folder, shape, chunks, dtype)


def _read(path: str, offset: int, out: np.ndarray) -> None:
    buffer, count = out.reshape(-1).view(np.uint8), 0
    if places.is_url(path):
        content = (places.read(path) or b"")[offset : offset + len(buffer)]
        buffer[: (count := len(content))] = np.frombuffer(content, np.uint8)
    elif Path(path).is_file():
        with Path(path).open("rb") as file:
            file.seek(offset)
            count = file.readinto(buffer.data)
    if count != len(buffer):
        raise RunError(f"{path} was removed or cut short during the run. The same command makes it again.")
