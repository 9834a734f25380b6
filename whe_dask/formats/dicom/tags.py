"""Reading a DICOM header, and quick access to the values in it."""

import io
import math
import struct
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import IO, Any

from pydicom import uid
from pydicom.datadict import tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.tag import BaseTag, Tag

from whe_dask.storage.files import File

PIXEL_DATA = 0x7FE00010
FUNCTIONAL_GROUPS = 0x52009229

_AFTER_META = 0x00030000
_UNDEFINED = 0xFFFFFFFF
# Longer values, such as sequences, are too rarely alike to be worth remembering.
_LONGEST_REMEMBERED = 256
_MOST_REMEMBERED = 4096


@cache
def tag(keyword: str) -> BaseTag:
    return Tag(tag_for_keyword(keyword) or 0)


class Tags:
    """The values of a dataset. Converting one takes longer than reading it, and most are alike throughout a series,
    so `known` remembers them by their bytes."""

    def __init__(self, dataset: Dataset, known: dict[Any, Any]) -> None:
        self.dataset, self.known = dataset, known
        self._elements = {int(key): element for key, element in dataset.items()}

    def __contains__(self, keyword: str) -> bool:
        return int(tag(keyword)) in self._elements

    def get(self, keyword: str) -> Any:
        """None if it is absent or empty."""
        raw = self._elements.get(int(tag(keyword)))
        if not isinstance(raw, RawDataElement) or raw.length > _LONGEST_REMEMBERED:
            return None if raw is None else self._converted(keyword)
        key = (keyword, raw.VR, raw.value, raw.is_little_endian, str(self.dataset.original_character_set))
        if key not in self.known:
            if len(self.known) > _MOST_REMEMBERED:
                self.known.clear()
            self.known[key] = self._converted(keyword)
        return self.known[key]

    def _converted(self, keyword: str) -> Any:
        value = self.dataset[tag(keyword)].value
        return None if value is None or value == "" else value

    def items(self, keyword: str) -> list["Tags"]:
        """Of a sequence."""
        return [Tags(item, self.known) for item in self.get(keyword) or ()]


@dataclass(frozen=True)
class Header:
    """A dataset up to some tag, which lies at `offset` in `file`. It has that many `elements`, wanted or not."""

    tags: Tags
    syntax: uid.UID
    file: File
    offset: int
    sop_class: uid.UID
    elements: int


def read_header(
    file: File,
    stream: IO[bytes],
    until: int = PIXEL_DATA,
    wanted: Collection[BaseTag] | None = None,
    known: dict[Any, Any] | None = None,
) -> Header | None:
    """Read the open `file` up to the tag `until`, with or without preamble and file meta; None if it is not DICOM."""
    start, known = stream.read(140), {} if known is None else known
    first = next((at + 4 for at in (128, 0) if start[at : at + 4] == b"DICM"), None)
    if first is None:
        first = 128 if start[:128] == bytes(128) else 0
        if not _starts_dataset(start[first:]):
            return None
    dataset, offset, _ = _read_until(stream, first, uid.ExplicitVRLittleEndian, _AFTER_META, None)
    meta = Tags(dataset, known)
    syntax = _as_uid(meta.get("TransferSyntaxUID") or _guess_syntax(stream.read(6)))
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        file = replace(file, deflated_from=offset)
        with file.open() as inflated:
            dataset, offset, count = _read_until(inflated, 0, syntax, until, wanted)
    else:
        dataset, offset, count = _read_until(stream, offset, syntax, until, wanted)
    tags = Tags(dataset, known)
    sop_class = _as_uid(tags.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID") or "")
    return Header(tags, syntax, file, offset, sop_class, count)


def _as_uid(text: str) -> uid.UID:
    return text if isinstance(text, uid.UID) else uid.UID(text)


def _starts_dataset(start: bytes) -> bool:
    """Whether the bytes begin with an early element of group 2 or 8, of a believable length."""
    for order in "<>" if len(start) >= 8 else "":
        group, element, length = struct.unpack(f"{order}HHI", start[:8])
        if group in (2, 8) and element <= 0x60 and (length < 256 or (start[4:6].isalpha() and start[4:6].isupper())):
            return True
    return False


def _guess_syntax(start: bytes) -> str:
    if not (start[4:6].isalpha() and start[4:6].isupper()):
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRBigEndian if start[0] == 0 else uid.ExplicitVRLittleEndian


def _read_until(
    stream: IO[bytes], start: int, syntax: uid.UID, until: int, wanted: Collection[BaseTag] | None
) -> tuple[Dataset, int, int]:
    size, count = stream.seek(0, io.SEEK_END), 0
    stream.seek(start)

    def stop(found: int, vr: str | None, length: int) -> bool:
        nonlocal count
        if int(found) >= until:
            return True
        if length > size and length != _UNDEFINED:
            raise EOFError("an element claims more bytes than the file has")
        count += 1
        return False

    implicit, little = syntax == uid.ImplicitVRLittleEndian, syntax != uid.ExplicitVRBigEndian
    source: Any = stream
    dataset = read_dataset(source, implicit, little, stop_when=stop, specific_tags=[*wanted] if wanted else None)
    return dataset, stream.tell(), count


def numbers(values: Any, count: int) -> tuple[float, ...] | None:
    try:
        found = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        return None
    return found if len(found) == count and all(math.isfinite(n) and abs(n) < 1e12 for n in found) else None


def number(value: Any) -> float | None:
    return None if value is None else (numbers([value], 1) or (None,))[0]
