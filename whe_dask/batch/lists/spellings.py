"""Which of a dataset's files a path in a list means, however it is spelled."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from whe_dask.storage import places

Parts = tuple[str, ...]

_ABSOLUTE = re.compile(r"[/\\~]|[A-Za-z]:[/\\]|[A-Za-z][\w+.-]*://")
_FILE_URL = re.compile(r"file://(localhost)?(/(?=[A-Za-z]:))?", re.IGNORECASE)


class Lead(Enum):
    """Where a path leads once its list is copied beside the results. The surest comes first."""

    BESIDE_THE_LIST = auto()
    TO_THE_SOURCE = auto()
    # It is absolute and leads nowhere, but ends as a path in the dataset does.
    TO_AN_EARLIER_PLACE = auto()
    # It ends as a path in the dataset does, but may well mean another file.
    UNCLEAR = auto()


@dataclass(frozen=True)
class Mention:
    """A path that means one of these `files`, after a `prefix` of folders that are not the dataset's."""

    files: tuple[PurePosixPath, ...]
    lead: Lead
    prefix: Parts = ()


class Spellings:
    """`names` are the paths of all files and folders below `root`."""

    def __init__(self, root: str, names: Iterable[PurePosixPath]) -> None:
        self._root, self._root_name = root, places.split(root)[1]
        self._by_name: dict[str, list[PurePosixPath]] = defaultdict(list)
        for name in names:
            self._by_name[name.name or self._root_name].append(name)
        self._last_words = {name.rpartition(" ")[2] for name in self._by_name}
        self._by_end: dict[str, dict[Parts, list[PurePosixPath]]] = {}

    def may_end_in(self, word: str) -> bool:
        """Whether a path whose last word this is could mean anything. That is quick to tell."""
        return bool(_FILE_URL.match(word)) or not self._last_words.isdisjoint(_parts(word)[-1:])

    def find(self, text: str, folder: PurePosixPath) -> Mention | None:
        """What `text` means in a list that lies in `folder`; None if it is nothing in the dataset."""
        if url := _FILE_URL.match(text):
            text = unquote(text[url.end() :])
        parts = _parts(text)
        if not parts or parts[-1] not in self._by_name:
            return None
        return self._absolute(text, parts) if _ABSOLUTE.match(text) else self._relative(parts, folder)

    def _relative(self, parts: Parts, folder: PurePosixPath) -> Mention | None:
        for base in (folder, *folder.parents):
            place = PurePosixPath(posixpath.normpath(base.joinpath(*parts)))
            if place.name and place in self._ending_in(place.parts):
                return Mention((place,), Lead.BESIDE_THE_LIST)
        if files := self._ending_in(tuple(part for part in parts if part != "..")):
            return Mention(tuple(files), Lead.BESIDE_THE_LIST)
        if not (found := self._by_its_end(parts)):
            return None
        file, prefix = found
        is_through_root = parts[-len(file.parts) - 1 :] == (self._root_name, *file.parts)
        return Mention((file,), Lead.TO_THE_SOURCE if is_through_root else Lead.UNCLEAR, prefix)

    def _absolute(self, text: str, parts: Parts) -> Mention | None:
        is_remote = places.is_url(text) or text.startswith(("\\\\", "//"))
        path = text.rstrip("/") if places.is_url(text) else os.path.normpath(os.path.expanduser(text))  # noqa: PTH111
        if places.lies_in(self._root, path):
            place = PurePosixPath(*_parts(path)[len(_parts(self._root)) :])
            is_known = not place.name or place in self._ending_in(place.parts)
            return Mention((place,), Lead.TO_THE_SOURCE) if is_known else None
        is_local = not (is_remote or places.is_url(self._root))
        if is_local and places.real(path) == places.real(self._root):
            return Mention((PurePosixPath(),), Lead.TO_THE_SOURCE)
        if not (found := self._by_its_end(parts)):
            return None
        file, prefix = found
        if is_local and places.real(path) == places.real(Path(self._root, file)):
            return Mention((file,), Lead.TO_THE_SOURCE)
        if not file.suffix and len(file.parts) == 1:  # Many a path ends in "data".
            return None
        return Mention((file,), Lead.UNCLEAR if is_remote or places.exists(path) else Lead.TO_AN_EARLIER_PLACE, prefix)

    def _by_its_end(self, parts: Parts) -> tuple[PurePosixPath, Parts] | None:
        """The only file whose path ends most as `parts` do, by more than its name if it has more; and the rest."""
        for start in range(len(parts)):
            if files := self._ending_in(parts[start:]):
                whole = [file for file in files if file.parts == parts[start:]]
                found = whole or (files if len(files) == 1 and start < len(parts) - 1 else [])
                return (found[0], parts[:start]) if found else None
        return None

    def _ending_in(self, parts: Parts) -> list[PurePosixPath]:
        if not parts:
            return []
        if parts[-1] not in self._by_end:
            own = self._by_end[parts[-1]] = defaultdict(list)
            for name in self._by_name.get(parts[-1], ()):
                for start in range(len(name.parts)):
                    own[name.parts[start:]].append(name)
        return self._by_end[parts[-1]].get(parts, [])


def _parts(text: str) -> Parts:
    return tuple(part for part in re.split(r"[/\\]", text) if part not in ("", "."))
