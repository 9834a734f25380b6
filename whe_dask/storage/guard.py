"""The one check before every write, replacement and removal: it must not change a source.

Paths can lie, through links and through file systems that ignore letter case. So this goes by what a path leads to.
A file is replaced by renaming another over it, which changes only that entry of that folder. A source is therefore safe
if no entry on the way to it changes, and nothing is added to its folders.
"""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from whe_dask.errors import TargetError
from whe_dask.storage.urls import canonical, is_url

_MOST_LINKS = 40

_standing: ContextVar[tuple["Guard", ...]] = ContextVar("guards", default=())


def _identity(path: str | Path) -> tuple[int, int] | None:
    """Of the entry itself, even if it is a link."""
    try:
        status = os.lstat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Guard:
    """Protects `files` and whole `folders`. The folder `output` is open to writing, even if it lies in one of those."""

    def __init__(self, files: Iterable[str], folders: Iterable[str] = (), output: str | None = None) -> None:
        self._output = output and (canonical(output) if is_url(output) else os.path.realpath(output))
        # Each maps to the source that it belongs to. An entry is known by its folder's identity and its own.
        self._entries: dict[object, str] = {}
        self._folders: dict[object, str] = {}
        self._contents: dict[object, str] = {}
        self._followed: dict[str, str] = {}
        for place in files:
            self._add(place, is_folder=False)
        for place in folders:
            self._add(place, is_folder=True)

    def _add(self, place: str, is_folder: bool) -> None:
        if is_url(place):
            self._entries |= dict.fromkeys(_upwards(place), place)
            self._folders |= {canonical(place): place} if is_folder else {}
            return
        end = self._follow(place, place, _MOST_LINKS)
        if (identity := _identity(end)) is None:  # What appeared at the end of a dangling link would become a source.
            self._folders[end] = place
        else:
            (self._folders if is_folder else self._contents)[identity] = place

    def _follow(self, path: str, source: str, links: int) -> str:
        """Like `realpath`, but it notes every entry on the way."""
        if path not in self._followed:
            folder, name = os.path.split(path.rstrip(os.sep) or path)
            if folder == path or not name:
                return path
            folder = self._follow(folder, source, links)
            entry = os.path.normpath(f"{folder}{'' if folder.endswith(os.sep) else os.sep}{name}")
            with suppress(OSError):
                status = os.lstat(entry)
                self._entries[_identity(folder), (status.st_dev, status.st_ino)] = source
                if stat.S_ISLNK(status.st_mode) and links:
                    entry = self._follow(str(Path(folder, Path(entry).readlink())), source, links - 1)
            self._followed[path] = entry
        return self._followed[path]

    def check(self, place: str, even_a_link: bool = False) -> None:
        """Refuse to write or remove `place`. With `even_a_link`, also if it is only another name for a source."""
        source = self._threatened(place)
        if even_a_link and not source and not is_url(place):
            end = os.path.realpath(place)
            source = self._threatened(end) or self._contents.get(_identity(end))
        if source:
            raise TargetError(f"{place} would overwrite or change {source}. Choose a target outside it.")

    def _threatened(self, place: str) -> str | None:
        """It is asked some dozen times for each scan, so it does without `Path`, which would take most of its time."""
        if is_url(place):
            entry: object = canonical(place)
            above = _upwards(place)
        else:
            folder, name = os.path.split(place)
            folder = os.path.realpath(folder)
            above = [os.path.join(folder, name), folder]  # noqa: PTH118
            entry = _identity(folder), _identity(above[0])
            while (parent := os.path.split(above[-1])[0]) != above[-1]:
                above.append(parent)
        if source := self._entries.get(entry):
            return source
        for folder in above if self._folders else ():
            identity = None if is_url(folder) else _identity(folder)
            if source := self._folders.get(folder) or self._folders.get(identity):
                return source
            if folder == self._output:
                break
        return None

    @contextmanager
    def standing(self) -> Iterator[None]:
        """Within this block, `storage` asks before it changes anything."""
        token = _standing.set((*_standing.get(), self))
        try:
            yield
        finally:
            _standing.reset(token)


def _upwards(url: str) -> list[str]:
    scheme, _, path = canonical(url).partition("://")
    parts = path.split("/")
    return [f"{scheme}://{'/'.join(parts[:count])}" for count in range(len(parts), 0, -1)]


def permit(place: str) -> None:
    """Ask the guards that stand."""
    for guard in _standing.get():
        guard.check(place)
