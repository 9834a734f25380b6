"""Reading a DICOM header, and quick access to the values in it."""

import math
import struct
from dataclasses import dataclass, replace
from functools import cache
from typing import IO, Any

from pydicom import uid
from pydicom.datadict import tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset

from whe_dask.formats.dicom.elements import is_explicit, read_elements
from whe_dask.storage.files import File

PIXEL_DATA = 0x7FE00010
FUNCTIONAL_GROUPS = 0x52009229

_AFTER_META = 0x00030000
# Longer values, such as sequences, are too rarely alike to be worth remembering.
_LONGEST_REMEMBERED = 256
_MOST_REMEMBERED = 4096


@cache
def tag(keyword: str) -> int:
    return tag_for_keyword(keyword) or 0


class Tags:
    """The values of a dataset. Converting one takes longer than reading it, and most are alike throughout a series,
    so `known` remembers them by their bytes."""

    def __init__(self, dataset: Dataset, known: dict[Any, Any]) -> None:
        self.dataset, self.known = dataset, known
        self._elements = {int(key): element for key, element in dataset.items()}
        self._character_set = str(dataset.original_character_set)

    def __contains__(self, keyword: str) -> bool:
        return tag(keyword) in self._elements

    def get(self, keyword: str) -> Any:
        """None if it is absent or empty."""
        raw = self._elements.get(tag(keyword))
        if not isinstance(raw, RawDataElement) or raw.length > _LONGEST_REMEMBERED:
            return None if raw is None else self._converted(keyword)
        key = (keyword, raw.VR, raw.value, raw.is_little_endian, self._character_set)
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
    wanted: frozenset[int] | None = None,
    known: dict[Any, Any] | None = None,
) -> Header | None:
    """Read the open `file` up to the tag `until`, with or without preamble and file meta; None if it is not DICOM."""
    start, known = stream.read(140), {} if known is None else known
    first = next((at + 4 for at in (128, 0) if start[at : at + 4] == b"DICM"), None)
    if first is None:
        first = 128 if start[:128] == bytes(128) else 0
        if not _starts_dataset(start[first:]):
            return None
    dataset, offset, _ = read_elements(stream, first, True, _AFTER_META, None, known.setdefault(_AFTER_META, []))
    stream.seek(offset)
    meta = Tags(dataset, known)
    syntax = _as_uid(meta.get("TransferSyntaxUID") or _guess_syntax(stream.read(6)))
    little = syntax != uid.ExplicitVRBigEndian
    how = (little, until, wanted, known.setdefault((little, until, wanted), []))
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        file = replace(file, deflated_from=offset)
        with file.open() as inflated:
            dataset, offset, count = read_elements(inflated, 0, *how)
    else:
        dataset, offset, count = read_elements(stream, offset, *how)
    tags = Tags(dataset, known)
    sop_class = _as_uid(tags.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID") or "")
    return Header(tags, syntax, file, offset, sop_class, count)


def _as_uid(text: str) -> uid.UID:
    return text if isinstance(text, uid.UID) else uid.UID(text)


def _starts_dataset(start: bytes) -> bool:
    """Whether the bytes begin with an early element of group 2 or 8, of a believable length."""
    for order in "<>" if len(start) >= 8 else "":
        group, element, length = struct.unpack(f"{order}HHI", start[:8])
        if group in (2, 8) and element <= 0x60 and (length < 256 or is_explicit(start)):
            return True
    return False


def _guess_syntax(start: bytes) -> str:
    if not is_explicit(start):
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRBigEndian if start[0] == 0 else uid.ExplicitVRLittleEndian


def numbers(values: Any, count: int) -> tuple[float, ...] | None:
    try:
        found = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        return None
    return found if len(found) == count and all(math.isfinite(n) and abs(n) < 1e12 for n in found) else None


def number(value: Any) -> float | None:
    return None if value is None else (numbers([value], 1) or (None,))[0]
