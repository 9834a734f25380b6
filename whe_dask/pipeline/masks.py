"""Opening a mask, and placing it on the scan's grid."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.placing import labels_on_grid_of
from whe_dask.formats.reader import ArrayReader, Reader
from whe_dask.formats.resampling import as_labels, untilted
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import FOUND_MASKS, Mask, is_inside
from whe_dask.storage import places


def parse_mask(mask: Any) -> Mask[Any]:
    """From what a user gave. Given voxels are still a path, an array or a volume."""
    if mask is None:
        return Mask()
    return Mask(mask.lower()) if isinstance(mask, str) and mask.lower() in FOUND_MASKS else Mask.given(mask)


def open_on_grid(source: str, choice: Choice, mask: Mask[Any]) -> tuple[Volume, Mask[Volume]]:
    """A scan and its mask, which is placed on the grid of the scan's file and follows it to that of `choice`."""
    scan = open_source(source, replace(choice, untilt=False))
    try:
        opened = open_mask(mask, scan, choice)
    except BaseException:
        if scan.staging:
            scan.staging.close()
        raise
    if not choice.untilt:
        return scan, opened

    def follow(volume: Volume) -> Volume:
        return as_labels(untilted(volume)).replace(notes=volume.notes)

    return untilted(scan), opened.through(follow)


def open_mask(mask: Mask[Any], scan: Volume, choice: Choice) -> Mask[Volume]:
    """With the axes of `scan`."""
    return mask.through(lambda voxels: placed_on(voxels, scan, choice))


def placed_on(voxels: Any, scan: Volume, choice: Choice) -> Volume:
    """A file, a volume or an array of labels, on the grid of `scan`, which was opened by `choice`."""
    if isinstance(voxels, list | tuple) or (hasattr(voxels, "shape") and not isinstance(voxels, Volume)):
        array: Any = voxels if hasattr(voxels, "shape") else np.asarray(voxels)
        shape = scan.reader.shape
        check_mask_array(array, shape[1:] if shape[0] == 1 and array.ndim == 2 else shape)
        return Volume(ArrayReader(array if array.ndim == 3 else np.asarray(array)[None]), scan.affine, "mask", "array")
    if not isinstance(voxels, Volume):
        place = places.absolute(voxels)
        if not places.is_url(place) and not places.exists(place):
            raise SourceError(f"The mask {place} does not exist. Give a file, fov or body.")
        voxels = open_source(place)
    return labels_on_grid_of(voxels, scan, choice)


def check_mask_array(array: Any, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != shape or array.dtype.kind not in "buif":
        raise ArgumentError(
            f"The mask is {array.dtype} of shape {array.shape}, but it must be numbers of shape {shape}."
        )


def mask_digest(reader: Reader) -> str:
    """A text that changes when the mask does."""
    digest = hashlib.sha256()
    for values in reader.stream(reader.boxes(reader.box_shape(1 << 20))):
        digest.update(np.packbits(is_inside(values)).tobytes())
    return digest.hexdigest()
