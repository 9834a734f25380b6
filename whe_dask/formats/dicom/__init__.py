"""DICOM: reading headers, sorting series, decoding pixels, and writing derived series."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from whe_dask.formats.description import Format, Lazy, Output

_WRITER = f"{__name__}.writer"


def is_marked(place: str, start: bytes | None) -> bool:
    return start is not None and start[128:132] == b"DICM"


def is_dicom(path: Path) -> bool:
    """As far as the name and the mark tell; DICOM may lack both."""
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in (".dcm", ".ima") or is_marked(str(path), file.read(132))
    return False


CAPTURE = Output(
    "dicom-capture",
    sink=Lazy(_WRITER, "CaptureWriter"),
    is_result=Lazy(_WRITER, "is_result"),
    unfit=Lazy(_WRITER, "unfit"),
    dtypes=("uint8", "int8", "uint16", "int16"),
    colour=True,
    colour_dtypes=("uint8",),
    keeps_slices=True,
    slice_files=Lazy(_WRITER, "slice_files"),
    slice_suffix=".dcm",
)
AS_CT = replace(CAPTURE, name="dicom", aliases=("dcm",), sink=Lazy(_WRITER, "DicomWriter"), colour=False)

DICOM = Format(
    "dicom",
    "DICOM",
    suffixes=(".dcm", ".ima", ".zip"),
    # Its mark counts before any other, because the preamble may be a TIFF header.
    claims=is_marked,
    contents=Lazy(f"{__name__}.series", "dicom_contents"),
    outputs=(CAPTURE, AS_CT),
)
