"""Paths and fsspec URLs behind the same few operations.

Names are never treated as patterns, which fsspec's own `rm` and `copy` would do with brackets.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from whe_dask.errors import ArgumentError

PathLike = str | os.PathLike[str]

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def is_url(place: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", place) is not None


def absolute(place: PathLike) -> str:
    """A form of `place` that means the same in any working directory."""
    if not isinstance(place, str | os.PathLike) or not os.fspath(place) or "\0" in os.fspath(place):
        raise ArgumentError(f"Expected a path or a URL, not {type(place).__name__} {str(place)[:40]!r}.")
    text = os.fspath(place).removeprefix("file://")
    if is_url(text):
        return text.rstrip("/")
    # The last part stays as it is, because the name of a link tells its format.
    path = Path(text).expanduser().absolute()
    return str(path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name)


def split(place: str) -> tuple[str, str]:
    """The folder and the name."""
    if is_url(place):
        folder, _, name = place.rpartition("/")
        return folder, name
    return str(Path(place).parent), Path(place).name


def contains(folder: str, place: str) -> bool:
    """Whether `place` is `folder` or lies in it, links followed."""
    if is_url(folder) or is_url(place):
        return f"{place}/".startswith(f"{folder}/")
    outer, inner = Path(folder), Path(place).resolve()
    return outer.exists() and any(each.exists() and each.samefile(outer) for each in (inner, *inner.parents))


def remote(url: str) -> tuple[Any, str]:
    """The file system of `url`, and the path in it."""
    import fsspec

    try:
        system, path = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        remedy = "Install the package that fsspec needs for it, such as s3fs for s3://."
        raise ArgumentError(f"{url} cannot be opened: {str(error).rstrip('.')}. {remedy}") from error
    system.invalidate_cache()  # Other processes write here too.
    return system, path


def exists(place: str) -> bool:
    if not is_url(place):
        return os.path.lexists(place)
    system, path = remote(place)
    return bool(system.exists(path))


def read(place: str) -> bytes | None:
    """The bytes of a small file, or None if it is not there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(place):
            return Path(place).read_bytes()
        system, path = remote(place)
        return bytes(system.cat_file(path))
    return None


def write(place: str, content: bytes) -> None:
    """Write a small file, whole or not at all."""
    if is_url(place):
        system, path = remote(place)
        system.pipe_file(path, content)
        return
    target = Path(place)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def names(folder: str) -> list[str]:
    """What is directly in `folder`; nothing if it is not there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            return sorted(child.name for child in Path(folder).iterdir())
        system, path = remote(folder)
        return sorted(child.rstrip("/").rpartition("/")[2] for child in system.ls(path, detail=False))
    return []


def stamps(place: str) -> Iterator[tuple[str, str]]:
    """For the file `place`, or each file below it: its relative name, and a text that changes when the file does."""
    if is_url(place):
        system, path = remote(place)
        for name, entry in sorted(system.find(path, detail=True).items()):
            marks = [entry.get(key) for key in ("size", "ETag", "etag", "md5Hash", "mtime", "created")]
            yield name.removeprefix(path).lstrip("/"), str(marks)
    elif Path(place).is_dir():
        for name in names(place):
            yield from ((f"{name}/{below}".rstrip("/"), stamp) for below, stamp in stamps(f"{place}/{name}"))
    else:
        status = Path(place).stat()
        yield "", f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def remove(place: str) -> None:
    """Remove a file or a folder, if it is there."""
    if is_url(place):
        system, path = remote(place)
        for name in system.find(path):
            system.rm_file(name)
    elif Path(place).is_dir() and not Path(place).is_symlink():
        shutil.rmtree(place)
    else:
        Path(place).unlink(missing_ok=True)
