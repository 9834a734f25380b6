"""Opening a mask, and making sure that it lies on the scan's grid."""

import hashlib
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.reader import ArrayReader, Reader
from whe_dask.formats.resampling import as_labels, untilted
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import FOUND_MASKS, Mask, is_inside
from whe_dask.storage import places

_SAME_PLACE_IN_VOXELS = 0.05


def parse_mask(mask: Any) -> Mask[Any]:
    """From what a user gave. Given voxels are still a path, an array or a volume."""
    if mask is None:
        return Mask()
    return Mask(mask.lower()) if isinstance(mask, str) and mask.lower() in FOUND_MASKS else Mask.given(mask)


def open_on_grid(source: str, choice: Choice, mask: Mask[Any]) -> tuple[Volume, Mask[Volume]]:
    """A scan and its mask, which is given on the grid of the scan's file and follows it to that of `choice`."""
    scan = open_source(source, replace(choice, untilt=False))
    opened = open_mask(mask, scan, choice)
    if not choice.untilt:
        return scan, opened
    return untilted(scan), opened.through(lambda volume: as_labels(untilted(volume.replace(affine=scan.affine))))


def open_mask(mask: Mask[Any], scan: Volume, choice: Choice) -> Mask[Volume]:
    """With the axes of `scan`."""
    return mask.through(lambda voxels: _as_volume(voxels, scan, choice))


def placed_on(labels: Any, scan: Volume) -> Volume:
    """A file, a volume or an array of labels, on the grid of `scan`."""
    return _as_volume(labels, scan, Choice())


def _as_volume(voxels: Any, scan: Volume, choice: Choice) -> Volume:
    if isinstance(voxels, list | tuple) or (hasattr(voxels, "shape") and not isinstance(voxels, Volume)):
        array: Any = voxels if hasattr(voxels, "shape") else np.asarray(voxels)
        shape = scan.reader.shape
        check_mask_array(array, shape[1:] if shape[0] == 1 and array.ndim == 2 else shape)
        return Volume(ArrayReader(array if array.ndim == 3 else np.asarray(array)[None]), scan.affine, "mask", "array")
    if not isinstance(voxels, Volume):
        place = places.absolute(voxels)
        if not places.exists(place):
            raise SourceError(f"The mask {place} does not exist. Give a file, fov or body.")
        voxels = open_source(place)
    return on_grid_of(voxels, scan, respaced=bool(choice.spacing))


def check_mask_array(array: Any, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != shape or array.dtype.kind not in "buif":
        raise ArgumentError(
            f"The mask is {array.dtype} of shape {array.shape}, but it must be numbers of shape {shape}."
        )


def on_grid_of(other: Volume, scan: Volume, respaced: bool = False) -> Volume:
    """`other` with the axes of `scan`, if their voxels lie in the same places as far as both files tell.

    If the scan is `respaced` by the user, the files are known to be wrong about that.
    """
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
    elif respaced:
        pass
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
