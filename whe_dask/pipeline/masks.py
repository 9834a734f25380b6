"""Opening a mask, and making sure that it lies on the scan's grid."""

import hashlib
from itertools import product
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats import places
from whe_dask.formats.opening import open_source
from whe_dask.formats.reader import ArrayReader, Reader
from whe_dask.formats.volume import Volume

NAMED_MASKS = ("fov", "body")

_SAME_PLACE_IN_VOXELS = 0.05


def open_mask(mask: Any, scan: Volume) -> Volume | str | None:
    """A mask's name as it is; an array or a file as a volume with the axes of `scan`."""
    if mask is None or (isinstance(mask, str) and mask in NAMED_MASKS):
        return mask
    if isinstance(mask, list | tuple) or (hasattr(mask, "shape") and not isinstance(mask, Volume)):
        array: Any = mask if hasattr(mask, "shape") else np.asarray(mask)
        shape = scan.reader.shape
        check_mask_array(array, shape[1:] if shape[0] == 1 and array.ndim == 2 else shape)
        return Volume(ArrayReader(array if array.ndim == 3 else np.asarray(array)[None]), scan.affine, "mask", "array")
    if not isinstance(mask, Volume):
        place = places.absolute(mask)
        if not places.exists(place):
            raise SourceError(f"The mask {place} does not exist. Give a file, fov or body.")
        mask = open_source(place)
    return on_grid_of(mask, scan)


def check_mask_array(array: Any, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != shape or array.dtype.kind not in "buif":
        raise ArgumentError(
            f"The mask is {array.dtype} of shape {array.shape}, but it must be numbers of shape {shape}."
        )


def on_grid_of(other: Volume, scan: Volume) -> Volume:
    """`other` with the axes of `scan`, if their voxels lie in the same places as far as both files tell."""
    placed = other.geometry == scan.geometry == "full"
    if placed:
        relative = np.linalg.solve(other.affine, scan.affine)[:3, :3]
        order = tuple(int(axis) for axis in np.abs(relative).argmax(axis=0))
        if sorted(order) == [0, 1, 2]:
            other = other.turned(order, tuple(axis for axis in range(3) if relative[order[axis], axis] < 0))
    elif other.format == scan.format or other.reader.shape != scan.reader.shape:
        other = other.as_stored().turned(scan.axes)
    shape = scan.reader.shape
    problem = None
    if other.reader.shape != shape or other.reader.frames not in (1, scan.reader.frames):
        problem = f"its shape is {other.shape}, not {scan.shape}"
    elif placed:
        corners = np.array([[*corner, 1] for corner in product(*((0, n - 1) for n in shape))]).T
        apart = np.linalg.norm((other.affine - scan.affine) @ corners, axis=0).max()
        if apart > _SAME_PLACE_IN_VOXELS * min(scan.spacing):
            problem = f"its voxels lie up to {apart:.3g} mm from the scan's"
    elif "none" not in (other.geometry, scan.geometry):
        # A format that knows no spacing gives 1 mm.
        known = not any(np.allclose(each.spacing, 1) for each in (other, scan))
        if known and not np.allclose(other.spacing, scan.spacing, rtol=1e-3):
            problem = f"its spacing is {np.round(other.spacing, 4)}, not {np.round(scan.spacing, 4)}"
    if problem:
        raise SourceError(f"{other.name} is not on the grid of {scan.name}: {problem}. Resample it to that grid.")
    return other


def mask_digest(reader: Reader) -> str:
    """A text that changes when the mask does."""
    digest = hashlib.sha256()
    for values in reader.stream(reader.boxes(reader.box_shape(1 << 20))):
        digest.update(np.packbits(is_inside(values)).tobytes())
    return digest.hexdigest()


def is_inside(values: np.ndarray) -> np.ndarray:
    """Any number but 0 is inside a mask."""
    inside = (values > 0) | (values < 0)
    return inside.max(axis=3) if inside.ndim == 4 else inside
