"""Which image each label map belongs to."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath

from whe_dask.pipeline.batch.descriptions import case_name
from whe_dask.pipeline.batch.finding import Entry
from whe_dask.pipeline.batch.roles import LABEL_WORDS, Roles
from whe_dask.storage import places

Words = tuple[str, ...]

# They say what a file is, and not whose.
_GENERAL = {*LABEL_WORDS, "image", "images", "imaging", "img", "volume", "volumes", "scan", "scans", "ct", "gt", "dseg"}
_SPLIT = re.compile(r"(images|labels)(tr|ts|va|val)")


class Pairing:
    """Among `images`, which are scans and whatever else may have labels."""

    def __init__(self, images: Iterable[Entry], roles: Roles) -> None:
        self._roles, self._by_place, self._by_source = roles, {}, {}
        self._below: dict[PurePosixPath, list[Entry]] = defaultdict(list)
        self._by_words: dict[tuple[PurePosixPath, Words], list[Entry]] = defaultdict(list)
        for image in images:
            self._by_place[image.relative] = self._by_source[image.source] = image
            for folder in (image.relative, *image.relative.parents):
                self._below[folder].append(image)
                for words in dict.fromkeys(_words(image.relative, folder, case_name(image.stem))):
                    self._by_words[folder, words].append(image)

    def candidates(self, label: Entry) -> list[Entry]:
        """The image that holds it or is listed with it. Else, of the nearest ones, those whose name begins its own."""
        store = self._by_source.get(places.split(places.split(label.source)[0])[0])
        if store and not store.files:
            return [store]
        for description in self._roles.described(label):
            if listed := self._by_place.get(description.scans.get(label.relative, label.relative)):
                return [listed]
        folder = next((each for each in label.relative.parents if each in self._below), None)
        if folder is None:
            return []
        for words in _words(label.relative, folder, label.stem):
            for count in range(len(words), 0, -1):
                if named := self._by_words.get((folder, words[:count])):
                    return named
        return self._by_words.get((folder, ())) or self._below[folder]

    def partners(self, label: Entry) -> list[Entry]:
        """Those candidates that are surely its own: the channels of one case, or the phases of one visit."""
        found = self.candidates(label)
        is_one_case = all(case_name(each.stem) == case_name(found[0].stem) for each in found)
        is_one_visit = all(each.relative.parent == label.relative.parent != PurePosixPath() for each in found)
        if is_one_case and all(each.relative.parent == found[0].relative.parent for each in found):
            return found
        return [each for each in found if is_one_visit and each.grid and each.grid.matches(label.grid)]


def _words(place: PurePosixPath, folder: PurePosixPath, stem: str) -> Iterator[Words]:
    """Those of the whole path below `folder`, and then those of the name alone."""
    for text in ("/".join((*place.relative_to(folder).parts[:-1], stem)), stem):
        words = re.findall(r"\d+|[^\W\d_]+", text.lower())
        yield tuple(each for each in words if each not in _GENERAL and not _SPLIT.fullmatch(each))
