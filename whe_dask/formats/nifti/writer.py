"""Writing NIfTI as a stream: a header, then planes in the order of the file."""

import struct
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.nifti.reader import COMMENT_CODE, RGB24
from whe_dask.formats.raw import file_dtype, write_raw
from whe_dask.formats.record import to_text
from whe_dask.formats.volume import Volume
from whe_dask.storage.deflate import Packing

_LONGEST_NIFTI1_AXIS = 32767
_SCANNER = 1


def write_plain(result: Result, mapper: Mapper, packing: Packing | None = None) -> None:
    stored = result.like.as_stored()
    with Path(result.place).open("wb") as file:
        write_raw(file, stored.reader, packing, mapper, head(result))


def write_packed(result: Result, mapper: Mapper) -> None:
    write_plain(result, mapper, "gzip")


def caution(volume: Volume) -> str:
    if not volume.is_sheared:
        return ""
    return (
        "The slices are tilted. Only NIfTI's sform holds that, and programs built on ITK may refuse it. "
        "--untilt resamples the scan to a rectangular grid."
    )


def header_of(result: Result) -> Nifti1Header:
    stored = result.like.as_stored()
    reader, layout = stored.reader, dict(stored.nifti or {})
    sizes = [*reader.shape[::-1], reader.frames, 1, 1, 1]
    is_flat = stored.layout.axes == 2 and reader.shape[0] == 1
    wide = layout.pop("version", 1) == 2 or max(sizes) > _LONGEST_NIFTI1_AXIS
    header = (Nifti2Header if wide else Nifti1Header)(endianness="<")
    header["dim"] = [layout.pop("ndim", 4 if reader.frames > 1 else 2 if is_flat else 3), *sizes]
    header.set_data_dtype(RGB24 if result.channels else file_dtype(result.dtype))
    header.set_slope_inter(1, 0)
    if stored.nifti:
        for name, value in layout.items():
            header[name] = value
    else:
        affine, code = stored.affine[:, [2, 1, 0, 3]], _SCANNER if stored.geometry == "full" else 0
        header.set_sform(affine, code)
        # A qform cannot hold shear, and one without it would misplace the slices.
        header.set_qform(affine, 0 if stored.is_sheared else code)
        header.set_xyzt_units("mm")
    if "settings" in (stored.record or {}):
        header["descrip"] = b"Tone-mapped by whe-dask; not HU"
        header["cal_max"] = 1 if result.dtype.kind == "f" else np.iinfo(result.dtype).max
    return header


def head(result: Result) -> bytes:
    header, text = header_of(result), to_text(result.like.record).encode()
    text += bytes(-(len(text) + 8) % 16)
    extension = b"\x01\0\0\0" + struct.pack("<ii", len(text) + 8, COMMENT_CODE) + text
    header["vox_offset"] = header.sizeof_hdr + len(extension)
    return header.binaryblock + extension
