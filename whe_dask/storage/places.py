"""Paths and fsspec URLs behind the same few operations.

Names are never treated as patterns, which fsspec's own `rm` and `copy` would do with brackets.
A path reaches the system only as a `Path`: after Windows's prefix for long paths, a / would separate nothing.
"""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from whe_dask.addresses import is_chain
from whe_dask.errors import ArgumentError, RunError
from whe_dask.runtime import thread_pool
from whe_dask.storage.deflate import crc32
from whe_dask.storage.file_urls import path_of
from whe_dask.storage.guard import permit
from whe_dask.storage.refusals import changing
from whe_dask.storage.remote import FileSystem, partial_name, store_of
from whe_dask.storage.urls import REQUESTS_AT_ONCE, access, canonical
from whe_dask.storage.urls import is_http as is_http
from whe_dask.storage.urls import is_url as is_url

T = TypeVar("T")
U = TypeVar("U")
PathLike = str | os.PathLike[str]

# For each file that was written: a text that stands for its bytes.
Checksums = dict[str, str]

WORK_ENDING = ".whe-work"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")

_LITTER = (".ds_store", "desktop.ini", "thumbs.db", ".directory", "__macosx", "@eadir", "")
_PIECE, _STAMPED_BYTES = 1 << 20, 1 << 12

_PARTIAL = re.compile(r"\.[0-9a-f]{8}\.partial")
_REGION = re.compile(r"(.*)@(\d+)\+(\d+)", re.DOTALL)


def is_litter(name: str) -> bool:
    """What file managers, object stores and killed runs leave in a folder. A folder's marker in S3 has no name."""
    return name.lower() in _LITTER or name.startswith("._") or name.endswith("_$folder$") or is_partial(name)


def is_partial(name: str) -> bool:
    """Whether it is the temporary name of a file that whe is writing, or was."""
    return _PARTIAL.fullmatch(name) is not None


def has_partials(place: str) -> bool:
    """Whether files are written there under a temporary name. An object store needs none."""
    return not is_url(place) or isinstance(store_of(place), FileSystem)


def is_hidden(name: str) -> bool:
    return name.startswith(".") or is_litter(name)


def absolute(place: PathLike) -> str:
    """A form of `place` that means the same in any working directory."""
    if not isinstance(place, str | os.PathLike) or not os.fspath(place) or "\0" in os.fspath(place):
        raise ArgumentError(f"Expected a path or a URL, not {type(place).__name__} {str(place)[:40]!r}.")
    text = path_of(os.fspath(place))
    if is_url(text) or is_chain(text):
        return access().shown(text)
    # The last part stays as it is, because the name of a link tells its format.
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path's own raises on an unknown ~name
    return real(path) if path.name in ("", "..") else str(Path(real(path.parent), path.name))


def real(path: PathLike) -> str:
    """With links followed as far as they lead. `Path.resolve` would raise on one that loops."""
    return os.path.realpath(path)


@lru_cache(maxsize=256)
def split(place: str) -> tuple[str, str]:
    """The folder and the name."""
    if is_url(place):
        folder, _, name = place.rpartition("/")
        return folder, name
    path = Path(place)
    return str(path.parent), path.name


def nearest_folder(path: str) -> str:
    """The deepest one above `path` that exists."""
    return str(next(each for each in Path(path).parents if each.exists()))


def contains(folder: str, place: str) -> bool:
    """Whether `place` is `folder` or lies in it, links followed."""
    if is_url(folder) or is_url(place):
        return is_url(folder) == is_url(place) and f"{canonical(place)}/".startswith(f"{canonical(folder)}/")
    outer, inner = Path(folder), Path(real(place))
    return outer.exists() and any(each.exists() and each.samefile(outer) for each in (inner, *inner.parents))


def lies_in(folder: str, place: str) -> bool:
    """Whether `place` is `folder` or lies in it, by their names alone."""
    if is_url(folder) or is_url(place):
        return f"{place}/".startswith(f"{folder}/")
    return bool(folder and place) and Path(place).is_relative_to(folder)


def disk_of(place: str) -> str:
    """The mount point of a local file's disk."""
    return "" if is_url(place) else str(next(each for each in Path(real(place)).parents if os.path.ismount(each)))


def each(place: str, function: Callable[[T], U], things: Sequence[T]) -> list[U]:
    """Like `map`, for a function that looks at `place`. For a URL, many wait at once."""
    if not is_url(place):
        return list(map(function, things))
    with thread_pool(REQUESTS_AT_ONCE) as pool:
        return list(pool.map(function, things))


def exists(place: str) -> bool:
    if not is_url(place):
        return os.path.lexists(Path(place))
    # A web server need not list folders, so a Zarr store is known there by its metadata.
    return store_of(place).exists(place) or (is_http(place) and has_zarr_metadata(place))


def has_zarr_metadata(place: str) -> bool:
    if not is_url(place):
        return any(Path(place, name).exists() for name in ZARR_METADATA)
    return any(store_of(place).exists(f"{place}/{name}") for name in ZARR_METADATA)


def is_folder(place: str) -> bool:
    return store_of(place).is_folder(place) if is_url(place) else Path(place).is_dir()


def read(place: str) -> bytes | None:
    """The bytes of a small file, or None if it is not there."""
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return store_of(place).read(place) if is_url(place) else Path(place).read_bytes()
    return None


def write(place: str, content: Any) -> None:
    """Write bytes or a buffer to a file, whole or not at all."""
    if is_url(place):
        permit(place)
        store_of(place).write(place, bytes(content))
        return
    with writing_whole(place) as partial:
        partial.write_bytes(content)


@contextmanager
def writing_whole(place: str) -> Iterator[Path]:
    """A local path to write to. That file becomes `place` if the block ends well, and is removed otherwise."""
    permit(place)
    if is_url(place):
        with tempfile.TemporaryDirectory(prefix="whe-") as folder:
            yield Path(folder, "file")
            store_of(place).upload(str(Path(folder, "file")), place)
        return
    target = Path(place)
    _make_folder(target.parent)
    partial = target.with_name(partial_name())
    try:
        yield partial
        changing(target, lambda: partial.replace(target))
    finally:
        partial.unlink(missing_ok=True)


def _make_folder(folder: Path) -> None:
    """But never the folder of a job's work: a task whose job was taken over must not bring that back."""
    if folder.is_dir():
        return
    if folder.parent.name.endswith(WORK_ENDING):
        raise RunError(f"{folder.parent} was removed during the run. Run the same command again.")
    if folder.parent != folder:
        _make_folder(folder.parent)
    folder.resolve().mkdir(exist_ok=True)  # It may be a link to a folder that is yet to be made.


def rename(path: str, target: str) -> None:
    """Put a local file or folder in the place of `target`, which must not be a folder with anything in it."""
    permit(path)
    permit(target)
    old, new = Path(path), Path(target)
    changing(new if exists(target) else old, lambda: old.replace(new))


def write_checked(place: str, content: Any) -> Checksums:
    """Write a file of a work folder. A kill may leave it torn, which the checksum that comes back will show.

    It is never emptied first. So a task that runs twice, and writes the same bytes, disturbs no reader.
    """
    if is_url(place):
        write(place, content)
    else:
        permit(place)
        _make_folder(Path(place).parent)
        with os.fdopen(open_descriptor(place, os.O_WRONLY | os.O_CREAT), "wb") as file:
            if file.write(content) < os.fstat(file.fileno()).st_size:
                file.truncate()
    return {place: checksum_of([memoryview(content).cast("B")])}


def checksum(place: str) -> str | None:
    """What `write_checked` gave for the bytes that are at `place` now; None if there are none."""
    if is_url(place):
        content = read(place)
        return None if content is None else checksum_of([content])
    part = _REGION.fullmatch(place)
    with suppress(OSError), Path(file_of(place)).open("rb") as file:
        file.seek(int(part[2]) if part else 0)
        return checksum_of([file.read(int(part[3]))] if part else iter(lambda: file.read(_PIECE), b""))
    return None


def region(path: str, offset: int, size: int) -> str:
    """A name for part of a local file, which `checksum` and `file_of` take."""
    return f"{path}@{offset}+{size}"


def file_of(place: str) -> str:
    return part[1] if (part := _REGION.fullmatch(place)) else place


def checksum_of(pieces: Iterable[Any]) -> str:
    size = crc = 0
    for piece in pieces:
        size, crc = size + len(piece), crc32(piece, crc)
    return f"{size}-{crc:08x}"


def files_below(place: str) -> list[str]:
    """All files in the folder `place` and its subfolders; or `place`, if it is a file."""
    if is_url(place):
        return sorted(objects(place))
    if not Path(place).is_dir():
        return [place] * exists(place)
    return [file for name in names(place) for file in files_below(f"{place}/{name}")]


def open_descriptor(path: PathLike, flags: int) -> int:
    """`os.open` in binary mode. In text mode, Windows cuts a final byte 0x1A off a file that may be written."""
    return os.open(Path(path), flags | getattr(os, "O_BINARY", 0), 0o666)  # noqa: TID251


def start_syncing(descriptor: int, offset: int = 0, size: int = 0) -> None:
    """Have Linux write part of a file to the disk now, so that a later `sync` need not wait for all of it."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def sync(place: str) -> None:
    """Wait until a local file or folder is on the disk, where the system can tell."""
    try:
        descriptor = open_descriptor(place, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    except PermissionError:  # Windows opens no folders.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)


def names(folder: str) -> list[str]:
    """What is directly in `folder`; nothing if it is not there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return (
            store_of(folder).names(folder) if is_url(folder) else sorted(each.name for each in Path(folder).iterdir())
        )
    return []


class Stored(NamedTuple):
    """Of an object: its size if that is known, and a text that changes when its content does."""

    size: int | None
    mark: str

    @classmethod
    def of(cls, info: dict[str, Any]) -> "Stored":
        keys = ("size", "ETag", "etag", "md5Hash", "mtime", "created")
        return cls(info.get("size"), str([info.get(key) for key in keys]))


def objects(url: str) -> dict[str, Stored]:
    """The object `url`, or all below it, from the listing. A web server has none: of a store there, the metadata."""
    store = store_of(url)
    if is_http(url):
        metadata = [f"{url}/{name}" for name in ZARR_METADATA if Path(url).suffix in ("", ".zarr")]
        entries = {each: store.info(each) for each in list(filter(store.exists, metadata)) or [url]}
    else:
        entries = {name: entry for name, entry in store.files(url).items() if not name.endswith("/")}
    return {name: Stored.of(entry) for name, entry in entries.items()}


def stamps_among(stored: Iterable[tuple[str, Stored]], url: str) -> Iterator[tuple[str, str]]:
    return (
        (name.removeprefix(url).lstrip("/"), own.mark) for name, own in sorted(stored) if not is_litter(split(name)[1])
    )


def stamps(place: str) -> Iterator[tuple[str, str]]:
    """For the file `place`, or each file below it: its relative name, and a text that changes when its content does.

    Permissions, attributes and litter do not count. Some of the bytes do, as a copy can keep the old time.
    """
    if is_url(place):
        yield from stamps_among(objects(place).items(), place)
    elif Path(place).is_dir():
        for name in names(place):
            if not Path(place, name).exists():
                yield name, "a link to nothing"
            elif not is_litter(name):
                yield from ((f"{name}/{below}".rstrip("/"), stamp) for below, stamp in stamps(f"{place}/{name}"))
    else:
        with Path(place).open("rb", buffering=0) as file:
            status, crc = os.fstat(file.fileno()), 0
            for start in (0, status.st_size // 2, max(0, status.st_size - _STAMPED_BYTES)):
                file.seek(start)
                crc = crc32(file.read(_STAMPED_BYTES), crc)
        yield "", f"{status.st_size} {status.st_mtime_ns} {crc}"


def status_stamp(path: str) -> str:
    """A text that changes with anything about a local file, permissions included. It takes no reading."""
    status = Path(path).stat()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def remove(place: str) -> None:
    """Remove a file or a folder, if it is there."""
    permit(place)
    if is_url(place):
        store_of(place).remove(place)
    elif Path(place).is_dir() and not Path(place).is_symlink():
        changing(Path(place), lambda: shutil.rmtree(Path(place)))
    else:
        remove_file(place)


def remove_file(place: str) -> None:
    """Remove one file or object, if it is there. Objects whose names go on from it stay."""
    permit(place)
    if is_url(place):
        store_of(place).remove_file(place)
    else:
        changing(Path(place), lambda: Path(place).unlink(missing_ok=True))
