"""A stamp says what a batch wrote at a target, and from what. The ledger keeps a folder's stamps.

A task writes its stamps to a page of its own, before its results appear and again afterwards. So a kill never leaves a
result without a stamp. At its end a batch binds all pages into one.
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
from whe_dask.storage.listing import joined
from whe_dask.version import WORK_VERSION

FOLDER = ".whe-batch"

_PAGE = re.compile(r"stamps-.*\.json")


class Kind(StrEnum):
    COPY = "copy"
    LINK = "link"
    CONVERSION = "conversion"
    MAPPING = "mapping"
    MAPPING_OF_CT = "mapping of CT"
    # A conversion or a mapping, by a release that did not note which.
    JOB = "job"


@dataclass(frozen=True)
class Stamp:
    """A mark is quick to take, and changes whenever a file may have. A digest changes only with its content.

    Attributes
    ----------
    number
        Of two stamps for one target, the higher holds.
    source, series, disk
        The source's first file, its series, and the mount point of its disk.
    inputs, content, masks
        The mark of the source with its masks; the digest of the source; that of the masks.
    recipe, settings
        Texts that change with whatever else shapes the target, and with what shapes all of a batch's alike.
    parts
        The digest of each file that was written. "" is the target, "../name" lies beside it, and "name" in it.
    mark
        That of all parts. It is empty until they are in place, and until then the stamp `before` may still hold.
    facts
        What a later run, which opens nothing, can still report.
    earlier
        The stamp as a release before 0.4.0 wrote it. Those have no digests.
    """

    target: str
    kind: Kind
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
    mark: str = ""
    before: "Stamp | None" = None
    facts: dict[str, Any] = field(default_factory=dict)
    earlier: Any = None

    @property
    def is_carried(self) -> bool:
        return self.kind in (Kind.COPY, Kind.LINK)

    def place(self, part: str) -> str:
        if part.startswith("../"):
            return joined(places.split(self.target)[0], part.removeprefix("../"))
        return joined(self.target, part) if part else self.target

    @property
    def places(self) -> list[str]:
        """Where a batch may have written."""
        return list(dict.fromkeys([*map(self.place, self.parts), *(self.before.places if self.before else ())]))

    def amended(self, **changes: Any) -> "Stamp":
        return replace(self, number=self.number + 1, **changes)


@dataclass(frozen=True)
class Page:
    """One file of stamps, in the ledger of the batch's target `folder`."""

    folder: str
    name: str

    @classmethod
    def new(cls, folder: str) -> "Page":
        return cls(folder, f"stamps-{uuid.uuid4().hex}.json")

    @property
    def place(self) -> str:
        return f"{self.folder}/{FOLDER}/{self.name}"

    def write(self, stamps: Iterable[Stamp]) -> None:
        kept = {"version": WORK_VERSION, "stamps": list(map(self._to_json, stamps))}
        places.write(self.place, json.dumps(kept).encode())

    def read(self) -> list[Stamp] | None:
        """None if it is not there."""
        if (text := places.read(self.place)) is None:
            return None
        try:
            kept = json.loads(text)
            if kept["version"] > WORK_VERSION:
                raise TargetError(f"A later release of whe-dask wrote {self.folder}. Use that, or another target.")
            return list(map(self._from_json, kept["stamps"]))
        except (ValueError, KeyError, TypeError):
            log.warning("%s is damaged. The results that it listed are replaced only with --overwrite.", self.place)
            return []

    def _to_json(self, stamp: Stamp) -> dict[str, Any]:
        own = {"target": name_in(self.folder, stamp.target), "before": stamp.before and self._to_json(stamp.before)}
        return {name: value for name, value in (vars(stamp) | own).items() if value not in (None, "")}

    def _from_json(self, kept: dict[str, Any]) -> Stamp:
        before = self._from_json(kept["before"]) if "before" in kept else None
        stamp = replace(
            Stamp(**kept), target=joined(self.folder, kept["target"]), kind=Kind(kept["kind"]), before=before
        )
        # A folder may come from anywhere, and its stamps must not lead a removal out of it.
        names = [*kept["target"].split("/"), *(part.removeprefix("../") for part in stamp.parts if part)]
        if any(name in ("", ".", "..") or places.split(joined(self.folder, name))[1] != name for name in names):
            raise ValueError
        return stamp


def name_in(folder: str, target: str) -> str:
    return "/".join(reversed(list(_names_upwards(folder, target))))


def _names_upwards(folder: str, place: str) -> Iterable[str]:
    while len(place) > len(folder):
        place, name = places.split(place)
        yield name


class Ledger:
    """The stamps of a batch's target `folder`, by their targets."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.stamps: dict[str, Stamp] = {}
        self._files: set[str] = set()
        self._is_bound = True

    def load(self) -> None:
        """Read the pages that are new."""
        names = {name for name in places.names(f"{self.folder}/{FOLDER}") if _PAGE.fullmatch(name)} - self._files
        pages = places.each(self.folder, Page.read, [Page(self.folder, name) for name in sorted(names)])
        self.add((stamp for page in pages for stamp in page or ()), names)
        if None in pages:  # Another batch has just bound it.
            self.load()

    def add(self, stamps: Iterable[Stamp], files: Iterable[str]) -> None:
        """Take in the `stamps` that were read from some `files` of the ledger's folder."""
        self._files.update(files)
        for stamp in stamps:
            known = self.stamps.get(stamp.target)
            if not known or (stamp.number, bool(stamp.mark)) > (known.number, bool(known.mark)):
                self.stamps[stamp.target] = stamp

    def put(self, stamp: Stamp) -> None:
        self._is_bound = self._is_bound and stamp == self.stamps.get(stamp.target)
        self.stamps[stamp.target] = stamp

    def drop(self, target: str) -> None:
        self._is_bound = False
        del self.stamps[target]

    def bind(self) -> None:
        """Leave one page. It never takes the place of another, which a batch beside this one may just be writing."""
        self.load()
        if self._is_bound and len(self._files) <= 1 and all(map(_PAGE.fullmatch, self._files)):
            return
        (page := Page.new(self.folder)).write(self.stamps.values())
        places.each(self.folder, places.remove_file, [f"{self.folder}/{FOLDER}/{name}" for name in self._files])
        self._files, self._is_bound = {page.name}, True
