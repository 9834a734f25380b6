"""What lies in a folder, on a disk or in an object store. A store is listed once, and asked nothing more."""

import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from whe_dask.errors import SourceError, transferring
from whe_dask.storage import files, places
from whe_dask.storage.remote import store_of

Unreadable = Callable[[str, OSError], None]
Walk = Iterator[tuple[str, list[str], list[str]]]


def joined(folder: str, name: object) -> str:
    return f"{folder}/{name}" if places.is_url(folder) else str(Path(folder, str(name)))


class Listing:
    """The places below `folders` that are URLs are known from their listing, and all others are asked."""

    def __init__(self, *folders: str | None) -> None:
        self._folders = tuple(folder for folder in folders if folder and places.is_url(folder))
        self._objects: dict[str, places.Stored] = {}
        self._names: list[str] = []
        self._overlooked: set[str] = set()
        for folder in self._folders:
            if places.is_http(folder):
                raise SourceError(f"{folder} is on a web server, which cannot list a dataset. Give a list of its URLs.")
            self.refresh(folder)

    @classmethod
    def of_files(cls, files: Iterable[str]) -> "Listing":
        """Asking for a file takes half the requests of listing what may be a folder."""
        own = cls()
        own._objects = {url: places.Stored.of(store_of(url).info(url)) for url in files if places.is_url(url)}
        own._folders, own._names = tuple(own._objects), sorted(own._objects)
        return own

    def refresh(self, folder: str) -> None:
        """List one of the `folders` again."""
        if folder in self._folders:
            with transferring(folder):
                kept = {name: own for name, own in self._objects.items() if not places.lies_in(folder, name)}
                self._objects = kept | places.objects(folder)
            self._names = sorted(self._objects)

    def _knows(self, place: str) -> bool:
        return any(f"{place}/".startswith(f"{folder}/") for folder in self._folders)

    def files_below(self, place: str) -> list[str]:
        """Or `place` itself, if it is a file."""
        if not self._knows(place):
            return places.files_below(place)
        after = (self._names[at] for at in range(bisect_left(self._names, f"{place}/"), len(self._names)))
        return [place] if place in self._objects else list(takewhile(lambda name: name.startswith(f"{place}/"), after))

    def overlook(self, paths: Iterable[str]) -> None:
        """Take these for gone, as a dry run does with what it would remove."""
        self._overlooked.update(paths)

    def exists(self, place: str) -> bool:
        if place in self._overlooked:
            return False
        return bool(self.files_below(place)) if self._knows(place) else places.exists(place)

    def is_folder(self, place: str) -> bool:
        return place not in self._objects and self.exists(place) if self._knows(place) else places.is_folder(place)

    def size(self, file: str) -> int | None:
        """In bytes; None if the store does not say, or for a link to nothing."""
        if places.is_url(file):
            return (self._objects.get(file) or places.Stored.of(store_of(file).info(file))).size
        return Path(file).stat().st_size if Path(file).exists() else None

    def stamps(self, place: str) -> Iterable[tuple[str, str]]:
        if not self._knows(place):
            return places.stamps(place)
        return places.stamps_among(((name, self._objects[name]) for name in self.files_below(place)), place)

    def names(self, folder: str) -> list[str]:
        """What is directly in `folder`."""
        if not self._knows(folder):
            return places.names(folder)
        below = (name.removeprefix(f"{folder}/") for name in self.files_below(folder) if name != folder)
        return sorted({name.partition("/")[0] for name in below})

    def stored(self, sources: Iterable[str]) -> dict[str, places.Stored]:
        """What the listing says of these objects, and of those below these folders."""
        return {name: self._objects[name] for each in sources if self._knows(each) for name in self.files_below(each)}

    def remove(self, place: str) -> None:
        if not self._knows(place):
            places.remove(place)
            return
        places.each(place, places.remove_file, gone := self.files_below(place))
        store_of(place).remove_empty_folders(place)
        for name in gone:
            del self._objects[name], self._names[bisect_left(self._names, name)]

    def walk(self, root: str, unreadable: Unreadable, hidden: Callable[[str], None]) -> Walk:
        """As `storage.files.walk`. What that leaves out is given to `hidden`, unless it is litter."""
        for folder, subfolders, names in self._walk(root) if self._knows(root) else files.walk(root, unreadable):
            everything = [*subfolders, *names] if self._knows(root) else places.names(folder)
            for name in everything:
                if places.is_hidden(name) and not places.is_litter(name):
                    hidden(joined(folder, name))
            subfolders[:] = [name for name in subfolders if not places.is_hidden(name)]
            yield folder, subfolders, [name for name in names if not places.is_hidden(name)]

    def _walk(self, root: str) -> Walk:
        subfolders, names = defaultdict(set), defaultdict(list)
        for place in self.files_below(root):
            folder, name = places.split(place)
            names[folder].append(name)
            while len(folder) > len(root):
                folder, name = places.split(folder)
                subfolders[folder].add(name)
        pending = [root]
        while pending:
            below = sorted(subfolders[folder := pending.pop()])
            yield folder, below, names[folder]
            pending += [f"{folder}/{name}" for name in reversed(below)]

    def everything(self, root: str) -> Iterator[str]:
        """Each file, folder and link below `root` that is not hidden. Links are not followed."""
        for folder, subfolders, names in self._walk(root) if self._knows(root) else os.walk(root):
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            yield from (joined(folder, name) for name in (*subfolders, *names) if not name.startswith("."))
