"""Writing a derived series: one file for each image of the source."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.valuerep import format_number_as_ds

from whe_dask.formats import places
from whe_dask.formats.dicom.files import File
from whe_dask.formats.dicom.headers import FUNCTIONAL_GROUPS, Image, read_header
from whe_dask.formats.reader import Box, damaged, reading
from whe_dask.formats.record import from_text, to_text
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
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod", "TimezoneOffsetFromUTC"),
)
_SERIES_OFFSET = 1000


@dataclass(frozen=True)
class DicomWriter:
    """Writes the slices of `images` into `folder`.

    UIDs follow from the source's and from `seed`, which stands for everything else that shapes the pixels.
    """

    folder: str
    images: list[Image]
    record: dict[str, Any]
    seed: str
    window: tuple[float, float]

    def write(self, frame: int, box: Box, values: np.ndarray) -> None:
        headers: dict[File, Dataset] = {}
        for number, plane in enumerate(values, box[0].start):
            image = self.images[number]
            with reading(str(image.file)):
                if image.file not in headers:
                    header = read_header(File(image.file.path, image.file.member), FUNCTIONAL_GROUPS)
                    if header is None:
                        raise damaged(str(image.file), "it is no longer DICOM")
                    headers = {image.file: header.dataset}
                content = io.BytesIO()
                self._derived(headers[image.file], image, number, plane).save_as(content, enforce_file_format=True)
            places.write(f"{self.folder}/{number + 1:06d}.dcm", content.getvalue())

    def _derived(self, source: Dataset, image: Image, number: int, plane: np.ndarray) -> Dataset:
        mapped = "settings" in self.record
        ct = image.encoding.ct and None not in (image.position, image.orientation, image.spacing)
        out = _inherited(source, _ALWAYS + _ALWAYS_IN_CT * ct)
        out.file_meta = FileMetaDataset()
        out.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        out.SOPClassUID = uid.CTImageStorage if ct else uid.SecondaryCaptureImageStorage
        out.SeriesInstanceUID = self._uid(image, "series")
        out.SOPInstanceUID = self._uid(image, f"image {number}")
        out.StudyInstanceUID = out.get("StudyInstanceUID") or self._uid(image, "study")
        out.Modality = out.get("Modality") or "OT"
        out.SeriesNumber = (int(image.series_number) + _SERIES_OFFSET) % 2**31
        out.InstanceNumber = number + 1
        out.SeriesDescription = f"{'WHE tone-mapped, not HU' if mapped else 'WHE copy'}: {image.description}"[:64]
        out.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
        out.DerivationDescription = (
            "Weighted histogram equalisation. The values are not HU. Not for diagnosis." if mapped else "Copied values."
        )
        out.ImageComments = to_text(self.record)
        out.SoftwareVersions = f"whe-dask {VERSION}"
        if not ct:
            out.ConversionType, out.PatientOrientation = "WSD", source.get("PatientOrientation")
        if "Laterality" not in out and "BodyPartExamined" not in out:
            out.Laterality = None
        if source.get("SOPInstanceUID") and source.get("SOPClassUID"):
            reference = Dataset()
            reference.ReferencedSOPClassUID = source.SOPClassUID
            reference.ReferencedSOPInstanceUID = source.SOPInstanceUID
            if image.frame is not None and source.SOPClassUID != uid.CTImageStorage:
                reference.ReferencedFrameNumber = image.frame + 1
            out.SourceImageSequence = [reference]
        if image.position and image.orientation:
            out.FrameOfReferenceUID = source.get("FrameOfReferenceUID") or self._uid(image, "frame of reference")
            out.PositionReferenceIndicator = source.get("PositionReferenceIndicator")
            out.ImagePositionPatient, out.ImageOrientationPatient = (
                _decimals(image.position),
                _decimals(image.orientation),
            )
            out.SliceThickness = _decimals([image.thickness]) if image.thickness else None
        if image.spacing:
            out.PixelSpacing = _decimals(image.spacing)
        self._set_pixels(out, plane, image, mapped)
        return out

    def _set_pixels(self, out: Dataset, plane: np.ndarray, image: Image, mapped: bool) -> None:
        signed = plane.dtype.kind == "i"
        out.Rows, out.Columns = plane.shape
        out.SamplesPerPixel, out.PixelRepresentation = 1, int(signed)
        out.PhotometricInterpretation = "MONOCHROME1" if image.inverted and not mapped else "MONOCHROME2"
        # CT Image Storage cannot be 8-bit.
        out.BitsAllocated, out.BitsStored = 16, 12 if plane.dtype.itemsize == 1 else 16
        out.HighBit = out.BitsStored - 1
        out.RescaleIntercept, out.RescaleSlope = 0, 1
        out.RescaleType = "HU" if image.hounsfield and not mapped else "US"
        lo, hi = self.window
        out.WindowCenter, out.WindowWidth = _decimals([(lo + hi + 1) / 2, hi - lo + 1])
        out.add_new("PixelData", "OW", plane.astype("<i2" if signed else "<u2").tobytes())

    def _uid(self, image: Image, role: str) -> str:
        return uid.generate_uid(entropy_srcs=[image.series_uid, self.seed, role])


def _inherited(source: Dataset, always: tuple[str, ...]) -> Dataset:
    """Only named attributes are copied: private ones and those about pixel values would be wrong."""
    out = Dataset()
    for keyword in always:
        setattr(out, keyword, None)
    tags: list[Any] = [tag for tag in sorted(source.keys()) if tag >> 16 in _COPIED_GROUPS and tag & 0xFFFF]
    for key in tags + [keyword for keyword in always + _IF_PRESENT if keyword in source]:
        out.add(source[key])
    return out


def _decimals(numbers: Any) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]


def is_result(place: str) -> bool:
    """Whether the folder `place` holds a derived series of ours and nothing else."""
    paths = [path for path in Path(place).iterdir() if path.name != ".DS_Store"]
    try:
        headers = (path.is_file() and read_header(File(str(path))) for path in paths)
        return all(header and from_text(header.dataset.get("ImageComments")) is not None for header in headers)
    except Exception:  # What cannot be read is not ours.
        return False
