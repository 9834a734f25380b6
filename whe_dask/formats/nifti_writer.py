"""Writing NIfTI as a stream: a header, then planes in the order of the file."""

import struct
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from whe_dask.formats.nifti import COMMENT_CODE
from whe_dask.formats.record import to_text
from whe_dask.formats.volume import Volume

# Applies a function to items, perhaps on several threads, and yields the results in order.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_LONGEST_NIFTI1_AXIS = 32767
_SCANNER = 1
# No name and no time, so that equal content gives equal files.
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\xff"
_LAST_DEFLATE_BLOCK = b"\x03\x00"


def write_nifti(volume: Volume, path: str, compress: bool, mapper: Mapper) -> None:
    """Write `volume` in its stored order, a grain of its reader at a time."""
    stored = volume.as_stored()
    reader, head = stored.reader, _head(stored)

    def encode(request: Any) -> tuple[np.ndarray, list[bytes]]:
        planes = np.ascontiguousarray(reader.read(*request), file_dtype(reader.dtype))
        return planes, [_deflate(plane) for plane in planes] if compress else []

    with Path(path).open("wb") as file:
        file.write(_GZIP_HEADER + _deflate(head) if compress else head)
        checksum, size = isal_zlib.crc32(head), len(head)
        for planes, pieces in mapper(encode, reader.boxes((reader.grain[0], *reader.shape[1:]))):
            file.writelines(pieces or [planes.data])
            if compress:
                checksum, size = isal_zlib.crc32(planes.data, checksum), size + planes.nbytes
        if compress:
            file.write(_LAST_DEFLATE_BLOCK + struct.pack("<II", checksum, size % 2**32))


def file_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """NIfTI has neither booleans nor half floats."""
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name)).newbyteorder("<")


def _deflate(content: Any) -> bytes:
    """A piece of a deflate stream that stands alone. Pieces in a row make one ordinary gzip member."""
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15)
    return compressor.compress(content) + compressor.flush(isal_zlib.Z_FULL_FLUSH)


def _head(stored: Volume) -> bytes:
    reader, layout = stored.reader, dict(stored.nifti or {})
    sizes = [*reader.shape[::-1], reader.frames, 1, 1, 1]
    wide = layout.pop("version", 1) == 2 or max(sizes) > _LONGEST_NIFTI1_AXIS
    header = (Nifti2Header if wide else Nifti1Header)(endianness="<")
    header["dim"] = [layout.pop("ndim", 4 if reader.frames > 1 else 3), *sizes]
    header.set_data_dtype(file_dtype(reader.dtype))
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
        header["cal_max"] = 1 if reader.dtype.kind == "f" else np.iinfo(reader.dtype).max
    text = to_text(stored.record).encode()
    text += bytes(-(len(text) + 8) % 16)
    extension = b"\x01\0\0\0" + struct.pack("<ii", len(text) + 8, COMMENT_CODE) + text
    header["vox_offset"] = header.sizeof_hdr + len(extension)
    return header.binaryblock + extension
