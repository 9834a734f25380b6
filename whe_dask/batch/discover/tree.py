"""Finding what a dataset holds, by names alone. No file is opened here."""

import dataclasses
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain
from pathlib import Path, PurePosixPath

from whe_dask.batch.lists.spellings import Spellings
from whe_dask.errors import SourceError
from whe_dask.formats import registry
from whe_dask.formats.description import Format
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Content
from whe_dask.formats.opening import Choice
from whe_dask.storage import places
from whe_dask.storage.files import File
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.urls import canonical

EXCLUDED, HIDDEN, NO_IMAGE = "--exclude leaves it out.", "It is hidden.", "It is no image."
ARCHIVE = "It is an archive or a compressed file, and no single scan that whe reads. To map what it holds, unpack it."


class Role(Enum):
    SCAN = "scan"
    LABEL = "label"
    NOT_CT = "not CT"
    OTHER = "other"
    DOUBTFUL = "doubtful"


@dataclass(frozen=True)
class Entry:
    """A file, a store, or a series among the files of a folder. `relative` is its place in the dataset.

    Attributes
    ----------
    paths
        The files and stores that it is made of.
    files
        Of a series or a stack: which of the folder's or the archive's files belong to it.
    what
        Why it is no image that could be mapped; empty if it is one.
    problem
        Why it cannot be read.
    content, modality
        What its voxels look like, if that was needed; and what its header states.
    grid
        Where its voxels lie, if labels may have to follow it.
    list_bytes
        Its size, if it may be a list of the dataset's files.
    not_ct
        Why its values are not those of CT, once that has been found.
    """

    source: str
    relative: PurePosixPath
    paths: tuple[str, ...]
    format_name: str = ""
    series: str | None = None
    files: tuple[File, ...] = ()
    what: str = ""
    problem: str = ""
    content: Content | None = None
    modality: str = ""
    not_ct: str = ""
    is_dicom: bool = False
    # Whether it refers to a scan's images, as doses, structure sets and reports do.
    annotates: bool = False
    grid: VoxelGrid | None = None
    # The name of the scan in a zip that is unpacked.
    inner: str = ""
    list_bytes: int = 0

    @property
    def format(self) -> Format | None:
        return registry.format_named(self.format_name)

    @property
    def is_on_grid(self) -> bool:
        """Whether it has voxels that lie on a scan's grid, though it is no label map."""
        return self.annotates and bool(self.files)

    def __hash__(self) -> int:
        return hash((self.source, self.series))

    @cached_property
    def stem(self) -> str:
        return registry.stem(self.relative.name)

    @cached_property
    def place(self) -> PurePosixPath:
        """Its path in the dataset, without the ending."""
        return self.relative.parent / self.stem

    def narrowing(self, choice: Choice) -> Choice:
        """`choice`, for this entry alone. A series is known by its files, unless it shares its only one with others."""
        is_shared = self.files == (File(self.source),)
        return dataclasses.replace(
            choice, series=self.series if is_shared else None, format=self.format, files=self.files
        )


@dataclass(frozen=True)
class Selection:
    """A glob may match the whole relative path, a folder above it, or one name in it.

    A list of cases gives the files and folders that are `listed`. If it gives `labels`, no others are taken.
    """

    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    listed: frozenset[PurePosixPath] = frozenset()
    labels: frozenset[PurePosixPath] = frozenset()

    @property
    def is_partial(self) -> bool:
        return bool(self.include or self.exclude or self.listed)

    def lists(self, relative: PurePosixPath) -> bool:
        return not (self.listed and self.listed.isdisjoint((relative, *relative.parents)))

    def includes(self, entry: Entry) -> bool:
        """Whether the globs take the entry, or one of the slices of a series."""
        slices = (entry.relative / places.split(file.path)[1] for file in entry.files)
        return not self.include or any(matches(each, self.include) for each in chain([entry.relative], slices))

    def wants(self, relative: PurePosixPath) -> bool:
        return self.lists(relative) and (not self.include or matches(relative, self.include))

    def excludes(self, relative: PurePosixPath) -> bool:
        return matches(relative, self.exclude)


def matches(relative: PurePosixPath, patterns: Sequence[str]) -> bool:
    if not patterns:
        return False
    names = [*map(str, (relative, *relative.parents[:-1])), *relative.parts]
    # A backslash parts folders on Windows, and may be part of a name elsewhere.
    spellings = {*patterns, *(each.replace("\\", "/").removeprefix("./").rstrip("/") for each in patterns)}
    return any(pattern == name or fnmatchcase(name, pattern) for pattern in spellings for name in names)


class Tree:
    """The walk through a dataset's folder.

    `groups` has each folder with its files and stores, `folders` every folder that was met, and `set_aside` an entry
    for all that is excluded, hidden or unreadable.
    """

    def __init__(self, root: str, target_dir: str, selection: Selection, listing: Listing) -> None:
        if not listing.is_folder(root):
            raise SourceError(f"{root} is not a folder. Give a dataset's folder, or map one scan with `whe map`.")
        self.root, self._target_dir, self._selection, self._listing = root, target_dir, selection, listing
        self.groups: dict[str, list[str]] = {}
        self.folders: list[str] = []
        self.stores: set[str] = set()
        self.set_aside: list[Entry] = []
        # The label maps inside a store, with the names that they get beside its result.
        self._inner: dict[str, PurePosixPath] = {}
        self._relative: dict[str, PurePosixPath] = {}
        export = None
        for folder, subfolders, names in listing.walk(root, self._unreadable, self._hidden):
            # An export with a DICOMDIR may spread a series over folders.
            if export is None or not self.relative(folder).is_relative_to(self.relative(export)):
                export = folder if any(name.upper() == "DICOMDIR" for name in names) else None
            below = [each for name in subfolders if not self._is_target(each := joined(folder, name))]
            self.folders += [folder, *below]
            kept = [each for each in below if not self._is_excluded(each)]
            stores = [each for each in kept if self._is_store(each)]
            subfolders[:] = [places.split(each)[1] for each in kept if each not in stores]
            stores += [inner for each in stores for inner in self._labels_in(each)]
            self.stores.update(stores)
            self.groups.setdefault(export or folder, []).extend([*(joined(folder, name) for name in names), *stores])

    @property
    def files(self) -> list[str]:
        return [file for group in self.groups.values() for file in group]

    @cached_property
    def names(self) -> set[PurePosixPath]:
        """Of all files and folders, from the root."""
        return set(map(self.relative, (*self.files, *self.folders)))

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.root, self.names)

    def _labels_in(self, store: str) -> Iterator[str]:
        own, group = self.relative(store), joined(store, "labels")
        for name in self._listing.names(group):
            if self._listing.is_folder(inner := joined(group, name)) and self._is_store(inner):
                self._inner[inner] = own.parent / f"{registry.stem(own.name)}_labels" / f"{name}.zarr"
                yield inner

    def links_from_excluded(self) -> list[str]:
        """The links in excluded folders that lead into the target. What they lead to is part of the source too."""
        folders = (each.source for each in self.set_aside if each.what == EXCLUDED and not places.is_url(each.source))
        paths = (Path(each) for folder in folders for each in self._listing.everything(folder))
        links = (str(path) for path in paths if os.path.islink(path))  # noqa: PTH114 - Path's raises without access
        return [link for link in links if places.contains(self._target_dir, link) and not self._is_target(link)]

    def is_in_store(self, place: str) -> bool:
        return place in self._inner

    def relative(self, place: str) -> PurePosixPath:
        if place in self._inner:
            return self._inner[place]
        if place not in self._relative:
            is_url = places.is_url(place)
            name = (
                place.removeprefix(self.root).lstrip("/") if is_url else Path(place).relative_to(self.root).as_posix()
            )
            self._relative[place] = PurePosixPath(name)
        return self._relative[place]

    def entry(self, place: str, what: str = "", problem: str = "") -> Entry:
        return Entry(place, self.relative(place), (place,), what=what, problem=problem)

    def _unreadable(self, folder: str, error: OSError) -> None:
        cause = f"{folder} cannot be read: {error.strerror}. Check the access, or leave it out with --exclude."
        self.set_aside.append(self.entry(folder, problem=cause))

    def _hidden(self, place: str) -> None:
        if ".whe-" not in places.split(place)[1] and not self._is_target(place):
            self.set_aside.append(self.entry(place, HIDDEN))

    def _is_excluded(self, folder: str) -> bool:
        if is_excluded := self._selection.excludes(self.relative(folder)):
            self.set_aside.append(self.entry(folder, EXCLUDED))
        return is_excluded

    def _is_target(self, folder: str) -> bool:
        if places.is_url(folder) or places.is_url(self._target_dir):
            return canonical(folder) == canonical(self._target_dir)
        return places.real(folder) == places.real(self._target_dir)

    def _is_store(self, folder: str) -> bool:
        try:
            has_metadata = any(self._listing.exists(joined(folder, name)) for name in places.ZARR_METADATA)
        except OSError:  # The walk reports it.
            return False
        return has_metadata or folder.lower().endswith(".zarr")


def listed(sources: Iterable[places.PathLike]) -> Iterator[Entry]:
    """The scans of a list of paths, mirrored from the folder that they share."""
    absolute = list(dict.fromkeys(places.absolute(source) for source in sources))
    parts = [_names_in(Path(source)) for source in absolute]
    shared = 0
    while parts and all(len(each) > shared + 1 and each[shared] == parts[0][shared] for each in parts):
        shared += 1
    for source, each in zip(absolute, parts, strict=True):
        yield Entry(source, PurePosixPath(*each[shared:]), (source,))


def _names_in(path: Path) -> tuple[str, ...]:
    """A drive, or a server and its share, become plain folders, so that the names can be joined to any folder."""
    return (*re.findall(r"[^\\/:?]+", path.anchor), *path.relative_to(path.anchor).parts)
