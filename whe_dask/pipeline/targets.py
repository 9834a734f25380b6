"""Which format a target has, and whether it may be written."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError, TargetError, WheError
from whe_dask.formats import places
from whe_dask.formats.volume import Volume

SUFFIXES = {".zarr": "zarr", ".nii": "nii", ".nii.gz": "nii.gz", ".png": "png", ".tif": "tif", ".tiff": "tif"}
FOLDER_FORMATS = ("zarr", "dicom")
_ALIASES = {"nifti": "nii.gz", "tiff": "tif", "dcm": "dicom"}


def format_named(name: str) -> str:
    known = sorted({*SUFFIXES.values(), "dicom"})
    kind = str(name).lower().lstrip(".")
    if _ALIASES.get(kind, kind) not in known:
        raise ArgumentError(f"format is {name!r}, but it must be one of {', '.join(known)}.")
    return _ALIASES.get(kind, kind)


def target_format(target: str, asked: str | None) -> str:
    by_name = next((kind for suffix, kind in SUFFIXES.items() if target.lower().endswith(suffix)), None)
    kind = by_name if asked is None or (asked == "nifti" and by_name == "nii") else format_named(asked)
    if kind is None:
        raise TargetError(f"{target} does not name a format. End it in {', '.join(SUFFIXES)}, or give --format dicom.")
    if by_name not in (None, kind):
        raise TargetError(f"{target} is named like {by_name}, but --format says {kind}. Change one of them.")
    if places.is_url(target) and kind != "zarr":
        raise TargetError(f"{target} is a URL, and only Zarr is written to those. End it in .zarr.")
    return kind


@contextmanager
def looking_at(target: str) -> Iterator[None]:
    """Name `target` in whatever a file system or an object store raises."""
    try:
        yield
    except WheError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise TargetError(f"{target} cannot be written: {cause}. Choose a place that you may write to.") from error


def check_apart(target: str, kind: str, inputs: list[Volume]) -> None:
    """Refuse a target whose writing would change one of the `inputs`."""
    for volume in inputs:
        # A single file may go beside DICOM files; another series among them would spoil the next run.
        folders = [volume.name] if volume.format in ("zarr", "stack") or kind == "dicom" else []
        inside = any(places.contains(folder, target) for folder in folders)
        if inside or (places.exists(target) and any(places.contains(target, file) for file in volume.files)):
            raise TargetError(f"{target} would overwrite or change {volume.name}. Choose a target outside it.")


def check_replaceable(target: str, kind: str, overwrite: bool) -> None:
    if not places.exists(target):
        return
    is_folder = places.is_url(target) or Path(target).is_dir()
    if is_folder != (kind in FOLDER_FORMATS) or not (is_folder or Path(target).is_file()):
        found = "a folder" if is_folder else "a file" if Path(target).is_file() else "no regular file"
        raise TargetError(f"{target} is {found}, which a {kind} result cannot replace. Choose another target.")
    if is_folder and not places.names(target):
        return
    if is_folder and not _is_result(target, kind):
        raise TargetError(
            f"{target} holds other things than a {kind} result of whe, so it is kept. Choose another target."
        )
    if not overwrite:
        raise TargetError(f"{target} exists. Replace it with --overwrite, or choose another target.")


def _is_result(target: str, kind: str) -> bool:
    if kind == "zarr":
        from whe_dask.formats.omezarr_writer import is_result
    else:
        from whe_dask.formats.dicom.writer import is_result
    return is_result(target)


def check_fits(target: str, kind: str, volume: Volume) -> None:
    """Refuse a format that cannot hold the shape of `volume`."""
    reader = volume.reader
    if kind == "png" and reader.frames * reader.shape[0] > 1:
        raise TargetError(f"{target} can hold one slice, but {volume.name} has several. Write .tif, .nii.gz or .zarr.")
    if reader.channels and kind not in ("png", "tif"):
        raise TargetError(f"{target} cannot hold the colours of {volume.name}. Write .png or .tif.")
    if kind == "dicom" and (volume.format != "dicom" or volume.axes != (0, 1, 2)):
        raise TargetError(
            f"{target} would be DICOM, which needs a DICOM source in its own slices. Write .nii.gz or .zarr."
        )


def converted_dtype(kind: str, volume: Volume, lowest: float, highest: float) -> np.dtype[Any]:
    """The source's type, but 16 bits where the values allow and DICOM or PNG is involved."""
    if volume.dtype.kind in "iub" and (kind in ("png", "dicom") or volume.format == "dicom"):
        own = [volume.dtype.name] * (volume.dtype.kind != "b" and volume.dtype.itemsize <= 2)
        for name in (*own, "int16", "uint16"):
            if np.iinfo(name).min <= lowest and highest <= np.iinfo(name).max and (kind != "png" or name[0] == "u"):
                return np.dtype(name)
    return np.dtype(np.uint8) if volume.dtype.kind == "b" else volume.dtype.newbyteorder("=")


def check_dtype_fits(target: str, kind: str, dtype: np.dtype[Any]) -> None:
    allowed = {"png": ("uint8", "uint16"), "dicom": ("uint8", "int8", "uint16", "int16")}.get(kind)
    if allowed and dtype.name not in allowed:
        raise TargetError(
            f"{target} can hold {', '.join(allowed)}, but not {dtype} values. Write .tif, .nii.gz or .zarr."
        )
