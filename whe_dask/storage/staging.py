"""Local copies of URLs, and the way back. Through them every format reads and writes any store, and knows of none."""

import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from whe_dask.errors import (
    STAGED_COLON,
    STAGING_PREFIX,
    DiskFullError,
    RunError,
    SourceError,
    note_staging_folder,
    public,
    stand_for,
    transferring,
)
from whe_dask.runtime import checkpoint, thread_pool
from whe_dask.storage import places
from whe_dask.storage.files import close_archives
from whe_dask.storage.guard import permit
from whe_dask.storage.places import Stored
from whe_dask.storage.remote import PIECE, store_of
from whe_dask.storage.urls import REQUESTS_AT_ONCE

# It lies in a folder for as long as that is being uploaded, because a store cannot put many objects in place at once.
UNFINISHED = "UNFINISHED-UPLOAD.txt"
UNFINISHED_TEXT = b"whe-dask is filling this folder, or was stopped while it did. Repeat that run.\n"

# Downloads are held in memory piece by piece, so few large ones are under way at a time.
_BYTES_AT_ONCE = 32 << 20
# Staging leaves this share of the free disk to the work itself, and to others.
_DISK_TO_SPARE = 0.2

_HELD = ".held"

_living: "weakref.WeakValueDictionary[str, Staging]" = weakref.WeakValueDictionary()
_budget = threading.Lock()


class Staging:
    """A temporary folder that goes with this object, or else with the next one after a process was killed.

    With a `share` below 1, only so much of the start of each file is fetched, but at least `least` bytes.
    """

    def __init__(self, share: float = 1, least: int = 0) -> None:
        folder = places.real(tempfile.gettempdir())
        note_staging_folder(folder)
        _sweep(folder)
        self.root, self._share, self._least = tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=folder), share, least
        self.fetched: dict[str, Stored] = {}
        self._coming = 0
        self.close = weakref.finalize(self, _remove, self.root, _hold(self.root), os.getpid())
        _living[self.root] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process owns nothing."""
        return tuple, ()

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def local(self, url: str) -> str:
        scheme, _, path = url.partition("://")
        if {".", ".."} & set(path.replace("\\", "/").split("/")):
            raise SourceError(f"{url} has . or .. as a part of its name, so it cannot be a file here. Rename it.")
        host, _, below = path.lstrip("/").partition("/")
        return str(Path(self.root, scheme, host.replace(":", STAGED_COLON), below.lstrip("/")))

    def stand_in(self, place: str) -> str:
        """A folder for what is in the archive `place`."""
        stand_for(folder := str(Path(self.root, "unpacked")), public(place))
        return folder

    def url(self, path: str) -> str:
        """The inverse of `local`."""
        scheme, *parts = Path(os.path.normpath(path)).relative_to(self.root).parts
        return f"{scheme}://{'/'.join(parts)}".replace(STAGED_COLON, ":")

    def fetch(self, url: str, stored: Mapping[str, Stored] | None = None) -> str:
        """Copy the object `url`, or those below it: all, or the `stored` ones. Returns the path that stands for it."""
        with transferring(url):
            stored = places.objects(url) if stored is None else stored
            if not stored:
                raise SourceError(f"{url} does not exist. Check the path.")
            if f"{url}/{UNFINISHED}" in stored:
                raise unfinished(url)
            wanted = {name: self._wanted(own.size) for name, own in stored.items() if name not in self.fetched}
            total = sum(size or 0 for size in wanted.values())
            pieces = [
                (name, start)
                for name, size in wanted.items()
                for start in range(0, 1 if places.is_http(name) else size or 1, PIECE)
            ]
            at_once = min(REQUESTS_AT_ONCE, max(4, _BYTES_AT_ONCE * len(pieces) // max(1, total)))
            for name in wanted:
                Path(self.local(name)).parent.mkdir(parents=True, exist_ok=True)
                Path(self.local(name)).touch()

            def get(piece: tuple[str, int]) -> None:
                name, start = piece
                checkpoint()
                if places.is_http(name) or wanted[name] is None:  # A server need not know sizes or ranges.
                    store_of(name).download(name, self.local(name))
                elif size := min(PIECE, (wanted[name] or 0) - start):
                    # Without a range, s3fs asks for the size first. One byte too many shows an object that has grown.
                    end = start + size + (start + size == stored[name].size)
                    self._write(name, start, store_of(name).read(name, start, end), size)

            with self.room(url, total), thread_pool(at_once) as pool:
                list(pool.map(get, pieces))
            in_pieces = [name for name, start in pieces if start == PIECE]
            if any(places.objects(name).get(name) != stored[name] for name in in_pieces):
                raise RunError(f"{url} changed while it was read. Run the same command again.")
        self.fetched |= stored
        return self.local(url)

    def _wanted(self, size: int | None) -> int | None:
        return size and min(size, max(self._least, int(size * self._share)))

    def _write(self, name: str, start: int, content: bytes, size: int) -> None:
        if len(content) != size:
            raise RunError(f"{name} changed while it was read. Run the same command again.")
        with Path(self.local(name)).open("r+b") as file:
            file.seek(start)
            file.write(content)

    def pad(self) -> None:
        """Give the files that were fetched in part their true size, with zeros that take no room."""
        for name, stored in self.fetched.items():
            if stored.size:
                os.truncate(self.local(name), stored.size)

    @contextmanager
    def room(self, url: str, size: int) -> Iterator[None]:
        """What this process's other downloads have yet to write counts as used."""
        with _budget:
            free = shutil.disk_usage(self.root).free - sum(each._coming for each in _living.values())
            if size > (1 - _DISK_TO_SPARE) * free:
                raise DiskFullError(
                    f"{url} needs {size / 1e6:,.0f} MB in {Path(self.root).parent}, which has {free / 1e6:,.0f} MB "
                    "free, and a fifth of that is kept. Free some space, or set TMPDIR to a larger disk."
                )
            self._coming = size
        try:
            yield
        finally:
            self._coming = 0


def unfinished(place: str) -> SourceError:
    return SourceError(f"{place} was not uploaded to the end, as its {UNFINISHED} says. Repeat the run that wrote it.")


def is_present(path: Path) -> bool:
    """Whether the file that a header names is there. Beside a local copy, it is fetched now."""
    owner = next((each for root, each in _living.items() if path.is_relative_to(root)), None)
    if owner and owner.fetched and not path.exists():  # What is unpacked from an archive has no URL.
        with suppress(SourceError):
            owner.fetch(owner.url(str(path)))
    return path.is_file()


def upload(path: str, url: str, spared: Collection[str] = ()) -> None:
    """Put a file or a folder in the place of `url`, but for the names `spared`. It never looks finished early."""
    permit(url)
    files = {url + file.removeprefix(path).replace(os.sep, "/"): file for file in places.files_below(path)}

    def put(name: str) -> None:
        checkpoint()
        store_of(name).upload(files[name], name)

    with transferring(url):
        if not Path(path).is_dir():
            put(url)
            _check_sizes(files, {url: store_of(url).info(url).get("size")})
            return
        last = [f"{url}/{name}" for name in places.ZARR_METADATA if f"{url}/{name}" in files]
        places.write(marker := f"{url}/{UNFINISHED}", UNFINISHED_TEXT)
        inside, kept = (name for name in places.objects(url) if name != url), {UNFINISHED, *spared}
        old = [name for name in inside if name.removeprefix(url).split("/")[1] not in kept]
        largest = max(1, 0, *(Path(each).stat().st_size for each in files.values()))
        remove = store_of(url).remove_file
        with thread_pool(max(4, min(REQUESTS_AT_ONCE, _BYTES_AT_ONCE // largest))) as pool:
            list(pool.map(remove, [name for name in old if places.split(name)[1] in places.ZARR_METADATA]))
            list(pool.map(remove, [name for name in old if places.split(name)[1] not in places.ZARR_METADATA]))
            for name in {name.removeprefix(url).split("/")[1] for name in old if name.count("/") > marker.count("/")}:
                store_of(url).remove_empty_folders(f"{url}/{name}")
            list(pool.map(put, [name for name in files if name not in last]))
            list(pool.map(put, last))
        _check_sizes(files, {name: own.size for name, own in places.objects(url).items()})
        places.remove(marker)


def _check_sizes(files: Mapping[str, str], sizes: Mapping[str, int | None]) -> None:
    """Of the uploads of local `files`, by their URLs. One that is cut short must not stay."""
    for name, file in files.items():
        if sizes.get(name, -1) not in (None, Path(file).stat().st_size):
            store_of(name).remove_file(name)
            raise RunError(f"{name} did not arrive whole. Check the store's free space, and run it again.")


def _hold(folder: str) -> int | None:
    """Lock `folder` for as long as this process lives. None if another has it, or the system has no such locks."""
    if sys.platform == "win32":  # There a file cannot be removed while any process has it open.
        try:
            Path(folder, _HELD).unlink(missing_ok=True)
            return places.open_descriptor(Path(folder, _HELD), os.O_CREAT | os.O_EXCL | os.O_WRONLY)
        except OSError:
            return None
    import fcntl

    descriptor = places.open_descriptor(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        return None
    return descriptor


def _remove(folder: str, descriptor: int | None, owner: int) -> None:
    if descriptor is not None:
        os.close(descriptor)
    if owner == os.getpid():  # A forked child ends before its parent is done.
        close_archives()
        shutil.rmtree(folder, ignore_errors=True)
        stand_for(str(Path(folder, "unpacked")), None)


def _sweep(folder: str) -> None:
    """Remove what killed processes left. An empty folder may be one that is about to be locked."""
    for left in Path(folder).glob(f"{STAGING_PREFIX}*"):
        with suppress(OSError):
            if str(left) not in _living and any(left.iterdir()) and (descriptor := _hold(str(left))) is not None:
                _remove(str(left), descriptor, os.getpid())
