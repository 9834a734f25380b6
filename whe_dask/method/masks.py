"""Masks that are found from the image, slice by slice."""

import numpy as np
from scipy import ndimage

_TISSUE_ABOVE_HU = -500
_AIR_HU = -1024
_CORNER = 3
# A table's shell is thinner than this, and a finger thicker.
_THINNEST_BODY_MM = 6.0
_SMALLEST_PART = 0.02


def named_mask(
    name: str, plane: np.ndarray, spacing: tuple[float, ...], value_range: tuple[float, float]
) -> np.ndarray:
    """The mask `name` of one slice."""
    return field_of_view(plane) if name == "fov" else body(plane, spacing, value_range)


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


def body(plane: np.ndarray, spacing: tuple[float, ...], value_range: tuple[float, float]) -> np.ndarray:
    """The patient with lungs and bowel gas, but without the table and the air around."""
    lo, hi = value_range
    # Without negative values the data is not in HU; an eighth of the range is where −500 HU lies in 12-bit CT.
    threshold = _TISSUE_ABOVE_HU if lo < 0 or (plane <= _TISSUE_ABOVE_HU).any() else lo + (hi - lo) / 8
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
    regions, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return regions[1:-1, 1:-1] != regions[0, 0]
