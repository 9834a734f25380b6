"""What NRRD and MetaImage share: a text header with ITK's geometry, before the voxels or in a file of its own."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.reader import MAX_SLICES
from whe_dask.formats.volume import LPS_TO_RAS, Volume, lps_affine, usable_affine
from whe_dask.storage import places
from whe_dask.storage.staging import is_present

MAX_HEADER_BYTES, MAX_HEADER_LINES = 16 << 20, 200_000

_LONGEST_NAME = 4096
_NUMBER = re.compile(r"-?\d{1,18}")
_PATTERN = re.compile(r"[^%]*%0?\d{0,2}d[^%]*")


def header_lines(path: str, file: IO[bytes]) -> Iterator[bytes]:
    """The next lines, of a header that must end in time."""
    start = file.tell()
    for count, line in enumerate(iter(lambda: file.readline(MAX_HEADER_BYTES + 1), b"")):
        if file.tell() - start > MAX_HEADER_BYTES or count >= MAX_HEADER_LINES:
            raise SourceError(
                f"{path} has a header past the limit of {MAX_HEADER_BYTES >> 20} MB and {MAX_HEADER_LINES:,} lines. "
                "Check that it is what its name says, or remove its comments."
            )
        yield line


def data_files(path: str, field: str, lines: Iterator[bytes]) -> list[str]:
    """The files that the header `path` names in `field`: one, a numbered run, or a list in the rest of its `lines`."""
    if not 0 < len(field) <= _LONGEST_NAME:
        raise damaged(path, f"the name of its data file has {len(field):,} characters")
    is_list = re.fullmatch(r"LIST(\s+\dD?)?", field)
    names = (os.fsdecode(line.strip()) for line in lines if line.strip()) if is_list else _numbered(field)
    found: dict[str, str] = {}
    return [found.get(name) or found.setdefault(name, _data_file(path, name)) for name in names]


def data_file_field(name: str) -> str:
    """How a header names the data file `name` beside it. Readers skip blanks and signs at its start, and know LIST."""
    return name if re.match(r"(?!LIST)\w[^:]", name) else f"./{name}"


def _numbered(field: str) -> Iterator[str]:
    """A name with one %d is followed by the first number, the last, the step, and perhaps the axes in each file."""
    for count in (4, 3):
        pattern, *words = field.rsplit(None, count)
        if len(words) == count and all(map(_NUMBER.fullmatch, words)) and _PATTERN.fullmatch(pattern) and int(words[2]):
            first, last, step = map(int, words[:3])
            return (pattern % number for number in range(first, last + (1 if step > 0 else -1), step)[: MAX_SLICES + 1])
    return iter([field])


def _data_file(path: str, name: str) -> str:
    folder = Path(path).parent
    file = folder / name.replace("\\", "/")
    # A header that is a link itself, as in a data cache, has its data linked beside it.
    linked = Path(path).is_symlink() and file.parent == folder and file.name != ".."
    if not linked and not places.contains(str(folder), str(file)):
        raise SourceError(f"{path} names the data file {name}, outside its own folder. Put that beside it.")
    if not is_present(file):
        raise SourceError(f"{path} names the data file {name}, which is missing. Put that beside it.")
    return str(file)


def parsed(path: str, name: str, words: list[str], count: int | None = None, kind: type = float) -> list[Any]:
    """The numbers of the field `name`: all, or the first `count`, as ITK ignores any more."""
    try:
        found = [kind(word) for word in words[:count]]
    except ValueError:
        found = []
    if len(found) < (count or 1):
        needed = f"{count} numbers" if (count or 1) > 1 else "a number"
        raise SourceError(f"{path} has {' '.join(words)[:60]!r} as its {name}, which must be {needed}. Correct that.")
    return found


def itk_affine(path: str, steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """From a vector in LPS for each axis, fastest first, in two to four dimensions."""
    full, start, known = np.zeros((3, 3)), np.zeros(3), min(3, len(origin))
    full[: min(3, len(steps)), :known], start[:known] = steps[:3, :3], origin[:3]
    if len(steps) < 3 and np.abs(full).max() < 1e12:
        normal = np.cross(full[0], full[1])
        full[2] = normal / (np.linalg.norm(normal) or 1)
    affine = lps_affine(full[::-1], start)
    if not usable_affine(affine):
        raise damaged(path, "its spacings and directions do not describe a grid in space")
    return affine


def itk_geometry(stored: Volume, frames_are_axis: bool = True) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The inverse of `itk_affine`, after the sizes. A single slice stays flat if its source was."""
    lps, layout, has_frames = stored.affine[:3] * LPS_TO_RAS + 0.0, stored.layout, stored.reader.frames > 1
    steps, origin = np.diag([1, 1, 1, layout.fourth[0]]).astype(float), np.array([*lps[:, 3], layout.fourth[1]])
    steps[:3, :3] = lps[:, 2::-1].T
    is_flat = layout.axes == 2 and stored.reader.shape[0] == 1
    axes = 4 if has_frames and frames_are_axis else 2 if is_flat else 3
    space = axes if axes > 2 else 3 if layout.space > 2 or steps[:2, 2].any() or origin[2] else 2
    return [*stored.reader.shape[::-1], stored.reader.frames][:axes], steps[:axes, :space], origin[:space]


def numbers(values: Any, between: str = " ") -> str:
    return between.join(f"{value:.17g}" for value in np.ravel(values))
