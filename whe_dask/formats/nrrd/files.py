"""Reading and writing NRRD."""

import os
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.headers import data_file_field, header_lines, itk_affine, itk_geometry, numbers
from whe_dask.formats.nrrd.header import Header
from whe_dask.formats.raw import RgbPlanes, file_dtype, write_raw
from whe_dask.formats.record import KEY, apply_record, from_text, to_text
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Layout, Volume, spacing_guess
from whe_dask.formats.voxels import Encoding, Voxels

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
_ENCODINGS: dict[str, Encoding] = {
    **{"raw": "raw", "gz": "zlib", "gzip": "zlib", "bz2": "bzip2", "bzip2": "bzip2"},
    **{"ascii": "text", "text": "text", "txt": "text", "hex": "hex"},
}
# What turns each anatomical space into LPS. ITK takes all others for LPS, and writes 4-D images so.
_SIGNS = {"ras": (-1, -1), "las": (1, -1), "lps": (1, 1)}
_IN_SPACE, _FRAMES = ("domain", "space", "???", "none"), ("list", "time")
_COLOUR_KINDS = ("rgb-color", "rgba-color", "3-color", "4-color")


def nrrd_files(path: str) -> list[str]:
    return list(dict.fromkeys([path, *Header.read(path).files]))


def open_nrrd(path: str) -> Volume:
    header = Header.read(path)
    encoding, code = _ENCODINGS.get(header.text("encoding")), _TYPES.get(" ".join(header.text("type").split()))
    if encoding is None or code is None:
        found = f"{header.text('type')[:40]} as {header.text('encoding')[:40]}"
        raise SourceError(f"{path} holds {found}, which whe does not read. Save it with numbers, raw or with gzip.")
    endian = "little" if code[1] == "1" or encoding == "text" else header.text("endian")
    if endian not in ("little", "big"):
        raise SourceError(f"{path} has {endian[:40]!r} as its endian, which must be little or big. Correct that.")
    colours, planes = _colours(header, code, 0), _colours(header, code, -1)
    header = header.without_axis(0) if colours else header.without_axis(-1) if planes else header
    (count,) = header.numbers("dimension", 1, kind=int)
    if not 2 <= count <= 4:
        raise SourceError(f"{path} has {count} axes. Save it as a 2-D, 3-D or 4-D scan.")
    sizes, (in_space, is_list) = header.numbers("sizes", count, kind=int), _axes_in_space(header, count)
    (lines,), (skip,) = (header.numbers(name, 1, "0", int) for name in ("line skip", "byte skip"))
    if (colours or planes) and 0 not in in_space:
        raise SourceError(f"{path} has several colours in each voxel. Save it with its list axis last.")
    frames = next((size for axis, size in enumerate(sizes) if axis not in in_space), 1) * (planes or 1)
    starts = [_after_lines(file, header.start, lines) for file in header.files]
    stored, own = np.dtype(("<" if endian == "little" else ">") + code), [sizes[axis] for axis in in_space]
    reader, notes = Voxels(header.files, starts, own, stored, encoding, skip, frames, 0 not in in_space, colours).open(
        path
    )
    reader = RgbPlanes(reader, planes) if planes else reader
    volume = Volume(reader, np.eye(4), path, "nrrd", notes=notes, files=tuple(dict.fromkeys([path, *header.files])))
    placed = _by_directions if any(each is not None for each in header.vectors("space directions")) else _by_spacings
    return apply_record(placed(volume, header, count, in_space, is_list), from_text(header.pairs.get(KEY)))


def _colours(header: Header, code: str, axis: int) -> int:
    """3 or 4 if the first or the last `axis` has the colours, and else 0."""
    kind, size = ((header.text(name, "").split() or [""])[axis] for name in ("kinds", "sizes"))
    # ITK writes a colour picture as vectors of bytes, unless it was told what it is.
    is_colour = kind in _COLOUR_KINDS or (kind == "vector" and code == "u1")
    return int(size) if is_colour and size in ("3", "4") else 0


def _axes_in_space(header: Header, count: int) -> tuple[list[int], bool]:
    """The others hold frames. With whether ITK takes those for a list of components, and not for a fourth axis."""
    kinds = (header.text("kinds", "").split() + ["none"] * count)[:count]
    directions = header.vectors("space directions")
    undirected = [axis for axis, each in enumerate(directions[:count]) if each is None]
    apart = [axis for axis, kind in enumerate(kinds) if kind not in _IN_SPACE] or undirected * (len(undirected) < count)
    if not apart or (apart == [count - 1] and kinds[-1] == "time" and not undirected):
        return list(range(min(3, count))), False
    if len(apart) > 1 or count < 3 or (apart != [count - 1] and (apart != [0] or kinds[0] not in _IN_SPACE + _FRAMES)):
        raise SourceError(
            f"{header.path} has several values in each voxel. Save it with one, or with a list axis first or last."
        )
    return [axis for axis in range(count) if axis not in apart], True


def _after_lines(file: str, start: int, count: int) -> int:
    if count <= 0:
        return start
    with Path(file).open("rb") as stream:
        stream.seek(start)
        return start + sum(map(len, islice(header_lines(file, stream), min(count, 1 << 30))))


def _scaled(volume: Volume, names: list[str], count: int) -> tuple[Volume, np.ndarray, tuple[tuple[str, float], ...]]:
    """The millimetres in the unit of each of `count` axes; and the units with those, unless they are all 1."""
    names = (names + [""] * count)[:count]
    sizes = [millimetres(name or "mm") for name in names[:3]]
    if None in sizes:
        volume = volume.noting(spacing_guess("The header has no unit of length", "the millimetre"))
    scale = np.array([size or 1.0 for size in (*sizes, 1.0)][:count])
    # Only names of lengths are kept, as any other text of a header may name the patient.
    names = [name if size else "" for name, size in zip(names, (*sizes, None), strict=False)]
    return volume, scale, tuple(zip(names, scale.tolist(), strict=True)) if (scale != 1).any() else ()


def _by_directions(volume: Volume, header: Header, count: int, in_space: list[int], is_list: bool) -> Volume:
    vectors = [each for each in header.vectors("space directions") if each is not None]
    (origin, *_), space = header.vectors("space origin") or [None], len(vectors[0])
    origin = np.zeros(space) if origin is None else np.nan_to_num(origin)
    if (
        len(vectors) < len(in_space)
        or not len(in_space) <= space <= 4
        or {len(each) for each in (*vectors, origin)} != {space}
    ):
        raise damaged(header.path, "its space directions and origin do not have one number for each axis of space")
    name = header.text("space", "lps")
    signs = _SIGNS.get("".join(word[:1] for word in name.split("-"))[:3] if "-" in name else name[:3])
    if signs is None:
        volume = volume.noting(f"The space {name[:40]!r} does not say where left is; took it for LPS, as ITK does.")
    volume, scale, units = _scaled(volume, header.quoted("space units"), space)
    scale *= (*(signs or (1, 1)), 1, 1)[:space]
    steps = np.array(vectors[:4]) * scale
    fourth = (float(steps[3, 3]), float(origin[3])) if steps.shape == (4, 4) else (1.0, 0.0)
    affine = itk_affine(header.path, steps[: len(in_space)], origin * scale)
    return volume.replace(affine=affine, geometry="full", layout=Layout(len(in_space), space, units, is_list, fourth))


def _by_spacings(volume: Volume, header: Header, count: int, in_space: list[int], is_list: bool) -> Volume:
    """An axis's minimum is the edge of its first voxel, unless that is a node."""
    spacings, lowest = (np.array(header.numbers(name, count, "nan")) for name in ("spacings", "axis mins"))
    units, centres = header.quoted("units") + [""] * count, header.text("centers", "").split() + [""] * count
    is_stated = ~np.isnan(spacings[in_space])
    volume, scale, kept = _scaled(volume, [units[axis] for axis in in_space], len(in_space))
    if not is_stated.all():
        volume = volume.noting(spacing_guess("The header lacks a spacing", "1 mm"))
    origin = lowest + spacings * [0 if each == "node" else 0.5 for each in centres[:count]]
    is_placed = np.isfinite(origin[in_space]).all()
    origin, spacings = np.nan_to_num(origin) * is_placed, np.nan_to_num(spacings, nan=1)
    affine = itk_affine(header.path, np.diag(spacings[in_space] * scale), origin[in_space] * scale)
    fourth = (float(spacings[3]), float(origin[3])) if count == 4 and not is_list else (1.0, 0.0)
    geometry = "full" if is_placed or (spacings[in_space] < 0).any() else "spacing" if is_stated.any() else "none"
    layout = Layout(len(in_space), len(in_space), kept, is_list, fourth)
    return volume.replace(affine=affine, geometry=geometry, layout=layout)


def write(result: Result, mapper: Mapper) -> None:
    stored = result.like.as_stored()
    layout, frames = stored.layout, stored.reader.frames
    # ITK reads only one axis that is not in space, so beside colours, frames are a fourth one of space.
    is_list = layout.is_list and not result.channels
    sizes, steps, origin = itk_geometry(stored, frames_are_axis=not is_list)
    names, scale = zip(*(*layout.units, *[("", 1.0)] * 4)[: len(origin)], strict=True)
    steps, origin, code = steps / scale, origin / scale, file_dtype(result.dtype).str[1:]
    listed = [frames] if is_list and frames > 1 else []

    def by_axis(in_space: Iterable[str], other: str) -> str:
        return " ".join([*(other for _ in result.channels), *in_space, *(other for _ in listed)])

    every_size = [*result.channels, *sizes, *listed]
    fields = {"type": next(name for name in _TYPES if _TYPES[name] == code), "dimension": len(every_size)}
    units = [f'"{name}"' for name in names]
    if stored.geometry == "full":
        fields |= {"space": "left-posterior-superior"} if len(origin) == 3 else {"space dimension": len(origin)}
        directions = by_axis((f"({numbers(step, ',')})" for step in steps), "none")
        geometry = {"space directions": directions, "space origin": f"({numbers(origin, ',')})"}
        geometry |= {"space units": " ".join(units)} if layout.units else {}
    else:
        geometry = {"spacings": by_axis(map(numbers, np.linalg.norm(steps, axis=1)), "nan")}
        geometry |= {"units": by_axis(units[: len(sizes)], '""')} if layout.units else {}
    kinds = by_axis(["domain"] * len(sizes), "RGB-color" if result.channels else "list")
    fields |= {"sizes": numbers(every_size), **geometry, "kinds": kinds, "endian": "little"}
    fields["encoding"] = "gzip" if result.compress else "raw"
    lines = ["NRRD0004", *(f"{name}: {value}" for name, value in fields.items()), f"{KEY}:={to_text(stored.record)}"]
    lines += [f"data file: {data_file_field(result.data_name)}"] if result.data_name else [""]
    Path(result.place).write_bytes(os.fsencode("\n".join(lines) + "\n"))
    with Path(result.data_place).open("wb") if result.data_name else Path(result.place).open("ab") as file:
        write_raw(file, stored.reader, "gzip" if result.compress else None, mapper)
