"""Reading and writing MetaImage. Its header is lines of `Name = value`, of which ElementDataFile is the last."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.headers import (
    data_file_field,
    data_files,
    header_lines,
    itk_affine,
    itk_geometry,
    numbers,
    parsed,
)
from whe_dask.formats.raw import file_dtype, write_raw
from whe_dask.formats.record import KEY, apply_record, from_text, to_text
from whe_dask.formats.volume import Layout, Volume, spacing_guess
from whe_dask.formats.voxels import Encoding, Voxels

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
        lines = header_lines(path, file)
        for line in lines:
            text = os.fsdecode(line.removeprefix(codecs.BOM_UTF8))
            name, equals, value = (part.strip() for part in (*re.split("([=:])", text, maxsplit=1), "", "")[:3])
            if name == "ElementDataFile":
                local = value.upper() == "LOCAL"
                return (fields, [path], file.tell()) if local else (fields, data_files(path, value, lines), 0)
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

    def listed(names: tuple[str, ...], count: int, kind: type = float) -> np.ndarray | None:
        return np.array(parsed(path, names[0], first(*names).split(), count, kind)) if first(*names) else None

    code = _TYPES.get(first("ElementType"))
    colours = {"3": 3, "4": 4}.get(first("ElementNumberOfChannels"), 0) if code == "u1" else 0
    if code is None or not (colours or first("ElementNumberOfChannels") in ("", "1")):
        raise SourceError(
            f"{path} does not hold one number in each voxel. Save it as a plain grey image, or 8-bit RGB."
        )
    (count,) = parsed(path, "NDims", (first("NDims") or str(len(first("DimSize").split()))).split(), 1, int)
    if not 2 <= count <= 4:
        raise SourceError(f"{path} has {count} axes. Save it as a 2-D, 3-D or 4-D scan.")
    sizes = parsed(path, "DimSize", first("DimSize").split(), count, int)
    stored = np.dtype((">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<") + code)
    (skip,) = parsed(path, "HeaderSize", (first("HeaderSize") or "0").split(), 1, int)
    is_text = first("BinaryData") and not is_set("BinaryData")
    encoding: Encoding = "text" if is_text else "zlib" if is_set("CompressedData") else "raw"
    starts, frames = [skip if skip > 0 else start] * len(files), (*sizes, 1, 1)[3]
    voxels = Voxels(files, starts, sizes[:3], stored, encoding, -1 if skip == -1 else 0, frames, colours=colours)
    reader, notes = voxels.open(path)
    spacing, origin = listed(("ElementSpacing", "ElementSize"), count), listed(("Origin", "Offset", "Position"), count)
    matrix = listed(("TransformMatrix", "Rotation", "Orientation"), count * count)
    is_placed = matrix is not None or origin is not None or (spacing is not None and (spacing < 0).any())
    steps = np.eye(count) if matrix is None else matrix.reshape(count, count)
    steps, origin = steps * (1 if spacing is None else spacing[:, None]), np.zeros(count) if origin is None else origin
    volume = Volume(reader, itk_affine(path, steps, origin), path, "metaimage", notes=notes)
    if spacing is None and is_placed:
        volume = volume.noting(spacing_guess("The header lacks a spacing", "1 mm"))
    fourth = (float(steps[3, 3]), float(origin[3])) if count == 4 else (1.0, 0.0)
    volume = volume.replace(
        geometry="full" if is_placed else "none" if spacing is None else "spacing",
        files=tuple(dict.fromkeys([path, *files])),
        layout=Layout(min(3, count), min(3, count), fourth=fourth),
    )
    return apply_record(volume, from_text(fields.get(KEY)))


def write(result: Result, mapper: Mapper) -> None:
    stored = result.like.as_stored()
    sizes, steps, origin = itk_geometry(stored)
    if len(origin) > len(sizes):  # MetaImage cannot put a flat image in a space of three dimensions.
        sizes, steps, origin = itk_geometry(stored.replace(layout=Layout()))
    spacing, code = np.linalg.norm(steps, axis=1), file_dtype(result.dtype).str[1:]
    fields = {"ObjectType": "Image", "NDims": len(sizes), "BinaryData": True, "BinaryDataByteOrderMSB": False}
    fields |= {"CompressedData": result.compress} | ({"CompressedDataSize": "0" * _DIGITS} if result.compress else {})
    if stored.geometry == "full":
        fields |= {"TransformMatrix": numbers(steps / spacing[:, None]), "Offset": numbers(origin)}
    fields |= {"ElementSpacing": numbers(spacing), KEY: to_text(stored.record), "DimSize": numbers(sizes)}
    fields |= {"ElementNumberOfChannels": 3} if result.channels else {}
    fields["ElementType"] = next(name for name in _TYPES if _TYPES[name] == code)
    fields["ElementDataFile"] = data_file_field(result.data_name) if result.data_name else "LOCAL"
    head = os.fsencode("".join(f"{name} = {value}\n" for name, value in fields.items()))
    Path(result.place).write_bytes(head)
    with Path(result.data_place).open("wb") if result.data_name else Path(result.place).open("ab") as file:
        start = file.tell()
        write_raw(file, stored.reader, "zlib" if result.compress else None, mapper)
        size = file.tell() - start
    if result.compress:
        with Path(result.place).open("r+b") as file:
            file.write(head.replace(b"0" * _DIGITS, str(size).zfill(_DIGITS).encode(), 1))
