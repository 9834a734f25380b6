"""Arrays and other libraries' images as volumes, so that they can be saved and drawn as files are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats import libraries
from whe_dask.formats.libraries import is_lazy, libraries_of
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import ArrayReader, FramesReader, Reader, check_dtype, check_size
from whe_dask.formats.record import KEY, apply_record, from_text
from whe_dask.formats.volume import Volume, axial_affine, check_axis
from whe_dask.pipeline.arrays import array_spacing, plain_array

_NAME = "The image"
_RGB = (3,)


@dataclass(frozen=True)
class Held:
    """An image in memory, taken apart.

    Attributes
    ----------
    values
        In the order that the image's own library gives them, with any colours last.
    axes, space
        The axes of `values` but for the colours, in the order of frames, slices, rows and columns; and how many of
        them are in space.
    place
        Gives a reader of such voxels the image's geometry.
    """

    values: Any
    axes: tuple[int, ...]
    space: int
    place: Callable[[Reader], Volume]
    record: Any = None

    @classmethod
    def of(cls, image: Any, axis: Any = None, spacing: Any = None, is_colour: bool = False) -> "Held":
        """`axis` is as `tone_map` or `tone_map_image` takes it. `is_colour` speaks of a plain array's last axis."""
        own = libraries_of(image)
        if isinstance(image, Volume):
            held = _volume(image, axis)
        elif "xarray" in own and hasattr(image, "dtype"):
            held = _xarray(image, axis)
        elif "SimpleITK" in own:
            held = _itk(image, axis)
        elif "nibabel" in own and hasattr(image, "affine"):
            held = _nibabel(image, axis)
        else:
            return _array(image, axis, spacing, is_colour)
        if steps := Choice.of(spacing=spacing).spacing:
            return replace(held, place=lambda reader: held.place(reader).spaced(steps))
        return held

    def volume(self) -> Volume:
        return apply_record(self._with(self.values), self.record)

    def lend_to(self, array: Any) -> Volume:
        """The volume of a plain array that is laid out as this image's values are, grey or with colours last."""
        values, shape = _plain(array), tuple(self.values.shape[: len(self.axes)])
        if tuple(values.shape) not in (shape, shape + _RGB):
            raise ArgumentError(
                f"The array has the shape {values.shape}, but it must have its scan's, {shape}, perhaps with red, "
                "green and blue after that. Transpose it if its axes are in another order."
            )
        return self._with(values).replace(hounsfield=False, inverted=False, record=None)

    def _with(self, values: Any) -> Volume:
        check_dtype(_NAME, values.dtype)
        count = len(self.axes)
        turned, flat = values.transpose(*self.axes, *range(count, values.ndim)), (1,) * (3 - self.space)
        frames = turned.reshape(-1 if turned.size else 0, *flat, *turned.shape[count - self.space :])
        check_size(_NAME, frames.shape[1:4], len(frames))
        if len(frames) == 1 and not is_lazy(frames):
            return self.place(ArrayReader(frames[0]))
        return self.place(FramesReader(plain_array(frames, lazy=True)))


def is_image(thing: Any) -> bool:
    """Whether it has a geometry of its own, unlike a plain array."""
    is_nibabel = "nibabel" in libraries_of(thing) and hasattr(thing, "affine")
    return isinstance(thing, Volume) or is_nibabel or not libraries_of(thing).isdisjoint(("xarray", "SimpleITK"))


def _plain(array: Any) -> Any:
    try:
        return plain_array(array, is_lazy(array))
    except ValueError as error:
        raise ArgumentError("The image is not a rectangular array. Give an array of numbers.") from error


def _array(array: Any, axis: Any, spacing: Any, is_colour: bool) -> Held:
    values = _plain(array)
    count = values.ndim - is_colour
    if count not in (2, 3) or values.shape[count:] not in ((), _RGB):
        raise ArgumentError(
            f"The image is a {type(array).__name__} of shape {values.shape}. Give an array with two or three axes of "
            "space, a Volume, or an image of nibabel, SimpleITK or xarray."
        )
    along = check_axis(0 if axis is None else axis, count) if count == 3 else 0
    steps = array_spacing(spacing, count, along, "slice")

    def place(reader: Reader) -> Volume:
        volume = Volume(reader, axial_affine(), _NAME, "array").sliced_along(along)
        return volume if spacing is None else volume.spaced(steps)

    return Held(values, tuple(range(count)), count, place)


def _volume(volume: Volume, axis: Any) -> Held:
    def place(reader: Reader) -> Volume:
        reader.stands_for = volume.reader.stands_for or volume.reader
        return volume.replace(reader=reader).sliced_along(0 if axis is None else check_axis(axis))

    return Held(volume.data, tuple(range(3 + (volume.reader.frames > 1))), 3, place, volume.record)


def _sliced_as_a_file(stored: Volume, axis: Any) -> Volume:
    return stored.sliced_along(stored.likeliest_slice_axis() if axis is None else 2 - check_axis(axis))


def _nibabel(image: Any, axis: Any) -> Held:
    values = libraries.nibabel_values(image).T
    count = libraries.check_axes(values.ndim)
    if values.dtype.names:
        values = np.stack([values[name] for name in values.dtype.names[:3]], axis=-1)

    def place(reader: Reader) -> Volume:
        return _sliced_as_a_file(libraries.placed_as_nibabel(reader, image), axis)

    return Held(values, tuple(reversed(range(count))), min(count, 3), place, libraries.nibabel_record(image))


def _itk(image: Any, axis: Any) -> Held:
    import SimpleITK as sitk

    if image.GetNumberOfComponentsPerPixel() not in (1, 3, 4):
        raise ArgumentError("The image has several values in each pixel. Choose one with VectorIndexSelectionCast.")
    count = libraries.check_axes(image.GetDimension())

    def place(reader: Reader) -> Volume:
        return _sliced_as_a_file(libraries.placed_by(reader, libraries.itk_image_affine(image), count), axis)

    record = from_text(image.GetMetaData(KEY)) if image.HasMetaDataKey(KEY) else None
    values = sitk.GetArrayFromImage(image)
    return Held(values[..., :3] if values.ndim > count else values, tuple(range(count)), min(count, 3), place, record)


def _xarray(image: Any, axis: Any) -> Held:
    grey = image.isel(rgb=0) if "rgb" in image.dims else image
    grid = libraries.XarrayGrid.of(grey, axis)

    def place(reader: Reader) -> Volume:
        volume = Volume(reader, axial_affine(), _NAME, "array")
        return (volume.spaced(grid.spacing) if grid.has_spacing else volume).sliced_along(grid.slice_axis)

    values, axes = _plain(image.transpose(*grey.dims, ...).data), tuple(map(grey.dims.index, grid.order))
    return Held(values, axes, len(grid.space), place, image.encoding.get(KEY))
