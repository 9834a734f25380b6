"""Reading NIfTI-1 and -2."""

import math
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from whe_dask.errors import SourceError, corrupt, damaged, reading
from whe_dask.formats.raw import RawReader, Rgb, RgbPlanes, packing_of
from whe_dask.formats.reader import Reader, check_dtype
from whe_dask.formats.record import apply_record, from_text
from whe_dask.formats.volume import Layout, Volume, spacing_guess, usable_affine
from whe_dask.storage.deflate import unpacked
from whe_dask.storage.staging import is_present

COMMENT_CODE = 6
RGB24 = 128

# Only numbers are carried over into results: text fields and extensions often name the patient.
_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "dim_info", "toffset", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)
_MILLIMETRES = {1: 1000.0, 3: 0.001}
_COLOUR_INTENTS = (2003, 2004)
_LONGEST_RECORD = 1 << 16


def open_nifti(path: str) -> Volume:
    """Open a single file or either of .hdr and .img, with the axes as stored: k, j, i."""
    header_path, data_path = _header_and_image(path)
    with reading(header_path):
        with unpacked(header_path, packing_of(header_path)) as file:
            header = read_header(header_path, file)
            record = _record(file, header)
        reader = _reader(data_path, header, single=header_path == data_path)
        volume = placed(reader, header, header_path)
        return apply_record(volume.replace(name=path, files=(header_path, data_path)), record)


def placed(reader: Reader, header: Any, name: str) -> Volume:
    """The voxels of `reader`, with the geometry of `header`."""
    affine, geometry = _affine(name, header)
    fields = {field: np.nan_to_num(header[field]).tolist() for field in _GEOMETRY_FIELDS}
    # An axis of colours is none of a result's.
    ndim = min(int(header["dim"][0]), 3 + (reader.frames > 1) if isinstance(reader, RgbPlanes) else 7)
    layout = {"version": 2 if isinstance(header, Nifti2Header) else 1, "ndim": ndim, **fields}
    volume = Volume(reader, affine, name, "nifti", geometry, nifti=layout)
    if header["dim"][0] == 2:
        volume = volume.replace(layout=Layout(2, 2))
    if geometry != "full":
        volume = volume.noting("The header has no orientation, so left and right are unknown.")
    if header["sform_code"] <= 0 and not (np.abs(header["pixdim"][1:4]) > 0)[header["dim"][1:4] > 1].all():
        volume = volume.noting(spacing_guess("The header lacks a spacing", "1 mm"))
    return volume


def by_qform(volume: Volume) -> Volume | None:
    """`volume`, none of whose axes is flipped, where its qform puts it. None unless it has both that and an sform."""
    if not volume.nifti or min(volume.nifti["qform_code"], volume.nifti["sform_code"]) <= 0:
        return None
    header = Nifti2Header()
    for field in _GEOMETRY_FIELDS:
        header[field] = volume.nifti[field]
    header["sform_code"] = 0
    try:
        affine, _ = _affine(volume.name, header)
    except (SourceError, ValueError):  # No program would have used it either.
        return None
    return volume.replace(affine=affine[:, [*volume.axes, 3]])


def nifti_files(path: str) -> list[str]:
    return list(dict.fromkeys(_header_and_image(path)))


def _header_and_image(path: str) -> tuple[str, str]:
    here = Path(path)
    stem, _, own = here.name.lower().removesuffix(".gz").rpartition(".")
    if own not in ("hdr", "img"):
        return path, path
    other = "img" if own == "hdr" else "hdr"
    for ending in (other, other.upper(), f"{other}.gz", f"{other}.gz".upper()):
        partner = here.with_name(f"{here.name[: len(stem)]}.{ending}")
        if is_present(partner):
            return (path, str(partner)) if own == "hdr" else (str(partner), path)
    raise SourceError(f"{path} lacks its .{other} file. Put both in one folder.")


def read_header(path: str, file: IO[bytes]) -> Any:
    start = file.read(4)
    for version in (Nifti1Header, Nifti2Header):
        for order in "<>":
            if start == struct.pack(f"{order}i", version.sizeof_hdr):
                block = start + file.read(version.sizeof_hdr - 4)
                if len(block) < version.sizeof_hdr:
                    raise corrupt(path, "it ends within its header")
                header = version(block, order, check=False)
                if header["magic"] not in (version.single_magic, version.pair_magic):
                    raise SourceError(f"{path} lacks the NIfTI mark: it is damaged, or old Analyze. Save it as NIfTI.")
                return header
    raise SourceError(f"{path} does not start with a NIfTI header. Check that it is what its name says.")


def _record(file: IO[bytes], header: Any) -> Any:
    """Ours is the first extension."""
    head = file.read(12)
    if len(head) < 12 or head[0] == 0:
        return None
    size, code = struct.unpack(f"{header.endianness}ii", head[4:])
    return from_text(file.read(size - 8)) if code == COMMENT_CODE and 8 < size < _LONGEST_RECORD else None


def _reader(path: str, header: Any, single: bool) -> Reader:
    ndim, *sizes = (int(n) for n in header["dim"])
    if not 1 <= ndim <= 7 or min(sizes[:ndim]) < 1:
        raise damaged(path, f"its header gives {ndim} axes of sizes {sizes[: max(ndim, 0)]}")
    sizes = sizes[:ndim] + [1] * (5 - ndim)
    try:
        stored = header.get_data_dtype()
    except KeyError:
        raise damaged(path, f"its header has the unknown data type {header['datatype']}") from None
    side_by_side, planes = len(stored.names or ()), _colour_planes(sizes, stored, int(header["intent_code"]))
    if math.prod(sizes[5 if planes else 4 :]) > 1:
        raise SourceError(f"{path} has {ndim} axes, as vector fields do. Save it as a 3-D or 4-D scan.")
    if not side_by_side:
        check_dtype(path, stored)
    if header["bitpix"] not in (0, 8 * stored.itemsize):
        raise damaged(path, f"its header says {stored.name}, but {header['bitpix']} bits a voxel")
    slope, intercept = header.get_slope_inter()
    offset = int(header["vox_offset"])
    if single and offset < header.single_vox_offset:
        if offset:
            raise damaged(path, "its voxels would start within its header")
        offset = header.single_vox_offset
    # The first voxel of an .img may look like the mark of gzip.
    is_plain = not single and Path(path).stat().st_size >= offset + math.prod(sizes) * stored.itemsize
    packing = None if is_plain and not path.lower().endswith(".gz") else packing_of(path)
    if side_by_side:  # The standard ignores the scaling of colours.
        shape = (sizes[2], sizes[1], side_by_side * sizes[0])
        return Rgb(RawReader(path, offset, np.dtype("u1"), sizes[3], shape, packing=packing), side_by_side)
    frames, scaling = sizes[3] * sizes[4], (slope or 1, intercept or 0)
    reader = RawReader(path, offset, stored, frames, tuple(sizes[2::-1]), scaling, packing)
    return RgbPlanes(reader, planes) if planes else reader


def _colour_planes(sizes: list[int], stored: np.dtype[Any], intent: int) -> int:
    """3 or 4 if the last axis has the colours, and else 0. ITK stores them as a vector of bytes, on the fifth axis."""
    count = sizes[4] if sizes[4] > 1 else sizes[3]
    is_colour = intent in _COLOUR_INTENTS or (sizes[4] > 1 and stored == np.uint8)
    return count if is_colour and count in (3, 4) and not stored.names else 0


def _affine(path: str, header: Any) -> tuple[np.ndarray, Any]:
    header = header.copy()
    steps = np.abs(header["pixdim"][1:4])
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *np.where(steps > 0, steps, 1)]
    if header["sform_code"] > 0:
        affine = header.get_sform()
        if header["dim"][3] <= 1 and not affine[:3, 2].any():  # A single slice need not say how thick it is.
            normal = np.cross(affine[:3, 0], affine[:3, 1])
            affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    elif header["qform_code"] > 0:
        affine = header.get_qform()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    if not usable_affine(affine):
        raise damaged(path, "its affine does not describe a grid in space")
    return affine[:, [2, 1, 0, 3]], "full" if header["sform_code"] > 0 or header["qform_code"] > 0 else "spacing"
