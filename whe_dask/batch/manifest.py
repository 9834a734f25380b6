"""The manifest of a target folder: a record of each thing that a batch wrote there, and from what.

It is a set of files, the segments, so that tasks and batches can add to it at once. A task writes a segment of its own,
and a batch merges them at its end.
"""

import json
import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from whe_dask.errors import TargetError
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing, joined
from whe_dask.version import WORK_VERSION

FOLDER = ".whe-batch"

_SEGMENT = re.compile(r"stamps-.*\.json")


class Made(StrEnum):
    """How a target was made."""

    COPY = "copy"
    LINK = "link"
    CONVERSION = "conversion"
    MAPPING = "mapping"
    MAPPING_OF_CT = "mapping of CT"
    # A conversion or a mapping, by a release that did not note which.
    JOB = "job"
    TABLE = "table"


@dataclass(frozen=True)
class Record:
    """A stat signature is quick to take, and changes whenever a file may have. A digest changes only with the content.

    Attributes
    ----------
    number
        Of two records for one target, the higher holds.
    source, series, disk
        The source's first file, its series, and the mount point of its disk.
    inputs, content, masks
        The stat signature of the source with its masks; the digest of the source; that of the masks.
    recipe, settings
        Texts that change with whatever else shapes the target, and with what shapes all of a batch's alike.
    parts
        The digest of each file that was written. "" is the target, "../name" lies beside it, and "name" in it.
    signature
        The stat signature of all parts. It is empty until they are in place, and until then `before` may still hold.
    facts
        What a later run, which opens nothing, can still report.
    earlier
        The record as a release before 0.4.0 wrote it. Those have no digests.
    is_removed
        Whether a batch has removed the target. The record stays, to outrank older ones that other batches still hold.
    """

    target: str
    kind: Made
    number: int = 0
    source: str = ""
    series: str | None = None
    disk: str = ""
    inputs: str = ""
    content: str = ""
    masks: str = ""
    recipe: str = ""
    settings: str | None = None
    release: str = ""
    parts: dict[str, str] = field(default_factory=dict)
    signature: str = ""
    before: "Record | None" = None
    facts: dict[str, Any] = field(default_factory=dict)
    earlier: Any = None
    is_removed: bool = False

    @property
    def is_carried(self) -> bool:
        return self.kind in (Made.COPY, Made.LINK)

    @property
    def is_folder(self) -> bool:
        return "" not in self.parts

    def place(self, part: str) -> str:
        if part.startswith("../"):
            return joined(places.split(self.target)[0], part.removeprefix("../"))
        return joined(self.target, part) if part else self.target

    @property
    def places(self) -> list[str]:
        """The paths at which a batch may have written."""
        return list(dict.fromkeys([*map(self.place, self.parts), *(self.before.places if self.before else ())]))

    def amended(self, **changes: Any) -> "Record":
        return replace(self, number=self.number + 1, **changes)


@dataclass
class Segment:
    """One file of the manifest of `folder`, and its `records` by their targets."""

    folder: str
    name: str = field(default_factory=lambda: f"stamps-{uuid.uuid4().hex}.json")
    records: dict[str, Record] = field(default_factory=dict)

    @property
    def place(self) -> str:
        return f"{self.folder}/{FOLDER}/{self.name}"

    def write(self) -> None:
        if self.records:
            kept = {"version": WORK_VERSION, "stamps": list(map(self._to_json, self.records.values()))}
            places.write(self.place, json.dumps(kept).encode())
        else:
            places.remove_file(self.place)

    def read(self) -> bool:
        """Take the records from the file. Returns whether there is one."""
        if (text := places.read(self.place)) is None:
            return False
        try:
            kept = json.loads(text)
            if kept["version"] > WORK_VERSION:
                raise TargetError(f"A later release of whe-dask wrote {self.folder}. Use that, or another target.")
            self.records = {record.target: record for record in map(self._from_json, kept["stamps"])}
        except (ValueError, KeyError, TypeError):
            log.warning("%s is damaged. The results that it listed are replaced only with --overwrite.", self.place)
        return True

    def _to_json(self, record: Record) -> dict[str, Any]:
        is_inside = record.kind is not Made.TABLE or places.lies_in(self.folder, record.target)
        own = {
            "target" if is_inside else "elsewhere": name_in(self.folder, record.target) if is_inside else record.target,
            "before": record.before and self._to_json(record.before),
            "mark": record.signature,
        }
        kept = vars(record) | {"target": None, "signature": None} | own
        return {name: value for name, value in kept.items() if value or (name == "earlier" and value is not None)}

    def _from_json(self, kept: dict[str, Any]) -> Record:
        kind, before = Made(kept["kind"]), self._from_json(kept["before"]) if "before" in kept else None
        names = [part.removeprefix("../") for part in kept.get("parts", ()) if part]
        if kind is Made.TABLE and "elsewhere" in kept:
            target = kept.pop("elsewhere")
        else:
            target, names = joined(self.folder, kept["target"]), [*names, *kept["target"].split("/")]
        # A folder may come from anywhere, and its records must not lead a removal out of it. Tables are never removed.
        if any(name in ("", ".", "..") or places.split(joined(self.folder, name))[1] != name for name in names):
            raise ValueError
        own = {"target": target, "kind": kind, "before": before, "signature": kept.pop("mark", "")}
        return Record(**kept | own)


def name_in(folder: str, target: str) -> str:
    """The path from `folder` to `target`, with slashes."""
    names = []
    while len(target) > len(folder):
        target, name = places.split(target)
        names.append(name)
    return "/".join(reversed(names))


class Manifest:
    """`records` has those of the results and the carried files in `folder`, by their targets."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.records: dict[str, Record] = {}
        self._all: dict[str, Record] = {}
        # The files that were read; those of them that this batch wrote; and the targets whose records it changed.
        self._files: set[str] = set()
        self._own_files: set[str] = set()
        self._changed: set[str] = set()

    def load(self, listing: Listing) -> set[str]:
        """Read the segments that are new. Returns the targets of which they have later records."""
        names = {name for name in listing.names(f"{self.folder}/{FOLDER}") if _SEGMENT.fullmatch(name)} - self._files
        segments = [Segment(self.folder, name) for name in sorted(names)]
        are_there = places.each(self.folder, Segment.read, segments)
        changed = self.add((record for segment in segments for record in segment.records.values()), names)
        # If one is gone, another batch has just merged it into a new one.
        return changed if all(are_there) else changed | self.load(Listing())

    def add(self, records: Iterable[Record], files: Iterable[str]) -> set[str]:
        """Take in `records` from some `files` of the manifest's folder. Returns the targets of those that are later."""
        self._files.update(files)
        changed = set()
        for record in records:
            known = self._all.get(record.target)
            if not known or (record.number, bool(record.signature)) > (known.number, bool(known.signature)):
                self._set(record)
                changed.add(record.target)
        return changed

    def adopt(self, segment: Segment) -> None:
        """Take in a segment that one of this batch's tasks has written."""
        if segment.records:
            self.add(segment.records.values(), [segment.name])
            self._own_files.add(segment.name)
            self._changed.update(segment.records)

    def table(self, target: str) -> Record | None:
        record = self._all.get(target)
        return record if record and record.kind is Made.TABLE else None

    def next_number(self, target: str) -> int:
        return self._all[target].number + 1 if target in self._all else 1

    def put(self, record: Record) -> None:
        if record != self._all.get(record.target):
            self._changed.add(record.target)
            self._set(record)

    def remove(self, record: Record) -> None:
        self.put(Record(record.target, record.kind, record.number + 1, is_removed=True))

    def _set(self, record: Record) -> None:
        self._all[record.target] = record
        if record.is_removed or record.kind is Made.TABLE:
            self.records.pop(record.target, None)
        else:
            self.records[record.target] = record

    def save(self) -> None:
        """Leave this batch's changes in one segment."""
        if self._changed:
            self._merge(self._changed, self._own_files)

    def compact(self) -> None:
        """Leave all that was read or changed in one segment."""
        if self._changed or len(self._files) > 1 or not all(map(_SEGMENT.fullmatch, self._files)):
            self._merge(self._all, self._files)

    def _merge(self, targets: Iterable[str], files: set[str]) -> None:
        """The new segment never takes the place of another, which a batch beside this one may just be reading."""
        (segment := Segment(self.folder, records={target: self._all[target] for target in targets})).write()
        places.each(self.folder, places.remove_file, [f"{self.folder}/{FOLDER}/{name}" for name in files])
        self._files, self._own_files, self._changed = self._files - files | {segment.name}, set(), set()
