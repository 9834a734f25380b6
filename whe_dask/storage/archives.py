"""Archives and compressed files: unpacking a zip, and whether any kind may hold DICOM."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from whe_dask.runtime import checkpoint
from whe_dask.storage.files import ALWAYS_ALLOWED_BYTES, MAX_FILES, MAX_RATIO, ZIP_MARKS, File, members

SUFFIXES = (".zip", ".tar", ".tgz", ".tbz2", ".txz", ".gz", ".bz2", ".xz", ".zst", ".lz4", ".z", ".7z", ".rar", ".iso")

_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# 7z, rar, zstd, lz4 and compress, which cannot be looked into.
_CLOSED_MARKS = (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"\x1f\x9d")
# The first tag of DICOM that has no preamble.
_DICOM_GROUPS = (b"\x02\x00\x00\x00", b"\x02\x00\x01\x00", b"\x08\x00", b"\x00\x08\x00")
_START_BYTES = 512


def unpack(files: list[File], folder: str) -> None:
    """Members of one zip, as `members` gives them, which has checked their names and sizes."""
    for file in files:
        checkpoint()
        target = Path(folder, file.member.replace("\\", "/"))
        target.parent.mkdir(parents=True, exist_ok=True)
        with file.stream() as packed, target.open("wb") as plain:
            shutil.copyfileobj(packed, plain)


def is_archive(path: str) -> bool:
    """By its name or its first bytes. Many other files are zips inside, so only those that are named so count."""
    with Path(path).open("rb") as file:
        start = file.read(_START_BYTES)
    return path.lower().endswith(SUFFIXES) or _is_tar(start) or start.startswith((*_STREAMS, *_CLOSED_MARKS))


def may_hold_dicom(path: str) -> bool:
    """True also if that cannot be ruled out: for a kind that is not read, or one damaged or past the limits."""
    try:
        return path.lower().endswith(".iso") or any(_may_be_dicom(*each) for each in _starts(path))
    except MemoryError:
        raise
    except Exception:
        return True


def _is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def _starts(path: str) -> Iterator[tuple[str, bytes]]:
    """The name and the first bytes of each file in it."""
    with Path(path).open("rb") as file:
        start = _start(file)
    if start.startswith(ZIP_MARKS):
        for each in members(path):
            with each.stream() as member:
                yield each.member, _start(member)
    elif _is_tar(start) or tarfile.is_tarfile(path):
        allowed = max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * Path(path).stat().st_size)
        with tarfile.open(path) as archive:
            for count, entry in enumerate(archive):
                checkpoint()
                if count >= MAX_FILES or entry.offset_data + entry.size > allowed:
                    raise OverflowError
                if entry.isfile() and (content := archive.extractfile(entry)):
                    yield entry.name, _start(content)
    else:
        yield path, start


def _start(file: IO[bytes]) -> bytes:
    """After one round of unpacking, as a .nii.gz in an archive needs."""
    stream = io.BufferedReader(file)  # type: ignore[type-var]
    opener = next((each for mark, each in _STREAMS.items() if stream.peek(8).startswith(mark)), None)
    return bytes((opener(stream) if opener else stream).read(_START_BYTES))


def _may_be_dicom(name: str, start: bytes) -> bool:
    """An archive within an archive is not opened, so it may be."""
    is_named = bool(re.search(r"(\.dcm|\.ima|dicomdir|\.iso)(\.gz|\.bz2|\.xz)?$", name, re.IGNORECASE))
    is_packed = _is_tar(start) or start.startswith((*_STREAMS, *_CLOSED_MARKS, *ZIP_MARKS))
    return is_named or is_packed or start[128:132] == b"DICM" or start.startswith(_DICOM_GROUPS)
