"""From a file's header to one small description for each image in it. Nothing here names a patient."""

import re
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydicom import uid

from whe_dask.errors import SourceError, check_is_no_pointer, corrupt, damaged, reading
from whe_dask.formats.dicom.pixels import COLOUR_SPACES, Encoding, Span, locate_frames
from whe_dask.formats.dicom.tags import Header, Tags, number, numbers, read_header, tag
from whe_dask.formats.reader import check_size
from whe_dask.formats.record import from_text
from whe_dask.storage.files import File

NOT_DICOM, BLANK = "not DICOM", "empty or blank"
COLOUR_PICTURE = "a colour picture, such as a dose screen"
# Modalities that are about a scan, and are none themselves.
NO_SCANS = {
    "SEG": "a segmentation",
    "RTDOSE": "a radiotherapy dose",
    "RTSTRUCT": "a structure set",
    "RTPLAN": "a radiotherapy plan",
    "REG": "a registration",
}
# How headers spell HU, and that they name no unit. US means unspecified.
_NO_OTHER_UNIT = re.compile(
    r"(HU.*|H\.U\.?|HOUNS.*|\[HNSF.*|CT.?(NUMBERS?|VALUES?)|US|UNSPECIFIED|UNKNOWN|NONE|NORMALIZED|1|)"
)
# The values of ImageType by which multi-energy CT marks a map that is not in HU.
_OTHER_MAPS = ("MAT_SPECIFIC", "MAT_FRACTIONAL", "EFF_ATOMIC_NUM", "ELECTRON_DENSITY", "VALUE_BASED")
# How the description of a series that whe has mapped begins.
_OURS = re.compile(r"WHE .*, not HU")
_MAPPING = "RealWorldValueMappingSequence"
_BY_CLASS = {
    uid.SegmentationStorage: "SEG",
    uid.RTDoseStorage: "RTDOSE",
    uid.RTStructureSetStorage: "RTSTRUCT",
    uid.RTPlanStorage: "RTPLAN",
}

# What may tell the passes within a series apart, each as (functional group, keyword) in the order of trust.
_PHASES = (
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("", "TemporalPositionIdentifier"),
    ("FrameContentSequence", "FrameAcquisitionNumber"),
    ("", "AcquisitionNumber"),
    ("FrameContentSequence", "StackID"),
    ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
    ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
    ("RespiratorySynchronizationSequence", "NominalRespiratoryTriggerDelayTime"),
    ("MultienergyCTCharacteristicsSequence", "MonoenergeticEnergyEquivalent"),
    ("CTXRayDetailsSequence", "KVP"),
    ("", "EchoNumbers"),
    ("", "TriggerTime"),
    ("", "FrameReferenceTime"),
    ("CTReconstructionSequence", "ConvolutionKernel"),
    ("CTImageFrameTypeSequence", "ImageType"),
)
_WANTED = frozenset(
    [
        *(tag(keyword) for pair in _PHASES for keyword in pair if keyword),
        *map(
            tag,
            """SOPClassUID SOPInstanceUID Modality SeriesInstanceUID SeriesNumber SeriesDescription InstanceNumber
        StudyInstanceUID AcquisitionDateTime AcquisitionDate AcquisitionTime ContentTime
        ImagePositionPatient ImageOrientationPatient SliceLocation PixelSpacing ImagerPixelSpacing SliceThickness
        SpacingBetweenSlices GridFrameOffsetVector ImageComments LossyImageCompression Rows Columns NumberOfFrames
        SamplesPerPixel PlanarConfiguration
        PhotometricInterpretation BitsAllocated BitsStored HighBit PixelRepresentation PixelPaddingValue
        RescaleSlope RescaleIntercept RescaleType ModalityLUTSequence SharedFunctionalGroupsSequence
        PerFrameFunctionalGroupsSequence RealWorldValueMappingSequence SoftwareVersions""".split(),  # noqa: SIM905
        ),
    ]
)


@dataclass(frozen=True, slots=True)
class Image:
    """One slice: a file, or a frame of one. Positions are in DICOM's LPS millimetres."""

    file: File
    spans: tuple[Span, ...]
    encoding: Encoding
    frame: int | None
    sop_class: str
    sop_uid: str
    series_uid: str
    series_number: str
    study_uid: str
    description: str
    modality: str
    instance: float
    # A value for each of `_PHASES`; and when it was acquired and when made, as texts that sort.
    phase: tuple[str, ...]
    times: tuple[str, str]
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    location: float | None
    spacing: tuple[float, ...] | None
    gap: float | None
    thickness: float | None
    scaling: tuple[float, float]
    hounsfield: bool
    # The words by which the header denies HU, if it does.
    other_unit: str
    inverted: bool
    localizer: bool
    lossy: bool
    # Whether its position is not its own, but follows from its frame's number.
    spread: bool
    record: Any
    # Why its pixels cannot be read, which matters only if its series is chosen.
    problem: SourceError | None

    def phase_value(self, keyword: str) -> str:
        return self.phase[[name for _, name in _PHASES].index(keyword)]


def read_images(file: File, known: dict[Any, Any]) -> list[Image] | str:
    """The images in `file`, or else what it is. `known` is shared by the files of a source."""
    name = str(file)
    with reading(name), file.open() as stream:
        header = read_header(file, stream, wanted=_WANTED, known=known)
        if header is None:
            if name.lower().endswith((".dcm", ".ima")):
                raise damaged(name, "it does not start as DICOM does")
            if not Path(name).suffix.strip(".0123456789"):  # It is named as DICOM often is.
                check_is_no_pointer(name)
            stream.seek(0)
            return NOT_DICOM if any(stream.read(128)) else BLANK
        tags = header.tags
        if header.sop_class == uid.MediaStorageDirectoryStorage:
            return []
        if "Rows" not in tags:
            if "Image Storage" in header.sop_class.name or header.elements < 3:
                raise corrupt(name, "its header ends before the image")
            modality = _modality(header)
            return f"{NO_SCANS[modality]} ({modality})" if modality in NO_SCANS else "a report or other document"
        is_grey = (tags.get("SamplesPerPixel") or 1) == 1 and tags.get("PhotometricInterpretation") != "PALETTE COLOR"
        if not (is_grey or _is_our_colour(header)):
            return COLOUR_PICTURE
        with nullcontext(stream) if header.file == file else header.file.open() as data:
            return _images(name, header, data)


def _is_our_colour(header: Header) -> bool:
    """Other colour pictures are no scans. An archive may have recoded ours, and dropped some of what marks it."""
    tags = header.tags
    is_named = str(tags.get("SoftwareVersions")).startswith("whe-dask ") or _OURS.match(
        str(tags.get("SeriesDescription"))
    )
    is_ours = is_named or from_text(tags.get("ImageComments")) is not None
    return bool(is_ours) and tags.get("SamplesPerPixel") == 3 and tags.get("PhotometricInterpretation") in COLOUR_SPACES


def _modality(header: Header) -> str:
    return _BY_CLASS.get(header.sop_class) or _printable(header.tags.get("Modality")).upper()


def _printable(value: Any) -> str:
    return "".join(filter(str.isprintable, str(value or "")))


def _images(name: str, header: Header, stream: IO[bytes]) -> list[Image]:
    tags = header.tags
    count = int(tags.get("NumberOfFrames") or 1)
    encoding = Encoding.of(tags, header.syntax)
    check_size(name, (count, *encoding.shape))
    problem = None
    try:
        if "ModalityLUTSequence" in tags:
            raise SourceError(f"{name} rescales by a table, not by slope and intercept. Convert it to NIfTI first.")
        with reading(name):
            spans = locate_frames(name, stream, header.offset, encoding, count)
    except SourceError as error:
        problem, spans = type(error)(str(error)), [()]  # Without the frames that it was raised in.
    shared = _macros(tags.items("SharedFunctionalGroupsSequence")[:1])
    per_frame = [_macros([group]) for group in tags.items("PerFrameFunctionalGroupsSequence")] or [{}] * len(spans)
    if len(per_frame) != len(spans) and not problem:
        raise damaged(name, f"it has {count} frames, but describes {len(per_frame)}")
    if "MultienergyCTCharacteristicsSequence" in tags:  # Even a classic image keeps its energy in a sequence.
        shared = _macros([tags]) | shared
    images = [
        _image(header, (own, shared), encoding, frame_spans, frame if count > 1 else None, problem)
        for frame, (frame_spans, own) in enumerate(zip(spans, per_frame, strict=False))
    ]
    return _spread(images, tags) if len(images) > 1 and "PlanePositionSequence" not in per_frame[0] else images


def _macros(groups: list[Tags]) -> dict[str, Tags]:
    """The first item of each sequence in a functional group, by its keyword."""
    return {
        element.keyword: Tags(element.value[0], group.known)
        for group in groups
        for element in group.dataset
        if element.VR == "SQ" and element.value
    }


def _image(
    header: Header,
    groups: tuple[dict[str, Tags], ...],
    encoding: Encoding,
    spans: tuple[Span, ...],
    frame: int | None,
    problem: SourceError | None,
) -> Image:
    tags = header.tags

    def get(macro: str, keyword: str) -> Any:
        """From the frame's own functional groups, else the shared ones, else the top level."""
        for group in groups:
            if macro in group and (value := group[macro].get(keyword)) is not None:
                return value
        return tags.get(keyword)

    slope, intercept = (get("PixelValueTransformationSequence", f"Rescale{part}") for part in ("Slope", "Intercept"))
    units = _printable(get("PixelValueTransformationSequence", "RescaleType") or "HU").strip()
    kinds = get("CTImageFrameTypeSequence", "FrameType") or tags.get("ImageType") or ()
    other_unit = _other_unit(
        units, kinds, [group[_MAPPING] for group in groups if _MAPPING in group] + tags.items(_MAPPING)
    )
    scaling = numbers([1 if slope is None else slope, intercept or 0], 2)
    if scaling is None or scaling[0] == 0:
        raise damaged(str(header.file), "its rescale slope or intercept is not usable")
    spacing = numbers(get("PixelMeasuresSequence", "PixelSpacing") or tags.get("ImagerPixelSpacing"), 2)
    acquired = get("FrameContentSequence", "FrameAcquisitionDateTime") or tags.get("AcquisitionDateTime")
    return Image(
        file=header.file,
        spans=spans,
        encoding=encoding,
        frame=frame,
        sop_class=str(tags.get("SOPClassUID") or ""),
        sop_uid=str(tags.get("SOPInstanceUID") or ""),
        series_uid=str(tags.get("SeriesInstanceUID") or ""),
        series_number=str(int(number(tags.get("SeriesNumber")) or 0)),
        study_uid=str(tags.get("StudyInstanceUID")),
        description=_printable(tags.get("SeriesDescription")),
        modality=_modality(header),
        instance=number(tags.get("InstanceNumber")) or 0,
        phase=tuple("" if (value := get(*pair)) is None else str(value) for pair in _PHASES),
        times=(
            str(acquired or f"{tags.get('AcquisitionDate') or ''}{tags.get('AcquisitionTime') or ''}"),
            str(tags.get("ContentTime") or ""),
        ),
        position=numbers(get("PlanePositionSequence", "ImagePositionPatient"), 3),
        orientation=numbers(get("PlaneOrientationSequence", "ImageOrientationPatient"), 6),
        location=number(tags.get("SliceLocation")) if frame is None else None,
        spacing=spacing if spacing and min(spacing) > 0 else None,
        gap=abs(number(get("PixelMeasuresSequence", "SpacingBetweenSlices")) or 0) or None,
        thickness=number(get("PixelMeasuresSequence", "SliceThickness")),
        scaling=(scaling[0], scaling[1]),
        hounsfield=encoding.ct and intercept is not None and units.upper() == "HU" and not other_unit,
        other_unit=other_unit,
        inverted=tags.get("PhotometricInterpretation") == "MONOCHROME1",
        localizer="LOCALIZER" in kinds,
        lossy=tags.get("LossyImageCompression") == "01",
        spread=False,
        record=from_text(tags.get("ImageComments")),
        problem=problem,
    )


def _other_unit(rescale_type: str, kinds: Any, mappings: list[Tags]) -> str:
    """The words by which a header says that its values are not HU; empty if it does not."""
    if not _NO_OTHER_UNIT.fullmatch(rescale_type.upper()):
        return f"rescale type {rescale_type[:32]}"
    units = [
        _printable(code.get("CodeValue")) for each in mappings for code in each.items("MeasurementUnitsCodeSequence")
    ]
    if units and not any(_NO_OTHER_UNIT.fullmatch(each.upper()) for each in units):
        return f"unit {units[0][:32]}"
    return next((f"image type {each}" for each in _OTHER_MAPS if each in kinds), "")


def _spread(images: list[Image], tags: Tags) -> list[Image]:
    """Place frames that have one position between them along the normal."""
    first, offsets = images[0], numbers(tags.get("GridFrameOffsetVector"), len(images))
    if first.position is None or first.orientation is None:
        locations = offsets or [None] * len(images)
        return [replace(image, position=None, location=at) for image, at in zip(images, locations, strict=True)]
    gap = first.gap or abs(first.thickness or 1)
    steps = np.subtract(offsets, offsets[0]) if offsets else gap * np.arange(len(images))
    normal = np.cross(first.orientation[:3], first.orientation[3:])
    return [
        replace(image, position=tuple((first.position + step * normal).tolist()), spread=not offsets)
        for image, step in zip(images, steps, strict=True)
    ]
