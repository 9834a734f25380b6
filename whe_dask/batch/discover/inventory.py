"""What was found in the files of a dataset. It is kept for the next run."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from whe_dask.batch.discover.contents import Probe, probed
from whe_dask.batch.discover.tree import Entry
from whe_dask.batch.sharing import executor_for
from whe_dask.errors import WheError
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Content
from whe_dask.formats.opening import sidecar_files
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.files import File
from whe_dask.storage.listing import Listing
from whe_dask.version import VERSION, WORK_VERSION

# The time that a probe spends in Python code.
_PYTHON_SECONDS = 0.002


class _Finding(NamedTuple):
    """The `entries` in a unit, while its files have the stat signature `key`, and their data files `parts`."""

    key: str
    entries: list[Entry]
    parts: str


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
        # Those of this run, by a text that stands for the unit and for what was asked.
        self._found: dict[str, _Finding] = {}

    def look(self, units: list[Entry]) -> list[list[Entry]]:
        """The entries of each unit. None is opened twice."""
        graph, questions, pending = Graph("Finding scans", None, isolates=True), [], []
        for unit in units:
            probe = self.asked(unit)
            facts = (VERSION, str(unit.relative), unit.what, probe and probe.question, self.offset)
            questions.append(question := fingerprint([], unit.paths, *facts))
            if question in self._found:
                continue
            # What is not probed has a key too, for what its job finds out.
            key = self._key(unit, facts) if probe or not unit.what else ""
            if known := self._recalled(key):
                self._found[question] = known
            elif probe:
                graph.add(_probe, replace(probe, stored=self.listing.stored(unit.paths)))
                pending.append((question, key, unit))
            else:
                self._found[question] = self._finding(key, [unit])
        executor = executor_for([unit.paths for *_, unit in pending], _PYTHON_SECONDS, self.executor)
        for (question, key, unit), found in zip(pending, executor.run(graph, self.progress), strict=True):
            self._found[question] = self._finding(key, _or_failure(found, unit))
        return [self._found[question].entries for question in questions]

    def _key(self, unit: Entry, facts: tuple[Any, ...]) -> str:
        with suppress(WheError):
            files = (*unit.paths, *sidecar_files(unit.paths, self.listing.exists))
            return fingerprint(files, *facts, stamps=self.listing.stamps)
        return ""

    def _finding(self, key: str, entries: list[Entry]) -> _Finding:
        """A header's data files are not among its unit's. Without a key, the finding is not kept."""
        parts = [path for entry in entries if not entry.files for path in entry.paths if path != entry.source]
        with suppress(WheError):
            return _Finding(key, entries, fingerprint(parts, stamps=self.listing.stamps))
        return _Finding("", entries, "")

    def _recalled(self, key: str) -> _Finding | None:
        with suppress(ValueError, KeyError, TypeError):
            finding = self._finding(key, [_from_json(each) for each in self._kept[key]["entries"]])
            return finding if finding.key and self._kept[key]["parts"] == finding.parts else None
        return None

    def as_json(self, not_ct: dict[Entry, str]) -> dict[str, Any]:
        """This run's findings, with the entries that the jobs have found `not_ct`."""
        return {
            question: [key, [_to_json(replace(each, not_ct=not_ct.get(each, each.not_ct))) for each in entries], parts]
            for question, (key, entries, parts) in self._found.items()
        }

    def take_in(self, findings: dict[str, Any]) -> None:
        """Trust what `as_json` has given in another shard."""
        for question, (key, entries, parts) in findings.items():
            self._found[question] = _Finding(key, list(map(_from_json, entries)), parts)

    def keep(self, not_ct: dict[Entry, str]) -> None:
        """Write the findings down for the next run. Failures are tried again."""
        found = {
            key: {"entries": entries, "parts": parts}
            for key, entries, parts in self.as_json(not_ct).values()
            if key and not any(each["problem"] for each in entries)
        }
        if (text := json.dumps({"version": WORK_VERSION, "found": found}, sort_keys=True).encode()) != self._text:
            places.write(self.place, text)


def _probe(_: None, probe: Probe) -> list[Entry]:
    return probed(probe)


def _or_failure(found: list[Entry] | WheError, unit: Entry) -> list[Entry]:
    return [replace(unit, problem=f"{unit.source}: {found}")] if isinstance(found, WheError) else found


def _to_json(entry: Entry) -> dict[str, Any]:
    files = [[file.path, file.member] for file in entry.files]
    return {field.name: getattr(entry, field.name) for field in fields(entry)} | {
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
