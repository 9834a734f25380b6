"""A dataset's own description, the dataset.json of nnU-Net and the Decathlon: what it states, and its new version."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any

from whe_dask.batch.discover.tree import Role
from whe_dask.batch.lists.rewrite import CODE_PAGES
from whe_dask.batch.lists.spellings import Lead, Spellings
from whe_dask.batch.words import name_of
from whe_dask.errors import WheError, reading
from whe_dask.runtime import log
from whe_dask.storage import places

NAME = "dataset.json"

# A label map, and the images that are listed with it.
Pair = tuple[PurePosixPath, list[PurePosixPath]]

_CHANNEL_KEYS = ("channel_names", "modality")
# The keys of the lists of cases, and of their counts.
_COUNTS = {"training": "numTraining", "validation": "numValidation", "test": "numTest"}


@dataclass(frozen=True)
class Description:
    """That of the `folder` of a dataset. `channels` has their names by their numbers."""

    folder: PurePosixPath
    content: dict[str, Any]
    channels: dict[int, str] = field(default_factory=dict)
    listed: dict[PurePosixPath, Role] = field(default_factory=dict)
    pairs: list[Pair] = field(default_factory=list)
    # The list that each image is in: "train", "val" or "test".
    splits: dict[PurePosixPath, str] = field(default_factory=dict)

    @classmethod
    def read(cls, place: str, folder: PurePosixPath, spellings: Spellings) -> "Description | None":
        """None, with a warning, if it cannot be read."""
        try:
            with reading(place):
                text = places.read(place) or b""
            content = _parsed(place, text)
            # Many programs use that name.
            return cls._of(folder, content if isinstance(content, dict) else {}, spellings)
        except (WheError, ValueError, TypeError, AttributeError, RecursionError) as error:
            log.warning(
                "%s cannot be read (%s), so its lists and channels do not count. Correct it, and run the batch again.",
                *(place, str(error).rstrip(".")),
            )
            return None

    @classmethod
    def _of(cls, folder: PurePosixPath, content: dict[str, Any], spellings: Spellings) -> "Description":
        names: Any = next((content[key] for key in _CHANNEL_KEYS if content.get(key)), {})
        numbered = names.items() if isinstance(names, dict) else enumerate(_as_list(names))
        channels = {int(number): str(name) for number, name in numbered}
        own = cls(folder, content, channels, pairs=_pairs(content, folder, spellings))
        for images, labels in _cases(content):
            own.listed.update({_meant(name, folder, spellings): Role.SCAN for name in images})
            own.listed.update({_meant(name, folder, spellings): Role.LABEL for name in labels})
        for part in _COUNTS:
            images = [name for case in _as_list(content.get(part)) for name in _files_of(case)[0]]
            own.splits.update({_meant(name, folder, spellings): name_of(part).words[0] for name in images})
        return own

    @property
    def paths(self) -> set[str]:
        """Of its images and label maps, as it spells them."""
        return {name for images, labels in _cases(self.content) for name in (*images, *labels)}

    def channels_of(self, number: int | None) -> list[str]:
        """The name of the channel with this `number`. A file without one, as in the Decathlon, holds all channels."""
        return [name for at, name in self.channels.items() if number in (at, None)]

    def narrowed(self, is_there: Callable[[str], bool], counts: dict[str, int]) -> "Description":
        """With only the cases of whose images each `is_there`. `counts` stand in for the lists that it lacks."""

        def is_kept(case: Any) -> bool:
            return all(map(is_there, _files_of(case)[0]))

        new, counts = dict(self.content), dict(counts)
        if isinstance(by_name := new.get("dataset"), dict):  # nnU-Net then looks at no folder.
            new["dataset"] = {name: case for name, case in by_name.items() if is_kept(case)}
            counts["training"] = len(new["dataset"])
        for part, key in _COUNTS.items():
            if isinstance(cases := new.get(part), list) and cases:
                new[part] = list(filter(is_kept, cases))
                counts[part] = len(new[part])
            if key in new and part in counts:
                new[key] = counts[part]
        return replace(self, content=new)

    @property
    def text(self) -> bytes:
        return json.dumps(self.content, indent=2).encode()

    def rewritten(self, ending: str, coloured: set[int]) -> bytes | None:
        """With the new `ending` of its files, and three channels for each `coloured` one; None if nothing changes."""
        new = dict(self.content)
        if ending and new.get("file_ending", ending) != ending:
            new["file_ending"] = ending
            new.pop("overwrite_image_reader_writer", None)  # It is the reader for the old ending.
        channels = [
            f"{name}{colour}"
            for number, name in sorted(self.channels.items())
            for colour in ((" red", " green", " blue") if number in coloured else ("",))
        ]
        for key in _CHANNEL_KEYS:
            if new.get(key) and len(channels) > len(self.channels):
                new[key] = {str(number): name for number, name in enumerate(channels)}
        return None if new == self.content else replace(self, content=new).text


def _parsed(place: str, text: bytes) -> Any:
    """`json` itself knows UTF-8, UTF-16 and UTF-32, with and without a BOM."""
    try:
        return json.loads(text)
    except UnicodeDecodeError as error:
        fault: ValueError = error
    for page in CODE_PAGES:
        try:
            content = json.loads(text.decode(page))
        except ValueError as error:
            fault = error
            continue
        log.warning(
            "%s is not in UTF-8, so its code page %s is a guess. Save it as UTF-8 if names look wrong.", place, page
        )
        return content
    raise fault


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if isinstance(value, str) else []


def _cases(content: dict[str, Any]) -> Iterator[tuple[list[str], list[str]]]:
    """The images and the label maps of each."""
    by_name = content.get("dataset")
    lists = (_as_list(content.get(part)) for part in _COUNTS)
    for case in (*(each for own in lists for each in own), *(by_name.values() if isinstance(by_name, dict) else ())):
        yield _files_of(case)


def _files_of(case: Any) -> tuple[list[str], list[str]]:
    """Its images and its label maps. A case may also be just the path of its image."""
    case = case if isinstance(case, dict) else {"image": case}
    images, labels = _as_list(case.get("image") or case.get("images")), _as_list(case.get("label"))
    return [each for each in images if isinstance(each, str)], [each for each in labels if isinstance(each, str)]


def pairs_in(place: str, folder: PurePosixPath, spellings: Spellings) -> list[Pair]:
    """Those that the file at `place` states, if it is JSON. It lies in the dataset's `folder`."""
    with suppress(WheError, ValueError, RecursionError), reading(place):
        return _pairs(json.loads(places.read(place) or b""), folder, spellings)
    return []


def _pairs(content: Any, folder: PurePosixPath, spellings: Spellings) -> list[Pair]:
    """All records with an image and a label map, at any depth."""
    pairs, pending = [], [content]
    while pending:
        if isinstance(value := pending.pop(), list):
            pending += value
        elif isinstance(value, dict):
            pending += value.values()
            images, labels = ([_meant(name, folder, spellings) for name in own] for own in _files_of(value))
            pairs += [(label, images) for label in labels if images]
    return pairs


def _meant(name: str, folder: PurePosixPath, spellings: Spellings) -> PurePosixPath:
    mention = spellings.find(name, folder)
    return (
        mention.files[0] if mention and len(mention.files) == 1 and mention.lead is not Lead.UNCLEAR else folder / name
    )
