"""Masks: the one type for them, and those that are found from the image, slice by slice."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
U = TypeVar("U")

FOUND_MASKS = ("fov", "body")

_AIR_HU = -1024
_CORNER = 3
# A table's shell is thinner than this, and a finger thicker.
_THINNEST_BODY_MM = 6.0
_SMALLEST_PART = 0.02


@dataclass(frozen=True)
class Mask(Generic[T]):
    """Which pixels are inside: all without a `name`, those that "fov" or "body" finds, or "given" `voxels`.

    The voxels take the form that each step needs: a volume, its reader, and at last an array of some slices.
    """

    name: str | None = None
    voxels: T | None = None

    @staticmethod
    def given(voxels: U) -> "Mask[U]":
        return Mask("given", voxels)

    @property
    def is_found(self) -> bool:
        """Whether it is found from the image."""
        return self.name in FOUND_MASKS

    @property
    def inputs(self) -> list[T]:
        """The voxels, if there are any."""
        return [] if self.voxels is None else [self.voxels]

    def through(self, function: Callable[[T], U]) -> "Mask[U]":
        """The same mask, with its voxels in another form."""
        return Mask(self.name, None if self.voxels is None else function(self.voxels))

    def inside(
        self: "Mask[np.ndarray]", index: int, plane: np.ndarray, spacing: tuple[float, ...], body_above: float
    ) -> np.ndarray | None:
        """For `plane`, which is slice `index` of those that the voxels cover. None if all of it is inside."""
        if self.voxels is not None:
            return is_inside(self.voxels[index : index + 1])[0]
        if self.name == "body":
            return body(plane, spacing, body_above)
        return field_of_view(plane) if self.name == "fov" else None


def is_inside(values: np.ndarray) -> np.ndarray:
    """Any number but 0 is inside a mask."""
    inside = (values > 0) | (values < 0)
    return inside.max(axis=3) if inside.ndim == 4 else inside


def field_of_view(plane: np.ndarray) -> np.ndarray:
    """Everything but the padding: the value that fills a corner, where it reaches the edge both across and down.

    Measured air is noisy, so it never fills a corner. Asking for both directions spares air inside the field
    that happens to have the padding's value.
    """
    corners = (plane[::down, ::across][:_CORNER, :_CORNER] for down in (1, -1) for across in (1, -1))
    values = [corner[0, 0] for corner in corners if corner[0, 0] < _AIR_HU - 200 or (corner == corner[0, 0]).all()]
    if not values:
        return np.ones(plane.shape, bool)
    other = plane != min(values)
    return _between(other, 0) | _between(other, 1)


def _between(marks: np.ndarray, axis: int) -> np.ndarray:
    """From the first mark to the last one along `axis`."""
    onwards = np.logical_or.accumulate(marks, axis)
    return onwards & np.flip(np.logical_or.accumulate(np.flip(marks, axis), axis), axis)


def body(plane: np.ndarray, spacing: tuple[float, ...], threshold: float) -> np.ndarray:
    """The patient with lungs and bowel gas, but without the table and the air around. Tissue is above `threshold`."""
    from scipy import ndimage  # Slow to import.

    dense = plane > threshold
    size = [max(3, round(_THINNEST_BODY_MM / step) | 1) for step in spacing]
    size = [min(width, (n - 1) | 1) for width, n in zip(size, plane.shape, strict=True)]
    # Filling first keeps a thin chest wall; a hollow table fills too, so parts are then judged by their dense pixels.
    filled = _filled(dense)
    parts, count = ndimage.label(ndimage.maximum_filter(ndimage.minimum_filter(filled, size), size))
    solid = np.bincount(parts[ndimage.minimum_filter(dense, size)], minlength=count + 1)
    solid[0] = 0
    return (solid > _SMALLEST_PART * solid.max())[parts]


def _filled(mask: np.ndarray) -> np.ndarray:
    """`mask` with its holes filled; `binary_fill_holes` takes ten times as long."""
    from scipy import ndimage

    regions, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return regions[1:-1, 1:-1] != regions[0, 0]
