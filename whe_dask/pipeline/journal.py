"""What a job has finished, so that it can continue."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from whe_dask.formats import places
from whe_dask.formats.reader import cut, reading

_SLAB = "slab-"


@dataclass(frozen=True)
class Journal:
    """One file for each finished step, written after the step's data. Without a `folder`, nothing is kept.

    Chunks cannot tell: Zarr leaves some out, and a shard may be there while the pyramid's is not.
    """

    folder: str | None = None

    def finished(self) -> set[str]:
        return set(places.names(self.folder)) if self.folder else set()

    def has(self, step: str) -> bool:
        return self.folder is not None and places.exists(f"{self.folder}/{step}")

    def mark(self, step: str, value: Any = None) -> None:
        if self.folder:
            places.write(f"{self.folder}/{step}", json.dumps(value).encode())

    def once(self, step: str, compute: Callable[[], Any]) -> Any:
        """What `compute` gave in an earlier run, or gives now; JSON must hold it."""
        if self.folder and (kept := places.read(f"{self.folder}/{step}")):
            return json.loads(kept)
        value = compute()
        self.mark(step, value)
        return value


def slab_step(frame: int, slices: range) -> str:
    """The step of writing a slab of the result."""
    return f"{_SLAB}{frame}-{slices.start}"


def slabs_left(finished: set[str], frame: int, slices: int, slab: int) -> list[range]:
    return [each for each in cut(slices, slab) if slab_step(frame, each) not in finished]


def count_slabs(finished: set[str]) -> int:
    return sum(step.startswith(_SLAB) for step in finished)


def fingerprint(files: Iterable[str], *facts: Any) -> str:
    """A text that changes when one of the `files` or `facts` does."""
    digest = hashlib.sha256(json.dumps(facts).encode())
    for file in files:
        with reading(file):
            for stamp in places.stamps(file):
                digest.update(json.dumps([file, *stamp]).encode())
    return digest.hexdigest()[:32]
