"""From a file's header to one small description for each image in it. Nothing here identifies a patient."""

import io
import math
import struct
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset

from whe_dask.errors import SourceError
from whe_dask.formats.dicom.files import File
from whe_dask.formats.dicom.pixels import Encoding, Span, locate_frames
from whe_dask.formats.reader import check_size, damaged, reading
from whe_dask.formats.record import from_text

_AFTER_META = 0x00030000
PIXEL_DATA = 0x7FE00010
FUNCTIONAL_GROUPS = 0x52009229
NOT_DICOM, BLANK = "not DICOM", "empty or blank"


@dataclass(frozen=True, slots=True)
class Image:
    """One slice: a file, or a frame of one. Positions are in DICOM's LPS millimetres."""

    file: File
    spans: tuple[Span, ...]
    encoding: Encoding
    frame: int | None
    series_uid: str
    series_number: str
    description: str
    instance: float
    phase: tuple[str, ...]
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    spacing: tuple[float, ...] | None
    thickness: float | None
    scaling: tuple[float, float]
    hounsfield: bool
    inverted: bool
    localizer: bool
    assumed_gap: bool
    record: Any
    # Why its pixels cannot be read, which matters only if its series is chosen.
    problem: str | None


@dataclass(frozen=True)
class Header:
    """A dataset up to some tag, which lies at `offset` in `file`."""

    dataset: Dataset
    syntax: uid.UID
    file: File
    offset: int
    sop_class: uid.UID


def read_header(file: File, until: int = PIXEL_DATA) -> Header | None:
    """Read up to the tag `until`, with or without preamble and file meta; None if `file` is not DICOM."""
    with file.open() as stream:
        start = stream.read(140)
        first = next((at + 4 for at in (128, 0) if start[at : at + 4] == b"DICM"), None)
        if first is None:
            first = 128 if start[:128] == bytes(128) else 0
            if not _starts_dataset(start[first:]):
                return None
        meta, offset = _read_until(stream, first, uid.ExplicitVRLittleEndian, _AFTER_META)
        syntax = uid.UID(meta.get("TransferSyntaxUID") or _guess_syntax(stream.read(6)))
        if syntax == uid.DeflatedExplicitVRLittleEndian:
            file = replace(file, deflated_from=offset)
            with file.open() as inflated:
                dataset, offset = _read_until(inflated, 0, syntax, until)
        else:
            dataset, offset = _read_until(stream, offset, syntax, until)
    sop_class = uid.UID(dataset.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID") or "")
    return Header(dataset, syntax, file, offset, sop_class)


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


def _read_until(stream: IO[bytes], start: int, syntax: uid.UID, until: int) -> tuple[Dataset, int]:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(start)

    def stop(tag: int, vr: str | None, length: int) -> bool:
        if tag < until and length != 0xFFFFFFFF and length > size:
            raise EOFError("an element claims more bytes than the file has")
        return tag >= until

    implicit, little = syntax == uid.ImplicitVRLittleEndian, syntax != uid.ExplicitVRBigEndian
    source: Any = stream
    return read_dataset(source, implicit, little, stop_when=stop), stream.tell()


def read_images(file: File) -> list[Image] | str:
    """The grey images in `file`, or else what it is."""
    name = str(file)
    with reading(name):
        header = read_header(file)
        if header is None:
            if name.lower().endswith((".dcm", ".ima")):
                raise damaged(name, "it does not start as DICOM does")
            with file.open() as stream:
                return NOT_DICOM if any(stream.read(128)) else BLANK
        dataset = header.dataset
        if header.sop_class == uid.MediaStorageDirectoryStorage:
            return []
        if "Rows" not in dataset:
            if "Image Storage" in header.sop_class.name or len(dataset) < 3:
                raise damaged(name, "its header ends before the image")
            return "a report or other document"
        if dataset.get("SamplesPerPixel", 1) != 1 or dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
            return "a colour picture, such as a dose screen"
        return _images(name, header)


def _images(name: str, header: Header) -> list[Image]:
    dataset = header.dataset
    count = int(dataset.get("NumberOfFrames") or 1)
    check_size(name, (count, dataset.Rows, dataset.Columns))
    encoding = Encoding.of(dataset, header.syntax)
    problem = None
    try:
        if "ModalityLUTSequence" in dataset:
            raise SourceError(f"{name} rescales by a table, not by slope and intercept. Convert it to NIfTI first.")
        with reading(name), header.file.open() as stream:
            spans = locate_frames(name, stream, header.offset, encoding, count)
    except SourceError as error:
        problem, spans = str(error), [()]
    shared = (dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0]
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence") or [Dataset()] * len(spans)
    if len(per_frame) != len(spans) and not problem:
        raise damaged(name, f"it has {count} frames, but describes {len(per_frame)}")
    images = []
    for frame, (frame_spans, own) in enumerate(zip(spans, per_frame, strict=False)):
        image = _image(header, (own, shared), encoding, frame_spans, problem)
        images.append(replace(image, frame=frame) if count > 1 else image)
    return _spread(images, dataset) if len(images) > 1 and "PlanePositionSequence" not in per_frame[0] else images


def _image(
    header: Header, groups: tuple[Dataset, ...], encoding: Encoding, spans: tuple[Span, ...], problem: str | None
) -> Image:
    dataset = header.dataset

    def get(macro: str, keyword: str) -> Any:
        """From the frame's own functional groups, else the shared ones, else the top level."""
        holders = [*(group.get(macro)[0] for group in groups if group.get(macro)), dataset]
        return next((holder.get(keyword) for holder in holders if holder.get(keyword) not in (None, "")), None)

    slope, intercept = (get("PixelValueTransformationSequence", f"Rescale{part}") for part in ("Slope", "Intercept"))
    units = str(get("PixelValueTransformationSequence", "RescaleType") or "HU").upper()
    scaling = _numbers([1 if slope is None else slope, intercept or 0], 2)
    if scaling is None or scaling[0] == 0:
        raise damaged(str(header.file), "its rescale slope or intercept is not usable")
    spacing = _numbers(get("PixelMeasuresSequence", "PixelSpacing") or dataset.get("ImagerPixelSpacing"), 2)
    return Image(
        file=header.file,
        spans=spans,
        encoding=encoding,
        frame=None,
        series_uid=str(dataset.get("SeriesInstanceUID", "")),
        series_number=str(int(_number(dataset.get("SeriesNumber")) or 0)),
        description="".join(filter(str.isprintable, str(dataset.get("SeriesDescription") or ""))),
        instance=_number(dataset.get("InstanceNumber")) or 0,
        phase=(
            str(get("FrameContentSequence", "TemporalPositionIndex") or dataset.get("TemporalPositionIdentifier")),
            str(get("FrameContentSequence", "FrameAcquisitionNumber") or dataset.get("AcquisitionNumber")),
            str(get("FrameContentSequence", "StackID")),
        ),
        position=_numbers(get("PlanePositionSequence", "ImagePositionPatient"), 3),
        orientation=_numbers(get("PlaneOrientationSequence", "ImageOrientationPatient"), 6),
        spacing=spacing if spacing and min(spacing) > 0 else None,
        thickness=_number(get("PixelMeasuresSequence", "SliceThickness")),
        scaling=(scaling[0], scaling[1]),
        hounsfield=dataset.get("Modality") == "CT" and intercept is not None and units == "HU",
        inverted=dataset.get("PhotometricInterpretation") == "MONOCHROME1",
        localizer="LOCALIZER" in (get("CTImageFrameTypeSequence", "FrameType") or dataset.get("ImageType") or ()),
        assumed_gap=False,
        record=from_text(dataset.get("ImageComments")),
        problem=problem,
    )


def _spread(images: list[Image], dataset: Dataset) -> list[Image]:
    """Place frames that have one position between them along the normal."""
    first = images[0]
    if first.position is None or first.orientation is None:
        return images
    offsets = _numbers(dataset.get("GridFrameOffsetVector"), len(images))
    gap = abs(_number(dataset.get("SpacingBetweenSlices")) or first.thickness or 1)
    steps = np.subtract(offsets, offsets[0]) if offsets else gap * np.arange(len(images))
    normal = np.cross(first.orientation[:3], first.orientation[3:])
    return [
        replace(image, position=tuple((first.position + step * normal).tolist()), assumed_gap=not offsets)
        for image, step in zip(images, steps, strict=True)
    ]


def _numbers(values: Any, count: int) -> tuple[float, ...] | None:
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == count and all(math.isfinite(n) and abs(n) < 1e12 for n in numbers) else None


def _number(value: Any) -> float | None:
    return (_numbers([value], 1) or (None,))[0]
