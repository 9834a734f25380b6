"""What a job has finished, so that it can continue."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from whe_dask.errors import reading
from whe_dask.formats.reader import cut
from whe_dask.runtime import checkpoint
from whe_dask.storage import places

_SLAB = "slab-"
_STEPS = "done"


@dataclass(frozen=True)
class Journal:
    """A file for each finished step, with the checksums of what that wrote into `folder`. Without one, nothing is kept.

    It is written after the step's data, and believed only after `intact_files` has compared the two.
    """

    folder: str | None = None

    def steps(self) -> list[str]:
        return places.names(f"{self.folder}/{_STEPS}") if self.folder else []

    def mark(self, step: str, value: Any = None, written: places.Checksums | None = None) -> None:
        """JSON must hold `value`."""
        if self.folder:
            files = {place.removeprefix(f"{self.folder}/"): checksum for place, checksum in (written or {}).items()}
            text = json.dumps({"value": value, "files": files}).encode()
            places.write_checked(self.place(step), _seal(step, text) + b"\n" + text)

    def place(self, step: str) -> str:
        return f"{self.folder}/{_STEPS}/{step}"

    def entry(self, step: str) -> dict[str, Any] | None:
        """The `value` and the `files` of a step; None if it is not finished, or its mark is damaged."""
        seal, _, text = ((self.folder and places.read(self.place(step))) or b"").partition(b"\n")
        return dict(json.loads(text)) if seal == _seal(step, text) else None

    def once(self, step: str, compute: Callable[[], Any]) -> Any:
        """What `compute` gave in an earlier run, or gives now."""
        if entry := self.entry(step):
            return entry["value"]
        value = compute()
        self.mark(step, value)
        return value

    def intact_files(self, step: str) -> list[str]:
        """The mark of `step` and the files that it wrote, if all of them are as they were; else none."""
        entry = self.entry(step)
        for name, checksum in entry["files"].items() if entry else ():
            checkpoint()
            if places.checksum(f"{self.folder}/{name}") != checksum:
                return []
        return [self.place(step), *self.files_of(entry)] if entry else []

    def files_of(self, entry: dict[str, Any]) -> list[str]:
        return [places.file_of(f"{self.folder}/{name}") for name in entry["files"]]

    def slab_values(self) -> list[Any]:
        return [entry["value"] for step in self.steps() if step.startswith(_SLAB) and (entry := self.entry(step))]

    def forget_slabs(self) -> None:
        for step in self.steps():
            if step.startswith(_SLAB):
                places.remove(self.place(step))


def _seal(step: str, text: bytes) -> bytes:
    return hashlib.sha256(step.encode() + text).hexdigest()[:16].encode()


def slab_step(frame: int, slices: range) -> str:
    """The step of writing a slab of the result."""
    return f"{_SLAB}{frame}-{slices.start}"


def slabs_left(finished: set[str], frame: int, slices: int, slab: int) -> list[range]:
    return [each for each in cut(slices, slab) if slab_step(frame, each) not in finished]


def fingerprint(
    files: Iterable[str], *facts: Any, stamps: Callable[[str], Iterable[tuple[str, str]]] = places.stamps
) -> str:
    """A text that changes when one of the `files` or `facts` does."""
    digest = hashlib.sha256(json.dumps(facts).encode())
    for file in files:
        with reading(file):
            for stamp in stamps(file):
                digest.update(json.dumps([file, *stamp]).encode())
    return digest.hexdigest()[:32]
