"""The files of a source that has many: in a folder tree or a zip archive. And their bytes."""

import io
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import IO

from whe_dask.errors import SourceError, corrupt, reading
from whe_dask.storage import places
from whe_dask.storage.places import is_hidden
from whe_dask.storage.spool import spooled

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
# Files that lie beside scans, and need not be opened to know that they are none.
NOTE_SUFFIXES = (".json", ".csv", ".tsv", ".txt", ".log", ".md", ".html", ".xml", ".pdf", ".toml", ".yaml", ".yml")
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

    @property
    def size(self) -> int:
        return _archive(self.path).getinfo(self.member).file_size if self.member else Path(self.path).stat().st_size

    def open(self) -> IO[bytes]:
        """Open for random access."""
        if not self.member and not self.deflated_from:
            return Path(self.path).open("rb")
        if self.size <= _IN_MEMORY_BYTES:
            memory = io.BytesIO()
            for piece in self._pieces():
                if memory.write(piece) and memory.tell() > _IN_MEMORY_BYTES:
                    break
            else:
                memory.seek(0)
                return memory
        return spooled(self.path, f"{self.member} {self.deflated_from}", self._pieces)

    def stream(self) -> IO[bytes]:
        """Open a member, to be read forwards."""
        return _archive(self.path).open(self.member)

    def _pieces(self) -> Iterator[bytes]:
        if not self.deflated_from:
            with self.stream() as file:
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
                    raise corrupt(str(self), "it inflates absurdly" if allowed < 0 else "its deflate stream breaks off")
                yield piece


def _archive(path: str) -> zipfile.ZipFile:
    # A forked process needs its own: it would share the position in the file with its parent.
    return _open_archive(path, places.status_stamp(path), os.getpid())


@lru_cache(maxsize=4)
def _open_archive(path: str, stamp: str, process: int) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)


def close_archives() -> None:
    """Windows removes no file that is open. An archive that is being read stays open until that ends."""
    _open_archive.cache_clear()


def find_files(source: str) -> list[File]:
    """The files of `source` that are not hidden; for a DICOMDIR, those of its folder."""
    path = Path(source)
    if path.name.upper() == "DICOMDIR":
        path = path.parent
    if not path.is_dir():
        with path.open("rb") as file:
            zipped = file.read(4) in ZIP_MARKS or path.suffix.lower() == ".zip"
        if not zipped:
            return [File(source)]
        return [each for each in members(source) if not any(map(is_hidden, PureWindowsPath(each.member).parts))]
    files: list[File] = []
    seen = set()
    for folder, subfolders, names in walk(str(path)):
        if (real := places.real(folder)) in seen:  # Two links to one folder.
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = [name for name in subfolders if not name.lower().endswith(".zarr")]
        files += [File(str(Path(folder, name))) for name in names]
        if len(files) > MAX_FILES:
            raise SourceError(f"{source} holds more than {MAX_FILES:,} files. Give the folder of one study.")
    return files


def _refuse(place: str, error: OSError) -> None:
    if Path(place).name != "lost+found":  # Every Linux disk has one, which only root may read.
        with reading(place):
            raise error


def walk(root: str, unreadable: Callable[[str, OSError], None] = _refuse) -> Iterator[tuple[str, list[str], list[str]]]:
    """Like `os.walk`, but sorted, without hidden entries, and through links that do not lead back up."""
    pending: list[tuple[str, frozenset[str]]] = [(root, frozenset())]
    while pending:
        folder, above = pending.pop()
        try:
            if (real := places.real(folder)) in above:
                continue
            with os.scandir(Path(folder)) as entries:
                shown = sorted(entry.name for entry in entries if not is_hidden(entry.name))
            modes = {name: _mode(Path(folder, name)) for name in shown}
        except OSError as error:
            unreadable(folder, error)
            continue
        subfolders = [name for name in shown if stat.S_ISDIR(modes[name])]
        # Pipes and devices would block.
        yield folder, subfolders, [name for name in shown if stat.S_ISREG(modes[name])]
        pending += [(str(Path(folder, name)), above | {real}) for name in reversed(subfolders)]


def _mode(path: Path) -> int:
    """A link that dangles or loops counts as a file, so that it is reported when it is opened."""
    try:
        return path.stat().st_mode
    except OSError:
        path.lstat()
        return stat.S_IFREG


def members(path: str) -> list[File]:
    """Of a zip archive, which is refused if it is unsafe to read."""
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
        files.append(File(path, entry.filename))
    return sorted(files, key=str)
