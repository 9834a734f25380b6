"""From the files of a dataset to its entries. A unit is a file, a store, or the loose files of one folder."""

from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.discover.tree import EXCLUDED, NO_IMAGE, Entry, Tree
from whe_dask.formats import registry
from whe_dask.storage import archives
from whe_dask.storage.files import NOTE_SUFFIXES, File

# It gives the entries of each unit.
Look = Callable[[list[Entry]], Iterable[list[Entry]]]

_NO_SLICES = (*NOTE_SUFFIXES, *archives.SUFFIXES)


def entries_of(
    source: Tree | list[Entry], is_excluded: Callable[[PurePosixPath], bool], look: Look, only: Container[str] | None
) -> list[Entry]:
    """An entry for everything in a folder or in a list of scans, or for `only` these files of it."""

    def of_units(units: list[Entry]) -> list[Entry]:
        return [entry for own in look(units) for entry in own]

    if not isinstance(source, Tree):
        return of_units([unit for unit in source if only is None or unit.source in only])
    groups = {folder: [file for file in own if only is None or file in only] for folder, own in source.groups.items()}
    return _of_tree(source, groups, is_excluded, of_units)


def _of_tree(
    tree: Tree,
    groups: dict[str, list[str]],
    is_excluded: Callable[[PurePosixPath], bool],
    of_units: Callable[[list[Entry]], list[Entry]],
) -> list[Entry]:
    """Files that have a format's name come first: they may name others as their parts, or turn out to be DICOM."""
    files = [file for group in groups.values() for file in group]
    excluded = {file for file in files if is_excluded(tree.relative(file))}
    named = [file for file in files if file not in excluded and (file in tree.stores or _stands_alone(file))]
    found = of_units([tree.entry(file) for file in named])
    found = [entry for entry in found if not (entry.is_dicom and not entry.source.lower().endswith(".zip"))]
    parts = {path for entry in found if not entry.files for path in entry.paths[1:]}
    found = [entry for entry in found if entry.source not in parts]
    taken, units = {path for entry in found for path in (entry.source, *entry.paths)}, []
    for folder, group in groups.items():
        rest = [file for file in group if file not in taken and file not in excluded]
        rest = [file for file in rest if not file.lower().endswith(_NO_SLICES) and not registry.unread_title(file)]
        pictures = [file for file in rest if (own := registry.format_by_suffix(file)) and own.is_picture]
        for format, paths in ((registry.DICOM, sorted({*rest} - {*pictures})), (registry.STACK, pictures)):
            if paths:
                units.append(Entry(folder, tree.relative(folder), (*paths,), format.name, files=(*map(File, paths),)))
    found += of_units(units)
    taken = {path for entry in found for path in entry.paths}
    found += [tree.entry(file, EXCLUDED) for file in files if file in excluded and file not in taken]
    found += _of_odd_names(
        [tree.entry(file, _what(file)) for file in files if file not in taken and file not in excluded], of_units
    )
    folders = {file: number for number, group in enumerate(groups.values()) for file in group}

    def place(each: Entry) -> tuple[int, bool, bool, str]:
        is_of_folder = bool(each.files) or (each.is_dicom and bool(each.what))
        return folders.get(each.paths[0], 0), is_of_folder, each.source in tree.stores, each.source

    return sorted(found, key=place)


def _of_odd_names(units: list[Entry], of_units: Callable[[list[Entry]], list[Entry]]) -> list[Entry]:
    """Files whose names are no scan's. One that can be read as a scan is one all the same."""
    entries = of_units(units)
    scans = of_units([replace(entry, what="") for entry in entries if entry.format])
    read = {scan.source for scan in scans} - {scan.source for scan in scans if scan.problem}
    others = (replace(entry, format_name="") for entry in entries if entry.source not in read)
    return [*(scan for scan in scans if scan.source in read), *others]


def _stands_alone(file: str) -> bool:
    format = registry.format_by_suffix(file)
    return bool(format and not format.is_picture and (format.open or file.lower().endswith(".zip")))


def _what(file: str) -> str:
    title = registry.unread_title(file)
    return f"It holds {title}, which whe does not read." if title else NO_IMAGE
