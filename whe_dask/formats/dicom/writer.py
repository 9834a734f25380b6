"""Writing a derived series: one file for each image of the source."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.valuerep import format_number_as_ds

from whe_dask.errors import damaged, reading
from whe_dask.formats.description import Result
from whe_dask.formats.dicom.encoding import Elements, encoded, item, plain, whole_file
from whe_dask.formats.dicom.headers import Image
from whe_dask.formats.dicom.pixels import read_spans
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.dicom.stacking import is_located
from whe_dask.formats.dicom.tags import FUNCTIONAL_GROUPS, read_header, tag
from whe_dask.formats.reader import Box
from whe_dask.formats.record import from_text, to_text
from whe_dask.formats.volume import Volume
from whe_dask.storage import places
from whe_dask.storage.deflate import crc32
from whe_dask.storage.files import File
from whe_dask.version import VERSION

# Patient, and clinical trial and de-identification.
_COPIED_GROUPS = (0x0010, 0x0012)
# Type 2: present even when empty.
_ALWAYS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("ReferringPhysicianName", "AccessionNumber", "Manufacturer"),
)
_ALWAYS_IN_CT = ("PatientPosition", "KVP", "AcquisitionNumber")
_IF_PRESENT = (
    *("SpecificCharacterSet", "StudyInstanceUID", "StudyDescription", "IssuerOfAccessionNumberSequence", "Modality"),
    *("BodyPartExamined", "Laterality", "ContrastBolusAgent", "GantryDetectorTilt", "BurnedInAnnotation"),
    *("TimezoneOffsetFromUTC", "LongitudinalTemporalInformationModified"),
)


def _images(volume: Volume) -> list[Image]:
    """The DICOM image of each slice. Empty unless the slices are those of a series."""
    reader = volume.reader.stands_for or volume.reader
    return reader.images if isinstance(reader, SeriesReader) else []


def unfit(volume: Volume) -> str:
    if _images(volume):
        return ""
    return (
        "would be DICOM, which needs a DICOM source in its own slices, not turned or untilted. Write .nii.gz or .zarr."
    )


def _file_name(z: int) -> str:
    return f"{z + 1:06d}.dcm"


def slice_files(volume: Volume) -> list[tuple[str, int, int]]:
    return [(_file_name(z), 0, z) for z in range(volume.reader.shape[0])]


class DicomWriter:
    """Writes a file for each image of the source.

    UIDs follow from the source's images and from the result's seed, which stands for all else that shapes the pixels.
    What all files share is encoded once for each slab, which takes most of the time that a file would.
    """

    is_capture = False

    def __init__(self, result: Result) -> None:
        self.folder, self.images, self.window = result.place, _images(result.like), result.window
        self.record = result.like.record or {}
        self.mapped = "settings" in self.record
        # Otherwise a program has saved values of its own in the place of the source's.
        self.is_copy = not self.mapped and result.like.reader.stands_for is None
        self.title = result.title or ("tone-mapped" if self.mapped else "copy" if self.is_copy else "saved")
        numbers = [int(image.instance) if image.frame is None else image.frame + 1 for image in self.images]
        is_ct = not self.is_capture and _can_be_ct(self.images[0])
        # ITK orders a Secondary Capture by these numbers, and mirrors it if they fall as the position rises.
        self.numbers = numbers if len(set(numbers)) == len(numbers) and is_ct else list(range(1, len(numbers) + 1))
        # The content counts too, because anonymisers and converters do give different images the same UIDs.
        content = [stamp.rpartition(" ")[2] for file in result.like.files for _, stamp in places.stamps(file)]
        images = [(image.series_uid, image.sop_uid, image.frame, image.position) for image in self.images]
        facts = [result.seed, images, sorted(content), self.is_capture]
        self.seed = hashlib.sha256(json.dumps(facts).encode()).hexdigest()

    def write(self, frame: int, box: Box, values: np.ndarray) -> places.Checksums:
        checksums: places.Checksums = {}
        source = _source_dataset(self.images[0])
        shared = self._shared(source, self.images[0], values)
        elements, sop_class = encoded(shared), shared.SOPClassUID
        stored = "u1" if values.ndim == 4 else "<i2" if values.dtype.kind == "i" else "<u2"
        for number, plane in enumerate(values, box[0].start):
            pixels = plane.astype(stored, order="C").data
            with reading(str(self.images[number].file)):
                own = self._own(self.images[number], number, sop_class == uid.CTImageStorage)
            content = whole_file(elements | own, sop_class, self._uid(f"image {number} {crc32(pixels)}"), pixels)
            checksums |= places.write_checked(f"{self.folder}/{_file_name(number)}", content)
        return checksums

    def _shared(self, source: Dataset, image: Image, values: np.ndarray) -> Dataset:
        ct = not self.is_capture and _can_be_ct(image)
        out = _inherited(source, _ALWAYS + _ALWAYS_IN_CT * ct)
        out.SOPClassUID = uid.CTImageStorage if ct else uid.SecondaryCaptureImageStorage
        out.SeriesInstanceUID = self._uid("series")
        out.StudyInstanceUID = out.get("StudyInstanceUID") or self._uid("study")
        out.Modality = "OT" if self.is_capture else out.get("Modality") or "OT"
        thousands = 1 + crc32(f"{self.title} {self.is_capture}".encode()) % 999
        out.SeriesNumber = (int(image.series_number) + 1000 * thousands) % 2**31
        out.SeriesDescription = f"WHE {self.title}{', not HU' * self.mapped}: {image.description}"[:64]
        out.ImageType = ["DERIVED", "SECONDARY", "LOCALIZER" if image.localizer else "AXIAL"]
        out.DerivationDescription = (
            "Weighted histogram equalisation. The values are not HU. Not for diagnosis."
            if self.mapped
            else f"{'Copied' if self.is_copy else 'Computed'} values."
        )
        out.ImageComments = to_text(self.record)
        out.SoftwareVersions = f"whe-dask {VERSION}"
        out.SeriesDate, out.SeriesTime = _moment(source, ("Series", "Acquisition", "Content", "Study"))
        out.ContentDate, out.ContentTime = _moment(source, ("Content", "Acquisition", "Series", "Study"))
        if not ct:
            out.ConversionType, out.PatientOrientation = "WSD", source.get("PatientOrientation")
        if "Laterality" not in out and "BodyPartExamined" not in out:
            out.Laterality = None
        if is_located(image):
            out.FrameOfReferenceUID = source.get("FrameOfReferenceUID") or self._uid("frame of reference")
            out.PositionReferenceIndicator = source.get("PositionReferenceIndicator")
        out.Rows, out.Columns = values.shape[1:3]
        if values.ndim == 4:
            _describe_colours(out)
        else:
            self._describe_greys(out, image, values)
        return out

    def _describe_greys(self, out: Dataset, image: Image, values: np.ndarray) -> None:
        out.SamplesPerPixel, out.PixelRepresentation = 1, int(values.dtype.kind == "i")
        out.PhotometricInterpretation = "MONOCHROME1" if image.inverted and self.is_copy else "MONOCHROME2"
        # CT Image Storage cannot be 8-bit.
        out.BitsAllocated, out.BitsStored = 16, 12 if values.dtype.itemsize == 1 else 16
        out.HighBit = out.BitsStored - 1
        out.RescaleIntercept, out.RescaleSlope = 0, 1
        out.RescaleType = "HU" if image.hounsfield and self.is_copy else "US"
        lo, hi = self.window
        out.WindowCenter, out.WindowWidth = _decimals([(lo + hi + 1) / 2]), _decimals([hi - lo + 1])

    def _own(self, image: Image, number: int, ct: bool) -> Elements:
        own: dict[str, Any] = {"InstanceNumber": self.numbers[number]}
        for keyword in ("KVP", "AcquisitionNumber") if ct and image.frame is None else ():
            if image.phase_value(keyword) != self.images[0].phase_value(keyword):
                own[keyword] = image.phase_value(keyword)
        if image.sop_uid and image.sop_class:
            reference = plain(ReferencedSOPClassUID=image.sop_class, ReferencedSOPInstanceUID=image.sop_uid)
            if image.frame is not None and image.sop_class != uid.CTImageStorage:
                reference |= plain(ReferencedFrameNumber=image.frame + 1)
            own["SourceImageSequence"] = item(reference)
        if is_located(image):
            own["ImagePositionPatient"] = _decimals(image.position)
            own["ImageOrientationPatient"] = _decimals(image.orientation)
            own["SliceThickness"] = _decimals([image.thickness]) if image.thickness else ""
        if image.location is not None:
            own["SliceLocation"] = _decimals([image.location])
        if image.spacing:
            own["PixelSpacing"] = _decimals(image.spacing)
        if image.spacing and not ct:  # ITK before 5.4 takes no other spacing from a Secondary Capture.
            own["NominalScannedPixelSpacing"] = _decimals(image.spacing)
        return plain(**own) | _loss(image)

    def _uid(self, role: str) -> str:
        return uid.generate_uid(entropy_srcs=[self.seed, role])


class CaptureWriter(DicomWriter):
    """Secondary Capture of modality OT. Viewers go by the modality when they call a value HU."""

    is_capture = True


def _describe_colours(out: Dataset) -> None:
    out.SamplesPerPixel, out.PhotometricInterpretation, out.PlanarConfiguration = 3, "RGB", 0
    out.BitsAllocated, out.BitsStored, out.HighBit, out.PixelRepresentation = 8, 8, 7, 0


def _can_be_ct(image: Image) -> bool:
    return image.encoding.ct and None not in (image.position, image.orientation, image.spacing)


def _moment(source: Dataset, events: tuple[str, ...]) -> tuple[Any, Any]:
    """Of the first event that the source dates. Any other date would be invented, or leak one that was blanked."""
    for event in events:
        if source.get(f"{event}Date"):
            return source.get(f"{event}Date"), source.get(f"{event}Time")
    return None, None


def _loss(image: Image) -> Elements:
    """Once compressed with loss, an image must say so for ever, even if its source forgot to."""
    method = None
    if image.encoding.codec not in ("native", "rle"):
        with image.file.open() as stream:
            method = image.encoding.lossy_method(read_spans(stream, image.spans[:1]))
    if not (method or image.lossy):
        return {}
    out = Dataset()
    out.LossyImageCompression = "01"
    source = _source_dataset(image)
    for keyword in ("LossyImageCompressionRatio", "LossyImageCompressionMethod"):
        if source.get(keyword):
            out.add(source[keyword])
    if method and "LossyImageCompressionMethod" not in out:
        out.LossyImageCompressionMethod = method
        out.LossyImageCompressionRatio = f"{image.encoding.nbytes / sum(length for _, length in image.spans):.4g}"
    return encoded(out)


def _source_dataset(image: Image) -> Dataset:
    file = File(image.file.path, image.file.member)
    with reading(str(file)), file.open() as stream:
        if header := read_header(file, stream, FUNCTIONAL_GROUPS):
            return header.tags.dataset
    raise damaged(str(file), "it is no longer DICOM")


def _inherited(source: Dataset, always: tuple[str, ...]) -> Dataset:
    """Only named attributes are copied: private ones and those about pixel values would be wrong."""
    out = Dataset()
    for keyword in always:
        setattr(out, keyword, None)
    tags: list[Any] = [tag for tag in sorted(source.keys()) if tag >> 16 in _COPIED_GROUPS and tag & 0xFFFF]
    for key in tags + [keyword for keyword in always + _IF_PRESENT if keyword in source]:
        out.add(source[key])
    out.remove_private_tags()  # Those within sequences.
    return out


def _decimals(numbers: Any) -> str:
    return "\\".join(format_number_as_ds(float(number)) for number in numbers)


def is_result(place: str) -> bool:
    """Whether the folder `place` holds a derived series of ours and nothing else."""
    paths = [f"{place}/{name}" for name in places.names(place) if not places.is_litter(name)]
    try:
        return _are_ours(tuple((path, places.status_stamp(path)) for path in paths))
    except Exception:  # What cannot be read is not ours.
        return False


@lru_cache(maxsize=2)
def _are_ours(stamped: tuple[tuple[str, str], ...]) -> bool:
    """A run asks before it starts, and again before it replaces them."""
    known: dict[Any, Any] = {}
    for path, _ in stamped:
        if not Path(path).is_file():
            return False
        with File(path).open() as stream:
            header = read_header(File(path), stream, wanted=frozenset({tag("ImageComments")}), known=known)
        if header is None or from_text(header.tags.get("ImageComments")) is None:
            return False
    return True
