"""One numbered picture for each slice, upright and with square pixels, and an index that leads back to the scan."""

import io
import json
import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from whe_dask.errors import reading
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.reader import Box, check_size
from whe_dask.formats.record import KEY, apply_record
from whe_dask.formats.volume import Volume
from whe_dask.storage import places

INDEX = "slices.json"

_JPEG_QUALITY = 95
_NAME = re.compile(r"(frame\d+_)?slice\d+\.(png|jpg)")


@dataclass(frozen=True)
class _Layout:
    """`order` and `flips` turn the volume so that its slices are upright; they are then stretched to `size`."""

    order: tuple[int, ...]
    flips: tuple[int, ...]
    shape: tuple[int, ...]
    size: tuple[int, int]
    frames: int

    @classmethod
    def of(cls, volume: Volume) -> "_Layout":
        viewing, backwards = volume.viewing_axes
        order = (0, *(axis for axis in viewing if axis))
        # Pictures are numbered as DICOM's axes run: towards the head, the back or the patient's left.
        reversed_axes = {viewing[at] for at in set(backwards) ^ ({0} if viewing[0] == 0 else set())}
        flips = tuple(at for at, axis in enumerate(order) if axis in reversed_axes)
        shape, steps = [volume.reader.shape[axis] for axis in order], [volume.spacing[axis] for axis in order]
        height, width = (round(n * step / min(steps[1:])) for n, step in zip(shape[1:], steps[1:], strict=True))
        check_size(volume.name, (shape[0], height, width))
        return cls(order, flips, tuple(shape), (height, width), volume.reader.frames)

    def number(self, z: int) -> int:
        """Of the picture of slice `z`, and the other way round."""
        return self.shape[0] - 1 - z if 0 in self.flips else z

    def name(self, frame: int, number: int, suffix: str) -> str:
        prefix = f"frame{frame:0{len(str(self.frames))}d}_" * (self.frames > 1)
        return f"{prefix}slice{number:0{max(4, len(str(self.shape[0])))}d}.{suffix}"

    def files(self, suffix: str) -> list[tuple[str, int, int]]:
        """The name, the frame and the slice of each picture."""
        numbers = product(range(self.frames), range(self.shape[0]))
        return [(self.name(frame, number, suffix), frame, self.number(number)) for frame, number in numbers]

    def upright(self, plane: np.ndarray, blends: bool) -> np.ndarray:
        plane = np.flip(plane.swapaxes(0, 1) if self.order[1] == 2 else plane, tuple(at - 1 for at in self.flips if at))
        if plane.shape[:2] == self.size:
            return np.ascontiguousarray(plane)
        from scipy import ndimage  # Slow to import.

        factors = (*np.divide(self.size, plane.shape[:2]), 1)[: plane.ndim]
        return ndimage.zoom(plane, factors, order=int(blends), mode="nearest", grid_mode=True)

    def to_voxel(self) -> np.ndarray:
        """From [picture, row, column, 1] to [slice, row, column, 1] of the volume."""
        matrix = np.zeros((4, 4))
        matrix[3, 3] = 1
        for at, (axis, n, size) in enumerate(zip(self.order, self.shape, (self.shape[0], *self.size), strict=True)):
            step, first = n / size, (n / size - 1) / 2
            matrix[axis, [at, 3]] = (-step, n - 1 - first) if at in self.flips else (step, first)
        return matrix


class _Writer:
    def __init__(self, result: Result, suffix: str) -> None:
        self.place, self.suffix, self.layout = result.place, suffix, _Layout.of(result.like)
        self.blends = not result.is_labels

    def write(self, frame: int, box: Box, values: np.ndarray) -> places.Checksums:
        checksums: places.Checksums = {}
        for z, plane in enumerate(values, box[0].start):
            name = self.layout.name(frame, self.layout.number(z), self.suffix)
            checksums |= places.write_checked(
                f"{self.place}/{name}", self._encoded(self.layout.upright(plane, self.blends))
            )
        return checksums

    def _encoded(self, pixels: np.ndarray) -> Any:
        if self.suffix == "png":
            return imagecodecs.png_encode(pixels, level=1)
        content = io.BytesIO()
        Image.fromarray(pixels).save(content, "JPEG", quality=_JPEG_QUALITY)
        return content.getvalue()


def png_writer(result: Result) -> _Writer:
    return _Writer(result, "png")


def jpeg_writer(result: Result) -> _Writer:
    return _Writer(result, "jpg")


def png_files(volume: Volume) -> list[tuple[str, int, int]]:
    return _Layout.of(volume).files("png")


def jpeg_files(volume: Volume) -> list[tuple[str, int, int]]:
    return _Layout.of(volume).files("jpg")


def write_index(result: Result, mapper: Mapper) -> None:
    volume, layout = result.like, _Layout.of(result.like)
    suffix = "png" if places.exists(f"{result.place}/{layout.name(0, 0, 'png')}") else "jpg"
    index = {
        KEY: volume.record,
        "scan_shape": list(volume.reader.shape),
        "picture_shape": list(layout.size),
        "geometry": volume.geometry,
        "pixel_to_voxel": layout.to_voxel().tolist(),
        "pixel_to_ras": (volume.affine @ layout.to_voxel()).tolist(),
        # For each of slice, row and column, its place among the axes of the source's file, slowest first.
        "stored_axes": list(volume.axes),
        "pictures": [
            {"file": name, "frame": frame, "number": layout.number(z), "slice": z}
            for name, frame, z in layout.files(suffix)
        ],
    }
    places.write_checked(f"{result.place}/{INDEX}", json.dumps(index, indent=1, allow_nan=False).encode())


def _index(folder: str) -> dict[str, Any] | None:
    try:
        index = json.loads(places.read(f"{folder}/{INDEX}") or "")
    except ValueError:
        return None
    return index if isinstance(index, dict) and KEY in index else None


def with_index(stack: Volume) -> Volume:
    """A folder that we wrote, with the geometry and the record of its index."""
    index = _index(stack.name)
    if index is None:
        return stack
    with reading(f"{stack.name}/{INDEX}"):
        if lost := [each["file"] for each in index["pictures"] if not Path(stack.name, each["file"]).exists()]:
            return stack.noting(f"{INDEX} names {lost[0]}, which is missing, so its geometry is not used.")
        geometry = {"affine": index["pixel_to_ras"], "geometry": index["geometry"], "axes": [0, 1, 2], "nifti": None}
        return apply_record(stack, index[KEY] | geometry)


def is_result(place: str) -> bool:
    ours = (name == INDEX or _NAME.fullmatch(name) or places.is_litter(name) for name in places.names(place))
    return _index(place) is not None and all(ours)
