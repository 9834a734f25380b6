"""What NRRD and MetaImage share: a text header with ITK's geometry, before the voxels or in a file of its own."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.raw import RawReader
from whe_dask.formats.reader import MAX_SLICES, Box, Reader, check_size
from whe_dask.formats.volume import LPS_TO_RAS, Volume, lps_affine, usable_affine
from whe_dask.storage import places
from whe_dask.storage.deflate import Packing

_LONGEST_HEADER = 1 << 26
# A name with one %d, then the first number, the last, the step, and perhaps the axes in each file.
_NUMBERED = re.compile(r"([^%]*%0?\d{0,2}d[^%]*?)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d)?")


def header_line(path: str, file: IO[bytes]) -> bytes:
    """The next line, of a header that must end in time."""
    line = file.readline(_LONGEST_HEADER)
    if file.tell() >= _LONGEST_HEADER:
        raise damaged(path, "its header does not end")
    return line


def data_files(path: str, field: str, file: IO[bytes]) -> list[str]:
    """The files that the header `path` names in `field`: one, a numbered run, or a list in the rest of `file`."""
    names = [field]
    if re.fullmatch(r"LIST(\s+\dD?)?", field):
        names = [os.fsdecode(line.strip()) for line in iter(lambda: header_line(path, file), b"") if line.strip()]
    elif found := _NUMBERED.fullmatch(field):
        first, last, step = map(int, found.groups()[1:4])
        names = [found[1] % number for number in range(first, last + (1 if step > 0 else -1), step)[: MAX_SLICES + 1]]
    folder, files = Path(path).parent, []
    for name in names:
        files.append(str(folder / name.replace("\\", "/")))
        # A header that is a link itself, as in a data cache, has its data linked beside it.
        linked = Path(path).is_symlink() and Path(files[-1]).parent == folder and Path(files[-1]).name != ".."
        if not linked and not places.contains(str(folder), files[-1]):
            raise SourceError(f"{path} names the data file {name}, outside its own folder. Put that beside it.")
        if not Path(files[-1]).is_file():
            raise SourceError(f"{path} names the data file {name}, which is missing. Put that beside it.")
    return files


@dataclass(frozen=True)
class Voxels:
    """`sizes` are fastest first. Each file has an equal share, packed from `start` on, after `skip` more bytes.

    A `skip` of −1 means that they are the file's last bytes.
    """

    files: list[str]
    sizes: list[int]
    stored: np.dtype[Any]
    packing: Packing | None
    start: int = 0
    skip: int = 0

    def reader(self, path: str) -> Reader:
        if not 2 <= len(self.sizes) <= 4:
            raise SourceError(f"{path} has {len(self.sizes)} axes. Save it as a 2-D, 3-D or 4-D scan.")
        columns, rows, slices, frames = (*self.sizes, 1, 1)[:4]
        check_size(path, (slices, rows, columns), frames)
        if len(self.files) == 1:
            return self._reader(self.files[0], frames, (slices, rows, columns))
        if not self.files or frames * slices % len(self.files):
            raise damaged(path, f"it names {len(self.files)} data files for {frames * slices} slices")
        share = (frames * slices // len(self.files), rows, columns)
        return _Joined([self._reader(file, 1, share) for file in self.files], frames)

    def _reader(self, file: str, frames: int, shape: tuple[int, ...]) -> RawReader:
        spare = Path(file).stat().st_size - self.start - frames * math.prod(shape) * self.stored.itemsize
        skip = spare if self.skip == -1 and not self.packing else self.skip
        # More than a row to spare means that the sizes or the type in the header are wrong.
        if not self.packing and spare - skip >= max(8, shape[2] * self.stored.itemsize):
            raise damaged(file, f"it holds {spare - skip:,} bytes more than its header describes")
        return RawReader(file, skip, self.stored, frames, shape, packing=self.packing, start=self.start)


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


def itk_affine(path: str, steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """From a vector in LPS for each axis, fastest first, in two to four dimensions."""
    full, start, known = np.zeros((3, 3)), np.zeros(3), min(3, len(origin))
    full[: min(3, len(steps)), :known], start[:known] = steps[:3, :3], origin[:3]
    if len(steps) < 3:
        normal = np.cross(full[0], full[1])
        full[2] = normal / (np.linalg.norm(normal) or 1)
    affine = lps_affine(full[::-1], start)
    if not usable_affine(affine):
        raise damaged(path, "its spacings and directions do not describe a grid in space")
    return affine


def itk_geometry(stored: Volume) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The inverse of `itk_affine`, after the sizes. Frames are a fourth dimension."""
    lps, count = stored.affine[:3] * LPS_TO_RAS + 0.0, 3 + (stored.reader.frames > 1)
    steps, origin = np.eye(count), np.zeros(count)
    steps[:3, :3], origin[:3] = lps[:, 2::-1].T, lps[:, 3]
    return [*stored.reader.shape[::-1], stored.reader.frames][:count], steps, origin


def numbers(values: Any, between: str = " ") -> str:
    return between.join(f"{value:.17g}" for value in np.ravel(values))
