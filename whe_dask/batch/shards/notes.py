"""The notes that shards leave in the target folder, from which the last one knows all without opening a source.

A note's name says which shard wrote it, with which options, and from which files. So one listing tells what is missing.
"""

import json
import os
import re
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from whe_dask.batch.manifest import FOLDER
from whe_dask.batch.shards.shares import Shard
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.storage import places
from whe_dask.storage.listing import Listing
from whe_dask.version import WORK_VERSION

_NAME = re.compile(r"(?P<options>\w+)-(?P<number>\d+)-of-(?P<parts>[1-9]\d*)-(?P<files>\w+)-\w+\.json")


class Closing(NamedTuple):
    """A closing pass: the notes that it takes in, each with those of its targets that the pass may have changed."""

    overruled: dict[str, list[str]]
    has_ended: bool


@dataclass(frozen=True)
class Notes:
    """Those of the batch with these `options` in the `target` folder. `groups` are the files that are dealt out."""

    target: str
    options: str
    groups: list[list[str]]
    listing: Listing

    @property
    def folder(self) -> str:
        return f"{self.target}/{FOLDER}/shards"

    @cached_property
    def _signatures(self) -> list[str]:
        """For each group a text that changes with its files. None is opened for that."""

        def signature(path: str) -> object:
            if places.is_url(path):
                return sorted(self.listing.stored([path]).items())
            with suppress(OSError):
                status = os.stat(path)  # noqa: PTH116 - a Path for each of 100,000 files would take most of the time
                return status.st_size, status.st_mtime_ns
            return None

        return [fingerprint([], paths, list(map(signature, paths))) for paths in self.groups]

    def files_of(self, shard: Shard) -> str:
        """A text that changes with the shard's files."""
        return fingerprint([], [self._signatures[at] for at in shard.of_all(len(self.groups))])[:16]

    def _written(self) -> list[tuple[Shard, re.Match[str]]]:
        found = filter(None, map(_NAME.fullmatch, places.names(self.folder)))
        return [(Shard(int(each["number"]), int(each["parts"])), each) for each in found if each[1] == self.options]

    def current(self) -> dict[str, Shard]:
        """The notes whose shards would get the same files now, by their names."""
        return {name[0]: shard for shard, name in self._written() if name["files"] == self.files_of(shard)}

    def missing(self, parts: int, there: dict[str, Shard]) -> list[Shard]:
        """Those of `parts` shards that have files of which no note `there` speaks."""
        count = max(len(self.groups), parts, *(shard.parts for shard in there.values()))
        covered = {at for shard in there.values() for at in shard.of_all(count)}
        return sorted({Shard(at % parts + 1, parts) for at in range(count) if at not in covered})

    def withdraw(self, shard: Shard) -> None:
        """Remove what an earlier run of this shard has noted."""
        self.remove([name[0] for own, name in self._written() if own == shard])

    def remove(self, names: list[str]) -> None:
        places.each(self.folder, places.remove_file, [f"{self.folder}/{name}" for name in names])

    def write(self, shard: Shard, content: dict[str, Any]) -> str:
        """Returns the note's name."""
        name = f"{self.options}-{shard.number}-of-{shard.parts}-{self.files_of(shard)}-{uuid.uuid4().hex[:8]}.json"
        self._write(name, content | {"time": time.time()})
        return name

    def read(self, names: list[str]) -> dict[str, dict[str, Any]]:
        """The content of those that are sound, the oldest first."""
        found = zip(names, places.each(self.folder, self._read, names), strict=True)
        return dict(sorted(((name, own) for name, own in found if "time" in own), key=lambda each: each[1]["time"]))

    def mark(self, closing: Closing) -> None:
        self._write(f"{self.options}-closing.json", closing._asdict())

    def closing(self) -> Closing:
        """What `mark` was last given."""
        kept = self._read(f"{self.options}-closing.json")
        return Closing(kept.get("overruled", {}), kept.get("has_ended", False))

    def _write(self, name: str, content: dict[str, Any]) -> None:
        places.write(f"{self.folder}/{name}", json.dumps(content | {"version": WORK_VERSION}).encode())

    def _read(self, name: str) -> dict[str, Any]:
        with suppress(ValueError, TypeError):
            return dict(json.loads(places.read(f"{self.folder}/{name}") or ""))
        return {}
