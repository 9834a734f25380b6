"""A dataset's own description, the dataset.json of nnU-Net and the Decathlon: what it states, and its new version."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from whe_dask.errors import WheError, reading
from whe_dask.formats import registry
from whe_dask.pipeline.batch.cases import without_channel
from whe_dask.pipeline.batch.finding import Role
from whe_dask.runtime import log
from whe_dask.storage import places

NAME = "dataset.json"

_CHANNEL_KEYS = ("channel_names", "modality")
# Those of Windows in western Europe and America, in Japan, and in China. The last takes any bytes.
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "latin-1")


@dataclass(frozen=True)
class Description:
    """That of the `folder` of a dataset. `channels` has their names by their numbers."""

    folder: PurePosixPath
    content: dict[str, Any]
    channels: dict[int, str] = field(default_factory=dict)
    listed: dict[PurePosixPath, Role] = field(default_factory=dict)
    # The images that are listed with each label map.
    scans: dict[PurePosixPath, list[PurePosixPath]] = field(default_factory=dict)

    @classmethod
    def read(cls, place: str, folder: PurePosixPath) -> "Description | None":
        """None, with a warning, if it cannot be read."""
        try:
            with reading(place):
                text = places.read(place) or b""
            content = _parsed(place, text)
            # Many programs use that name.
            return cls._of(folder, content if isinstance(content, dict) else {})
        except (WheError, ValueError, TypeError, AttributeError, RecursionError) as error:
            log.warning(
                "%s cannot be read (%s), so its lists and channels do not count. Correct it, and run the batch again.",
                *(place, str(error).rstrip(".")),
            )
            return None

    @classmethod
    def _of(cls, folder: PurePosixPath, content: dict[str, Any]) -> "Description":
        names: Any = next((content[key] for key in _CHANNEL_KEYS if content.get(key)), {})
        numbered = names.items() if isinstance(names, dict) else enumerate(_as_list(names))
        own = cls(folder, content, {int(number): str(name) for number, name in numbered})
        for images, labels in _cases(content):
            own.listed.update({folder / name: Role.SCAN for name in images})
            own.listed.update({folder / name: Role.LABEL for name in labels})
            own.scans.update({folder / name: [folder / each for each in images] for name in labels if images})
        return own

    def channels_of(self, number: int | None) -> list[str]:
        """The name of the channel with this `number`. A file without one, as in the Decathlon, holds all channels."""
        return [name for at, name in self.channels.items() if number in (at, None)]

    def rewritten(self, names: Mapping[PurePosixPath, PurePosixPath], ending: str, coloured: set[int]) -> bytes | None:
        """With the new `names` of files, their `ending`, and three channels for each that is `coloured`.

        None if nothing changes.
        """
        new = _renamed(self.content, self.folder, {**_without_channels(names), **names})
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
        return None if new == self.content else json.dumps(new, indent=2).encode()


def _parsed(place: str, text: bytes) -> Any:
    """`json` itself knows UTF-8, UTF-16 and UTF-32, with and without a BOM."""
    try:
        return json.loads(text)
    except UnicodeDecodeError as error:
        fault: ValueError = error
    for page in _CODE_PAGES:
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
    lists = (_as_list(content.get(part)) for part in ("training", "validation", "test"))
    for case in (*(each for own in lists for each in own), *(by_name.values() if isinstance(by_name, dict) else ())):
        files = case if isinstance(case, dict) else {"image": case}
        images, labels = _as_list(files.get("image") or files.get("images")), _as_list(files.get("label"))
        yield [each for each in images if isinstance(each, str)], [each for each in labels if isinstance(each, str)]


def _without_channels(names: Mapping[PurePosixPath, PurePosixPath]) -> dict[PurePosixPath, PurePosixPath]:
    """The first nnU-Net lists a case without the channel number that its files have."""

    def bare(name: PurePosixPath) -> PurePosixPath:
        stem = registry.stem(name.name)
        return name.parent / (without_channel(stem) + name.name.removeprefix(stem))

    return {bare(old): bare(new) for old, new in names.items()}


def _renamed(value: Any, folder: PurePosixPath, names: Mapping[PurePosixPath, PurePosixPath]) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(each, folder, names) for key, each in value.items()}
    if isinstance(value, list):
        return [_renamed(each, folder, names) for each in value]
    if not isinstance(value, str) or names.get(old := folder / value, old) == old:
        return value
    return ("./" if value.startswith("./") else "") + str(names[old].relative_to(folder))
