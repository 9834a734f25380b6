"""From the names in a dataset to an entry for everything in it. What was found is kept for the next run."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import PurePosixPath
from typing import Any

from whe_dask.batch.discover.contents import Probe, probed
from whe_dask.batch.discover.tree import EXCLUDED, Entry, Tree
from whe_dask.errors import WheError
from whe_dask.formats import registry
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Content
from whe_dask.formats.opening import sidecar_files
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.runtime import Progress
from whe_dask.storage import archives, places
from whe_dask.storage.files import NOTE_SUFFIXES, File
from whe_dask.storage.listing import Listing
from whe_dask.version import VERSION, WORK_VERSION

NO_IMAGE = "It is no image."

_NO_SLICES = (*NOTE_SUFFIXES, *archives.SUFFIXES)


@dataclass
class Inventory:
    """`asked` says what to find out about a unit, or None if its name says enough. `place` keeps the findings.

    Whether a scan is CT may depend on the `offset` that is stated.
    """

    place: str
    asked: Callable[[Entry], Probe | None]
    offset: object
    listing: Listing
    executor: Executor
    progress: Progress

    def __post_init__(self) -> None:
        self._text = places.read(self.place) if self.listing.exists(self.place) else None
        self._kept: dict[str, Any] = {}
        with suppress(ValueError, KeyError, TypeError):
            self._kept = dict(json.loads(self._text or "")["found"])
        self._found: dict[str, list[Entry]] = {}

    def of_tree(self, tree: Tree, is_excluded: Callable[[PurePosixPath], bool]) -> list[Entry]:
        """Files that have a format's name come first: they may name others as their parts, or turn out to be DICOM."""
        excluded = {file for file in tree.files if is_excluded(tree.relative(file))}
        named = [file for file in tree.files if file not in excluded and (file in tree.stores or _stands_alone(file))]
        found = self.of_units([tree.entry(file) for file in named])
        found = [entry for entry in found if not (entry.is_dicom and not entry.source.lower().endswith(".zip"))]
        parts = {path for entry in found if not entry.files for path in entry.paths[1:]}
        found = [entry for entry in found if entry.source not in parts]
        taken, units = {path for entry in found for path in (entry.source, *entry.paths)}, []
        for folder, group in tree.groups.items():
            rest = [file for file in group if file not in taken and file not in excluded]
            rest = [file for file in rest if not file.lower().endswith(_NO_SLICES) and not registry.unread_title(file)]
            pictures = [file for file in rest if (own := registry.format_by_suffix(file)) and own.is_picture]
            for format, paths in ((registry.DICOM, sorted({*rest} - {*pictures})), (registry.STACK, pictures)):
                if paths:
                    units.append(
                        Entry(folder, tree.relative(folder), (*paths,), format.name, files=(*map(File, paths),))
                    )
        found += self.of_units(units)
        taken = {path for entry in found for path in entry.paths}
        found += [tree.entry(file, EXCLUDED) for file in tree.files if file in excluded and file not in taken]
        found += self._of_odd_names(
            [tree.entry(file, _what(file)) for file in tree.files if file not in taken and file not in excluded]
        )
        folders = {file: number for number, group in enumerate(tree.groups.values()) for file in group}

        def place(each: Entry) -> tuple[int, bool, bool, str]:
            is_of_folder = bool(each.files) or (each.is_dicom and bool(each.what))
            return folders.get(each.paths[0], 0), is_of_folder, each.source in tree.stores, each.source

        return sorted(found, key=place)

    def _of_odd_names(self, units: list[Entry]) -> list[Entry]:
        """Files whose names are no scan's. One that can be read as a scan is one all the same."""
        entries = self.of_units(units)
        scans = self.of_units([replace(entry, what="") for entry in entries if entry.format])
        read = {scan.source for scan in scans} - {scan.source for scan in scans if scan.problem}
        others = (replace(entry, format_name="") for entry in entries if entry.source not in read)
        return [*(scan for scan in scans if scan.source in read), *others]

    def of_units(self, units: list[Entry]) -> list[Entry]:
        graph, keys, results = Graph("Finding scans", None, isolates=True), [], list[list[Entry] | None]()
        for unit in units:
            probe = self.asked(unit)
            keys.append(key := self._key(unit, probe))
            results.append([unit] if (known := self._recalled(key, unit)) is None and not probe else known)
            if results[-1] is None and probe:
                graph.add(_probe, replace(probe, stored=self.listing.stored(unit.paths)))
        fresh = iter(self.executor.run(graph, self.progress))
        found = [
            _or_failure(next(fresh), unit) if own is None else own for unit, own in zip(units, results, strict=True)
        ]
        self._found |= {key: own for key, own in zip(keys, found, strict=True) if key}
        return [entry for own in found for entry in own]

    def _key(self, unit: Entry, probe: Probe | None) -> str | None:
        """What is not probed has one too, for what its job finds out."""
        with suppress(WheError):
            asked = probe and (
                probe.looks,
                probe.named,
                probe.judges,
                probe.pictures,
                str(probe.measures),
                probe.carried,
            )
            facts = (VERSION, str(unit.relative), unit.what, asked, self.offset)
            files = (*unit.paths, *sidecar_files(unit.paths, self.listing.exists))
            return fingerprint(files, *facts, stamps=self.listing.stamps) if probe or not unit.what else None
        return None

    def _recalled(self, key: str | None, unit: Entry) -> list[Entry] | None:
        with suppress(ValueError, KeyError, TypeError, WheError):
            entries = [_from_json(each) for each in self._kept[key or ""]["entries"]]
            return entries if self._kept[key or ""]["parts"] == self._parts(entries) else None
        return None

    def _parts(self, entries: list[Entry]) -> str:
        """A header's data files are not among its unit's."""
        parts = [path for entry in entries if not entry.files for path in entry.paths if path != entry.source]
        return fingerprint(parts, stamps=self.listing.stamps)

    def keep(self, not_ct: dict[Entry, str]) -> None:
        """With what the jobs have found out. Failures are tried again."""
        found: dict[str, Any] = {}
        for key, entries in self._found.items():
            with suppress(WheError):
                own = [_to_json(replace(each, not_ct=not_ct.get(each, each.not_ct))) for each in entries]
                found |= (
                    {}
                    if any(each.problem for each in entries)
                    else {key: {"entries": own, "parts": self._parts(entries)}}
                )
        if (text := json.dumps({"version": WORK_VERSION, "found": found}).encode()) != self._text:
            places.write(self.place, text)


def _stands_alone(file: str) -> bool:
    format = registry.format_by_suffix(file)
    return bool(format and not format.is_picture and (format.open or file.lower().endswith(".zip")))


def _what(file: str) -> str:
    title = registry.unread_title(file)
    return f"It holds {title}, which whe does not read." if title else NO_IMAGE


def _probe(_: None, probe: Probe) -> list[Entry]:
    return probed(probe)


def _or_failure(found: list[Entry] | WheError, unit: Entry) -> list[Entry]:
    return [replace(unit, problem=f"{unit.source}: {found}")] if isinstance(found, WheError) else found


def _to_json(entry: Entry) -> dict[str, Any]:
    files = [[file.path, file.member] for file in entry.files]
    return asdict(entry) | {
        "relative": str(entry.relative),
        "files": files,
        "content": entry.content and entry.content.value,
        "grid": entry.grid and entry.grid.text,
    }


def _from_json(kept: dict[str, Any]) -> Entry:
    files, content = tuple(File(*file) for file in kept["files"]), kept["content"] and Content(kept["content"])
    own: dict[str, Any] = {
        "relative": PurePosixPath(kept["relative"]),
        "paths": tuple(kept["paths"]),
        "files": files,
        "content": content,
        "grid": kept["grid"] and VoxelGrid(kept["grid"]),
    }
    return Entry(**kept | own)
