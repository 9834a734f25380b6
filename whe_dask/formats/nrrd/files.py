"""Reading and writing NRRD. pynrrd parses the header; it could read the voxels only whole."""

import os
import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.headers import Voxels, data_files, header_line, itk_affine, itk_geometry, numbers
from whe_dask.formats.raw import file_dtype, write_raw
from whe_dask.formats.record import KEY, apply_record, from_text, to_text
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Volume, spacing_guess
from whe_dask.storage.deflate import Packing

_TYPES = {
    name: code
    for code, names in {
        "i1": "int8,int8_t,signed char",
        "u1": "uint8,uint8_t,uchar,unsigned char",
        "i2": "int16,int16_t,short,short int,signed short,signed short int",
        "u2": "uint16,uint16_t,ushort,unsigned short,unsigned short int",
        "i4": "int32,int32_t,int,signed int",
        "u4": "uint32,uint32_t,uint,unsigned int",
        "i8": "int64,int64_t,longlong,long long,long long int,signed long long,signed long long int",
        "u8": "uint64,uint64_t,ulonglong,unsigned long long,unsigned long long int",
        "f4": "float",
        "f8": "double",
    }.items()
    for name in names.split(",")
}
_PACKINGS: dict[str, Packing | None] = {"raw": None, "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"}
# What turns each anatomical space into LPS. ITK takes all others for LPS, and writes 4-D images so.
_SIGNS = {"ras": (-1, -1), "las": (1, -1), "lps": (1, 1)}


def _header(path: str) -> tuple[dict[str, Any], list[str], int]:
    """The fields, the data files, and where in those the data starts."""
    lines, files = [], None
    with Path(path).open("rb") as file:
        while line := header_line(path, file).strip():
            if found := re.fullmatch(rb"data ?file: (.*)", line):
                files = data_files(path, os.fsdecode(found[1].strip()), file)
            else:
                lines.append(line)
        return nrrd.read_header(lines), files or [path], 0 if files else file.tell()


def nrrd_files(path: str) -> list[str]:
    return list(dict.fromkeys([path, *_header(path)[1]]))


def open_nrrd(path: str) -> Volume:
    header, files, start = _header(path)
    encoding, code = header["encoding"].lower(), _TYPES.get(header["type"].lower())
    if encoding not in _PACKINGS or code is None:
        raise SourceError(f"{path} holds {header['type']} as {encoding}. Save it with numbers, raw or with gzip.")
    if any(kind.lower() not in ("domain", "space", "???", "none") for kind in header.get("kinds", [])[:3][:-1]):
        raise SourceError(f"{path} has several values in each voxel. Save it with one, or with the list axis last.")
    with Path(files[0]).open("rb") as file:
        file.seek(start)
        for _ in range(header.get("line skip", header.get("lineskip", 0))):
            if not header_line(files[0], file):
                break
        start = file.tell()
    stored = np.dtype(("<" if code[1] == "1" else {"little": "<", "big": ">"}[header["endian"].lower()]) + code)
    sizes, skip = header["sizes"].tolist(), header.get("byte skip", header.get("byteskip", 0))
    reader = Voxels(files, sizes, stored, _PACKINGS[encoding], start, skip).reader(path)
    affine, geometry, notes = _geometry(path, header, len(sizes))
    volume = Volume(reader, affine, path, "nrrd", geometry, notes=notes, files=tuple(nrrd_files(path)))
    return apply_record(volume, from_text(header.get(KEY)))


def _geometry(path: str, header: dict[str, Any], axes: int) -> tuple[np.ndarray, Any, tuple[str, ...]]:
    directed = "space directions" in header
    units = [millimetres(unit or "mm") for unit in header.get("space units" if directed else "units", [])[:3]]
    scale = np.array([unit or 1.0 for unit in (*units, 1, 1, 1)[:3]])
    notes: tuple[str, ...] = (spacing_guess("The header has no unit of length", "the millimetre"),) * (None in units)
    if not directed:
        spacings = np.abs(header.get("spacings", np.full(axes, np.nan)))[:3]
        if np.isnan(spacings).any():
            notes = (spacing_guess("The header lacks a spacing", "1 mm"),)
        steps = np.diag(np.nan_to_num(spacings * scale[:axes], nan=1))
        return itk_affine(path, steps, np.zeros(len(steps))), "none" if np.isnan(spacings).all() else "spacing", notes
    steps = np.array([row for row in header["space directions"] if row is not None and not np.isnan(row).any()])[:3, :3]
    space = header.get("space", "lps").lower()
    signs = _SIGNS.get("".join(word[0] for word in space.split("-"))[:3] if "-" in space else space[:3])
    scale = (scale * (*(signs or (1, 1)), 1))[: steps.shape[1]]
    origin = np.nan_to_num(header.get("space origin", np.zeros(3)))[: len(scale)]
    return itk_affine(path, steps * scale, origin * scale), "full" if signs else "spacing", notes


def write(result: Result, mapper: Mapper) -> None:
    stored = result.like.as_stored()
    sizes, steps, origin = itk_geometry(stored)
    code = file_dtype(result.dtype).str[1:]
    fields = {"type": next(name for name in _TYPES if _TYPES[name] == code), "dimension": len(sizes)}
    if stored.geometry == "full":
        fields |= {"space": "left-posterior-superior"} if len(sizes) == 3 else {"space dimension": len(sizes)}
        directions = " ".join(f"({numbers(step, ',')})" for step in steps)
        geometry = {"space directions": directions, "space origin": f"({numbers(origin, ',')})"}
    else:
        geometry = {"spacings": numbers(np.linalg.norm(steps, axis=1))}
    fields |= {"sizes": numbers(sizes), **geometry, "kinds": " ".join(["domain"] * len(sizes)), "endian": "little"}
    fields["encoding"] = "gzip" if result.compress else "raw"
    lines = ["NRRD0004", *(f"{name}: {value}" for name, value in fields.items()), f"{KEY}:={to_text(stored.record)}"]
    lines += [f"data file: {result.data_name}"] if result.data_name else [""]
    Path(result.place).write_bytes(os.fsencode("\n".join(lines) + "\n"))
    with Path(result.data_place).open("wb") if result.data_name else Path(result.place).open("ab") as file:
        write_raw(file, stored.reader, "gzip" if result.compress else None, mapper)
