"""The bytes of a file in Explicit VR Little Endian, element by element, so that files can share most of them."""

import struct
from typing import Any

from pydicom import uid
from pydicom.datadict import dictionary_VR
from pydicom.dataset import Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element

from whe_dask.formats.dicom.tags import tag

# By tag.
Elements = dict[int, bytes]

_LONG = ("OB", "OW", "SQ")


def encoded(dataset: Dataset) -> Elements:
    elements = {}
    for element in dataset:
        content = DicomBytesIO()
        content.is_little_endian, content.is_implicit_VR = True, False
        write_data_element(content, element, dataset.get("SpecificCharacterSet"))
        elements[int(element.tag)] = content.getvalue()
    return elements


def plain(**values: Any) -> Elements:
    """UIDs, numbers as text, and bytes, by keyword. pydicom takes half as long for a file's as mapping it does."""
    elements = {}
    for keyword, value in values.items():
        number, vr = tag(keyword), dictionary_VR(tag(keyword))
        content = value if isinstance(value, bytes) else str(value).encode("ascii", "replace")
        elements[number] = _head(number, vr, len(content) + len(content) % 2) + content
        elements[number] += (b"\0" if vr == "UI" else b" ") * (len(content) % 2)
    return elements


def item(elements: Elements) -> bytes:
    """Of a sequence."""
    content = _joined(elements)
    return struct.pack("<HHI", 0xFFFE, 0xE000, len(content)) + content


def whole_file(elements: Elements, sop_class: str, sop_uid: str, pixels: memoryview) -> bytes:
    meta = _joined(
        plain(
            FileMetaInformationVersion=b"\0\1",
            MediaStorageSOPClassUID=sop_class,
            MediaStorageSOPInstanceUID=sop_uid,
            TransferSyntaxUID=uid.ExplicitVRLittleEndian,
            ImplementationClassUID=uid.PYDICOM_IMPLEMENTATION_UID,
        )
    )
    length = _joined(plain(FileMetaInformationGroupLength=struct.pack("<I", len(meta))))
    body = _joined(elements | plain(SOPInstanceUID=sop_uid))
    padding = bytes(pixels.nbytes % 2)
    head = _head(tag("PixelData"), "OB" if pixels.itemsize == 1 else "OW", pixels.nbytes + len(padding))
    return b"".join([bytes(128), b"DICM", length, meta, body, head, pixels, padding])


def _head(number: int, vr: str, size: int) -> bytes:
    return struct.pack("<HH2s2xI" if vr in _LONG else "<HH2sH", number >> 16, number & 0xFFFF, vr.encode(), size)


def _joined(elements: Elements) -> bytes:
    return b"".join(content for _, content in sorted(elements.items()))
