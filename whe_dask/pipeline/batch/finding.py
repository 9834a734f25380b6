"""Finding what a dataset holds: its scans, and all else that looks like an image."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from whe_dask.errors import SourceError, WheError, reading
from whe_dask.formats import registry
from whe_dask.formats.description import Format
from whe_dask.formats.opening import Choice, source_files, source_format
from whe_dask.formats.series import Contents, Rank
from whe_dask.storage import places
from whe_dask.storage.files import NOTE_SUFFIXES, File, walk


@dataclass(frozen=True)
class Entry:
    """A row of the report: a file, a store, or a series among the `files` of a folder. `relative` is its place."""

    source: str
    relative: PurePosixPath
    format: Format | None = None
    series: str | None = None
    files: tuple[File, ...] = ()
    # A status other than None, "skipped" or "failed", settles it without a job.
    status: str | None = None
    cause: str | None = None
    # Whether it annotates a scan, as label maps, doses and structure sets do.
    is_label: bool = False
    # Of a series.
    slices: int = 0

    @property
    def stem(self) -> str:
        return registry.stem(self.relative.name)

    @property
    def paths(self) -> list[str]:
        """The files, or the store, that it is made of."""
        return sorted({file.path for file in self.files}) or source_files(self.source)

    def narrowing(self, choice: Choice) -> Choice:
        """`choice`, for this entry alone. A series is known by its files, unless it shares its only one with others."""
        is_shared = self.files == (File(self.source),)
        return dataclasses.replace(
            choice, series=self.series if is_shared else None, format=self.format, files=self.files
        )

    def settled(self, status: str, cause: str, is_label: bool = False) -> "Entry":
        return self if self.status else dataclasses.replace(self, status=status, cause=cause, is_label=is_label)


@dataclass(frozen=True)
class Selection:
    """A glob may match the whole relative path, a folder above it, or one name in it."""

    include: Sequence[str] = ()
    exclude: Sequence[str] = ()

    def wants(self, relative: PurePosixPath) -> bool:
        return (not self.include or _matches(relative, self.include)) and not self.excludes(relative)

    def excludes(self, relative: PurePosixPath) -> bool:
        return _matches(relative, self.exclude)


def _matches(relative: PurePosixPath, patterns: Sequence[str]) -> bool:
    names = [*map(str, (relative, *relative.parents[:-1])), *relative.parts]
    return any(pattern == name or fnmatchcase(name, pattern.rstrip("/")) for pattern in patterns for name in names)


class Tree:
    """The walk through a dataset's folder. `units` are not opened yet; `files` has every file and store."""

    def __init__(self, root: str, target_dir: str, selection: Selection) -> None:
        if not Path(root).is_dir():
            raise SourceError(f"{root} is not a folder. Give a dataset's folder, or map one scan with `whe map`.")
        self.root = root
        self.units: list[Entry] = []
        self.files: list[str] = []
        for folder, subfolders, names in walk(root, self._unreadable):
            below = (str(Path(folder, name)) for name in subfolders)
            kept = [
                each for each in below if not selection.excludes(self.relative(each)) and not _same(each, target_dir)
            ]
            stores = [each for each in kept if _store_format(each)]
            subfolders[:] = [Path(each).name for each in kept if each not in stores]
            paths = [str(Path(folder, name)) for name in names]
            if any(name.upper() == "DICOMDIR" for name in names):  # Such exports may spread a series over folders.
                paths += self._all_below(folder, subfolders)
            self.files += paths + stores
            self.units += self._units(folder, paths, stores)

    def relative(self, place: str) -> PurePosixPath:
        return PurePosixPath(Path(place).relative_to(self.root).as_posix())

    def _unreadable(self, folder: str, error: OSError) -> None:
        cause = f"{folder} cannot be read: {error.strerror}. Check the access, or leave it out with --exclude."
        self.units.append(Entry(folder, self.relative(folder)).settled("failed", cause))

    def _all_below(self, folder: str, subfolders: list[str]) -> list[str]:
        trees = (walk(str(Path(folder, each)), self._unreadable) for each in subfolders)
        paths = [str(Path(below, name)) for tree in trees for below, _, names in tree for name in names]
        subfolders.clear()
        return paths

    def _units(self, folder: str, paths: list[str], stores: list[str]) -> Iterator[Entry]:
        """Pictures, and files that no name accounts for, make one unit each for the whole folder."""
        loose, pictures, parts = [], [], set()
        entries = [Entry(store, self.relative(store), _store_format(store)) for store in stores]
        for path in paths:
            entry, format = Entry(path, self.relative(path)), registry.format_by_suffix(path)
            if path.lower().endswith(NOTE_SUFFIXES):
                continue
            try:
                with reading(path):
                    Path(path).stat()
                if format and format.is_picture:
                    pictures.append(File(path))
                elif format and not format.open and not path.lower().endswith(".zip"):
                    loose.append(File(path))
                elif format:
                    entry = dataclasses.replace(entry, format=source_format(path))
                    if entry.format is registry.FORMATS[-1] and not path.lower().endswith(".zip"):
                        loose.append(File(path))
                    else:
                        parts |= set(entry.paths[1:])
                        entries.append(entry)
                elif title := registry.unread_title(path):
                    entries.append(entry.settled("skipped", f"It holds {title}, which whe does not read."))
                else:
                    loose.append(File(path))
            except WheError as error:
                entries.append(dataclasses.replace(entry, format=format).settled("failed", str(error)))
        yield from (entry for entry in sorted(entries, key=_files_first) if entry.source not in parts)
        for files, format in ((loose, registry.FORMATS[-1]), (pictures, _picture_folders())):
            if own := tuple(file for file in files if file.path not in parts):
                yield Entry(folder, self.relative(folder), format, files=own)


def _files_first(entry: Entry) -> tuple[bool, str]:
    return bool(entry.format and entry.format.is_folder), entry.source


def _picture_folders() -> Format:
    return next(format for format in registry.FORMATS if format.is_picture and format.is_folder)


def _store_format(folder: str) -> Format | None:
    stores = (format for format in registry.FORMATS if format.is_folder and not format.is_picture)
    try:
        return next((format for format in stores if format.claims and format.claims(folder, None)), None)
    except OSError:  # The walk reports it.
        return None


def _same(folder: str, target_dir: str) -> bool:
    return places.real(folder) == places.real(target_dir)


def listed_units(sources: Iterable[places.PathLike]) -> Iterator[Entry]:
    """The scans of a list of paths, mirrored from the folder that they share."""
    absolute = list(dict.fromkeys(places.absolute(source) for source in sources))
    parts = [PurePosixPath(Path(source).as_posix()).parts for source in absolute]
    shared = 0
    while parts and all(len(each) > shared + 1 and each[shared] == parts[0][shared] for each in parts):
        shared += 1
    for source, each in zip(absolute, parts, strict=True):
        entry = Entry(source, PurePosixPath(*(part for part in each[shared:] if part != "/")))
        try:
            yield dataclasses.replace(entry, format=source_format(source))
        except WheError as error:
            yield entry.settled("failed", str(error))


def expanded(unit: Entry, pictures: bool) -> list[Entry]:
    """One entry for each series of `unit`. Pictures are listed even if they are not wanted."""
    format = unit.format
    if unit.status or format is None:
        return [unit]
    entries = _series_of(unit, format) if format.contents else [unit]
    if format.is_picture and not pictures:
        cause = "Pictures are left out. Give --pictures to take TIFF stacks and folders of slices."
        return [dataclasses.replace(entry, status="skipped", cause=cause) for entry in entries]
    return entries


def _series_of(unit: Entry, format: Format) -> list[Entry]:
    is_loose_pictures = format.is_picture and bool(unit.files)
    try:
        with reading(unit.source):
            assert format.contents
            contents = format.contents(unit.source, unit.files)
    except WheError as error:
        if not is_loose_pictures:
            return [unit.settled("failed", str(error))]
        contents = Contents([])
    if is_loose_pictures:  # Each that is in no stack may be one by itself.
        contents = Contents([each for each in contents.series if each.rank <= Rank.VOLUME])
        stacked = {file for each in contents.series for file in each.files}
        return _entries(unit, contents) + [
            e for file in unit.files if file not in stacked for e in _picture(unit, file)
        ]
    others = [
        Entry(name, _below(unit, name), files=(File(name),)).settled("skipped", f"It is {contents.others[name]}.")
        for name in sorted(contents.notable)
        if unit.files
    ]
    if not contents.series and not unit.files:
        return [unit.settled("skipped", "It holds no scan that whe reads.")]
    return _entries(unit, contents) + others


def _below(unit: Entry, path: str) -> PurePosixPath:
    return unit.relative / Path(path).relative_to(unit.source).as_posix()


def _picture(unit: Entry, file: File) -> list[Entry]:
    entry = Entry(file.path, _below(unit, file.path), registry.format_by_suffix(file.path))
    if entry.format and entry.format.contents:
        found = _series_of(entry, entry.format)
        if any(each.status == "failed" or each.slices > 1 for each in found):
            return found
    return [entry.settled("skipped", "It is a single picture. `whe map` takes it.")]


def _entries(unit: Entry, contents: Contents) -> list[Entry]:
    entries, volumes = [], contents.candidates
    for series in contents.listed:
        alone = len(volumes) == 1 and series in volumes and unit.relative.name
        relative = unit.relative if alone else unit.relative.parent / unit.stem / f"series-{series.key}"
        entry = Entry(unit.source, relative, unit.format, series.key, series.files, slices=series.shape[0])
        if series.rank == Rank.NO_SCAN:
            entry = entry.settled("skipped", f"Series {series.key} is {series.what}.", is_label=True)
        elif series not in volumes or series.rank == Rank.LOCALIZER:
            entry = entry.settled("skipped", f"Series {series.key} is a localizer, or an image that is in no volume.")
        entries.append(entry.settled("failed", series.problem) if series.problem else entry)
    return entries
