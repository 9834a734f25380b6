"""Reading and writing MetaImage. Its header is lines of `Name = value`, of which ElementDataFile is the last."""

import codecs
import os
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.headers import Voxels, data_files, header_line, itk_affine, itk_geometry, numbers
from whe_dask.formats.raw import file_dtype, packing_of, write_raw
from whe_dask.formats.record import KEY, apply_record, from_text, to_text
from whe_dask.formats.volume import Volume
from whe_dask.storage.deflate import Packing

_TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4", "MET_UINT": "u4"},
    **{"MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8"},
    **{"MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}
# The compressed size is known only at the end, and is written over these many zeros.
_DIGITS = 15


def _header(path: str) -> tuple[dict[str, str], list[str], int]:
    """The fields, the data files, and where in those the data starts."""
    fields: dict[str, str] = {}
    with Path(path).open("rb") as file:
        while line := header_line(path, file):
            name, equals, value = map(str.strip, os.fsdecode(line.removeprefix(codecs.BOM_UTF8)).partition("="))
            if name == "ElementDataFile":
                local = value.upper() == "LOCAL"
                return (fields, [path], file.tell()) if local else (fields, data_files(path, value, file), 0)
            if name and not (equals and name.isprintable()) and not name.startswith(("#", "//")):
                break
            fields[name] = value
    raise SourceError(f"{path} has no whole MetaImage header. Check that it is what its name says.")


def metaimage_files(path: str) -> list[str]:
    return list(dict.fromkeys([path, *_header(path)[1]]))


def open_metaimage(path: str) -> Volume:
    fields, files, start = _header(path)

    def first(*names: str) -> str:
        return next((fields[name] for name in names if name in fields), "")

    def is_set(*names: str) -> bool:
        return first(*names)[:1] in ("T", "t", "1")

    sizes, code = [int(size) for size in fields["DimSize"].split()], _TYPES.get(fields["ElementType"])
    if (
        code is None
        or int(first("ElementNumberOfChannels") or 1) != 1
        or not (is_set("BinaryData") or not first("BinaryData"))
    ):
        raise SourceError(f"{path} does not hold one binary number in each voxel. Save it as a plain grey image.")
    stored = np.dtype((">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<") + code)
    skip = int(first("HeaderSize") or 0)
    if skip > 0:
        start, skip = skip, 0
    packing: Packing | None = (packing_of(files[0], start) or "zlib") if is_set("CompressedData") else None
    reader = Voxels(files, sizes, stored, packing, start, skip).reader(path)
    spacing, matrix, origin = (
        np.array(first(*names).split(), float)
        for names in (
            ("ElementSpacing", "ElementSize"),
            ("TransformMatrix", "Rotation", "Orientation"),
            ("Offset", "Position", "Origin"),
        )
    )
    directions = matrix.reshape(len(sizes), -1) if len(matrix) else np.eye(len(sizes))
    steps = directions * (spacing[:, None] if len(spacing) else 1)
    affine = itk_affine(path, steps, origin if len(origin) else np.zeros(len(sizes)))
    volume = Volume(reader, affine, path, "metaimage", files=tuple(metaimage_files(path)))
    volume = volume.replace(geometry="none" if not len(spacing) else "full" if len(matrix) else "spacing")
    return apply_record(volume, from_text(fields.get(KEY)))


def write(result: Result, mapper: Mapper) -> None:
    stored = result.like.as_stored()
    sizes, steps, origin = itk_geometry(stored)
    spacing, code = np.linalg.norm(steps, axis=1), file_dtype(result.dtype).str[1:]
    fields = {"ObjectType": "Image", "NDims": len(sizes), "BinaryData": True, "BinaryDataByteOrderMSB": False}
    fields |= {"CompressedData": result.compress} | ({"CompressedDataSize": "0" * _DIGITS} if result.compress else {})
    if stored.geometry == "full":
        fields |= {"TransformMatrix": numbers(steps / spacing[:, None]), "Offset": numbers(origin)}
    fields |= {"ElementSpacing": numbers(spacing), KEY: to_text(stored.record), "DimSize": numbers(sizes)}
    fields["ElementType"] = next(name for name in _TYPES if _TYPES[name] == code)
    fields["ElementDataFile"] = result.data_name or "LOCAL"
    head = os.fsencode("".join(f"{name} = {value}\n" for name, value in fields.items()))
    Path(result.place).write_bytes(head)
    with Path(result.data_place).open("wb") if result.data_name else Path(result.place).open("ab") as file:
        start = file.tell()
        write_raw(file, stored.reader, "zlib" if result.compress else None, mapper)
        size = file.tell() - start
    if result.compress:
        with Path(result.place).open("r+b") as file:
            file.write(head.replace(b"0" * _DIGITS, str(size).zfill(_DIGITS).encode(), 1))
