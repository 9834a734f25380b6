"""The names by which people call a dataset's cases."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath

from whe_dask.batch.cases import without_channel
from whe_dask.batch.words import name_of
from whe_dask.formats import registry

# As a spreadsheet or a table of floats writes a number.
_NUMBER = re.compile(r"(0|[1-9]\d*)(\.0+)?")
_CHUNKS = re.compile(r"([_\-. ]+)")


@dataclass(frozen=True)
class Match:
    """The files and folders that a name means. With several `spellings`, it is not clear which."""

    paths: frozenset[PurePosixPath]
    spellings: tuple[str, ...]


class CaseNames:
    """The names of these `images`, and of their folders. `channels` are the images that have a channel's number."""

    def __init__(self, images: Iterable[PurePosixPath], channels: Iterable[PurePosixPath]) -> None:
        self._channels = set(channels)
        self._exact: dict[str, set[PurePosixPath]] = defaultdict(set)
        self._bare: dict[str, set[PurePosixPath]] = defaultdict(set)
        images = [image for image in images if image.name]
        for folder in {folder for image in images for folder in image.parents}:
            if any(word != "split" for word in name_of(folder.name).kind):  # imagesTr is no case.
                self._add(folder, [folder.name])
        for image in images:
            self._add(image, self._names_of(image))
        self._folded: dict[str, list[str]] = defaultdict(list)
        self._numbers: dict[str, list[str]] = defaultdict(list)
        for name in {**self._exact, **self._bare}:
            self._folded[name.casefold()].append(name)
            if name.isdigit():
                self._numbers[name.lstrip("0") or "0"].append(name)

    def _names_of(self, image: PurePosixPath) -> list[str]:
        stem = registry.stem(image.name)
        return [image.name, stem, *([without_channel(stem)] if image.parent / stem in self._channels else [])]

    def _add(self, path: PurePosixPath, names: list[str]) -> None:
        for start in range(len(path.parts)):
            for name in names:
                self._exact[_normal("/".join((*path.parts[start:-1], name)))].add(path)
        if (bare := _without_general_words(names[-1])) not in ("", names[-1]):
            self._bare[_normal(bare)].add(path)

    def find(self, text: str) -> Match | None:
        """What a name or a path means; None if nothing. An exact name comes before any other reading."""
        parts = [part for part in re.split(r"[/\\]", _normal(text)) if part not in ("", ".")]
        if found := next(filter(None, self._readings("/".join(parts))), None):
            return Match(frozenset(path for name in found for path in self._paths(name)), tuple(sorted(found)))
        for start in range(1, len(parts)):  # A path may begin above the dataset's folder, even on another machine.
            paths = self._exact.get(name := "/".join(parts[start:]), ())
            if whole := frozenset(path for path in paths if len(path.parts) == len(parts) - start):
                return Match(whole, (name,))
        return None

    def _readings(self, name: str) -> Iterator[list[str]]:
        stem = registry.stem(name)
        yield from ([each] for each in (name, stem) if self._paths(each))
        yield from (self._folded.get(each.casefold(), []) for each in (name, stem))
        if number := _NUMBER.fullmatch(name):
            yield self._numbers.get(number[1], [])

    def _paths(self, name: str) -> set[PurePosixPath]:
        return self._exact.get(name) or self._bare.get(name) or set()

    def with_more_zeros(self, name: str) -> list[str]:
        """The other cases that the case `name` would be, if a spreadsheet had dropped its leading zeros."""
        return [each for each in self._numbers.get(name, ()) if each != name and self._paths(name)]

    def closest(self, name: str) -> str | None:
        """The name of a case that is like `name`."""
        stems = [each for each in self._exact if "/" not in each and registry.stem(each) == each]
        numbered = [each for each in stems if name.isdigit() and name_of(each).numbers == name_of(name).numbers]
        return next(iter(sorted(numbered, key=len) or difflib.get_close_matches(registry.stem(name), stems, 1)), None)


def _normal(name: str) -> str:
    """macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def _without_general_words(name: str) -> str:
    """So `volume-3` is 3, and `sub-01_ct` is sub-01."""
    pieces = _CHUNKS.split(name)
    own = [at for at in range(0, len(pieces), 2) if name_of(pieces[at]).words]
    return "".join(pieces[own[0] : own[-1] + 1]) if own else ""
