"""Where DICOM files are: a folder tree, a zip archive, or one file. And their bytes."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import IO

from whe_dask.errors import SourceError
from whe_dask.formats import places
from whe_dask.formats.reader import damaged, reading
from whe_dask.formats.spool import spooled

MAX_FILES = 1_000_000
# A blank slice shrinks a thousandfold, so only large amounts are held to the ratio.
MAX_RATIO = 200
ALWAYS_ALLOWED_BYTES = 256 << 20

_IN_MEMORY_BYTES = 8 << 20
_PIECE = 1 << 20


@dataclass(frozen=True, slots=True)
class File:
    """A file, or a `member` of a zip archive. With `deflated_from`, the deflate stream in it that starts there."""

    path: str
    member: str = ""
    deflated_from: int = 0

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else self.path

    def open(self) -> IO[bytes]:
        """Open for random access."""
        if not self.member and not self.deflated_from:
            return Path(self.path).open("rb")
        size = _archive(self.path).getinfo(self.member).file_size if self.member else Path(self.path).stat().st_size
        if size <= _IN_MEMORY_BYTES:
            memory = io.BytesIO()
            for piece in self._pieces():
                if memory.write(piece) and memory.tell() > _IN_MEMORY_BYTES:
                    break
            else:
                memory.seek(0)
                return memory
        return spooled(self.path, f"{self.member} {self.deflated_from}", self._pieces)

    def _pieces(self) -> Iterator[bytes]:
        if not self.deflated_from:
            with _archive(self.path).open(self.member) as file:
                yield from iter(lambda: file.read(_PIECE), b"")
            return
        with File(self.path, self.member).open() as file:
            allowed = max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * file.seek(0, io.SEEK_END))
            file.seek(self.deflated_from)
            inflater = zlib.decompressobj(-zlib.MAX_WBITS)
            while not inflater.eof:
                packed = inflater.unconsumed_tail or file.read(_PIECE)
                piece = inflater.decompress(packed, _PIECE)
                allowed -= len(piece)
                if allowed < 0 or not (packed or piece or inflater.eof):
                    raise damaged(str(self), "it inflates absurdly" if allowed < 0 else "its deflate stream breaks off")
                yield piece


def _archive(path: str) -> zipfile.ZipFile:
    return _open_archive(path, *places.stamps(path))


@lru_cache(maxsize=4)
def _open_archive(path: str, stamp: tuple[str, str]) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def find_files(source: str, deep: bool = True) -> list[File]:
    """The files of `source` that are not hidden; for a DICOMDIR, those of its folder."""
    path = Path(source)
    if path.name.upper() == "DICOMDIR":
        path = path.parent
    if not path.is_dir():
        with path.open("rb") as file:
            zipped = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06") or path.suffix.lower() == ".zip"
        return _members(source) if zipped else [File(source)]
    files: list[File] = []
    for folder, subfolders, names in walk(str(path)):
        subfolders[:] = [name for name in subfolders if deep and not name.lower().endswith(".zarr")]
        files += [File(str(Path(folder, name))) for name in names]
        if len(files) > MAX_FILES:
            raise SourceError(f"{source} holds more than {MAX_FILES:,} files. Give the folder of one study.")
    return files


def walk(root: str) -> Iterator[tuple[str, list[str], list[str]]]:
    """Like `os.walk`, but sorted, without hidden entries, and through each linked folder once."""

    def refuse(error: OSError) -> None:
        with reading(error.filename):
            raise error

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        real = Path(folder).resolve()
        subfolders[:] = [] if real in seen else sorted(name for name in subfolders if not is_hidden(name))
        if real not in seen:
            seen.add(real)
            # Pipes and devices would block; a dangling link stays, to be reported.
            plain = (name for name in names if Path(folder, name).is_file() or not Path(folder, name).exists())
            yield folder, subfolders, sorted(name for name in plain if not is_hidden(name))


def _members(path: str) -> list[File]:
    entries = [entry for entry in _archive(path).infolist() if not entry.is_dir()]
    unpacked = sum(entry.file_size for entry in entries)
    if len(entries) > MAX_FILES or unpacked > max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * Path(path).stat().st_size):
        raise SourceError(
            f"{path} would inflate to {len(entries):,} files of {unpacked:,} bytes, past the limit of {MAX_FILES:,} "
            f"files and {MAX_RATIO} times its size. If you trust it, unpack it and give the folder."
        )
    files = []
    for entry in entries:
        name = PureWindowsPath(entry.filename)  # It understands both kinds of slash.
        if name.anchor or ".." in name.parts:
            raise SourceError(f"{path} has an entry that leaves its folder, {entry.filename!r}. Pack it again.")
        if entry.flag_bits & 1 or entry.compress_type not in (0, 8, 12, 14):
            raise SourceError(f"{path} is encrypted or packed by a rare method. Unpack it and give the folder.")
        if not any(is_hidden(part) for part in name.parts):
            files.append(File(path, entry.filename))
    return sorted(files, key=str)
