"""Reading the elements of one header after another.

The headers of a series differ in a few elements of hundreds. One whose bytes are those of the header before is taken
over, and pydicom parses the others.
"""

import io
from collections.abc import Collection
from contextlib import suppress
from typing import IO, Any, NamedTuple

from pydicom.charset import convert_encodings
from pydicom.dataset import Dataset
from pydicom.filereader import data_element_generator

_CHARACTER_SET = 0x00080005
_UNDEFINED = 0xFFFFFFFF
# Only so much of a header is compared, and longer values are read only if they are wanted.
_COMPARED_BYTES = 1 << 15


class Seen(NamedTuple):
    """`content` is empty if it lay beyond what is compared, and `element` is None if it is not wanted."""

    tag: int
    content: bytes
    element: Any


def read_elements(
    stream: IO[bytes], start: int, little: bool, until: int, wanted: Collection[int] | None, before: list[Seen]
) -> tuple[Dataset, int, int]:
    """The `wanted` elements from `start` up to the tag `until`, where that tag lies, and how many elements there are.

    `before` has those of the last header that was read in the same way, and gets these.
    """
    size, is_whole = stream.seek(0, io.SEEK_END), False
    stream.seek(start)
    head = stream.read(_COMPARED_BYTES)
    implicit = not is_explicit(head)  # Whatever the transfer syntax says, as some writers get that wrong.

    def stop(tag: int, vr: str | None, length: int) -> bool:
        nonlocal is_whole
        is_whole = int(tag) >= until
        if not is_whole and size < length != _UNDEFINED:
            raise EOFError("an element claims more bytes than the file has")
        return is_whole

    source: Any = stream
    parser = data_element_generator(source, implicit, little, stop, defer_size=_COMPARED_BYTES)
    earlier = before[::-1] if before and is_explicit(before[0].content) != implicit else []
    found: list[Seen] = []
    at = 0
    with suppress(StopIteration, EOFError):  # The caller notices what is missing.
        while True:
            while earlier and earlier[-1].content and head.startswith(earlier[-1].content, at):
                at += len(earlier[-1].content)
                found.append(earlier.pop())
            stream.seek(start + at)
            element: Any = next(parser)
            tag, end = int(element.tag), stream.tell() - start
            if not (wanted is None or tag in wanted or tag == _CHARACTER_SET):
                element = None
            elif element.is_raw and element.value is None and element.length:
                stream.seek(element.value_tell)
                element = element._replace(value=stream.read(min(element.length, start + end - element.value_tell)))
            found.append(Seen(tag, head[at:end] if end <= len(head) else b"", element))
            at = end
            while earlier and earlier[-1].tag <= tag:
                earlier.pop()
    if is_whole:  # An element that is cut short would match the start of a whole one.
        before[:] = found
    dataset = Dataset({each.element.tag: each.element for each in found if each.element is not None})
    named = dataset.get("SpecificCharacterSet")
    dataset.set_original_encoding(implicit, little, convert_encodings(named) if named else "iso8859")
    return dataset, start + at, len(found)


def is_explicit(element: bytes) -> bool:
    """Whether a value representation follows the tag."""
    return element[4:6].isalpha() and element[4:6].isupper()
