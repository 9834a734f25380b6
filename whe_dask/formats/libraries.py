"""The values and the geometry of other libraries' images. None of those libraries is imported before it turns up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats.headers import itk_affine
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import ArrayReader, Reader, check_dtype
from whe_dask.formats.record import KEY, from_text
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Layout, Volume, check_axis, usable_affine

_NIFTI_UNITS = {"meter": 1000.0, "micron": 0.001}


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask") or type(array).__module__.startswith("zarr.")


def stored_volume(values: Any, affine: Any, name: str = "The image") -> Volume:
    """Of an array of (k, j, i), whose (i, j, k) have the 4 × 4 `affine`."""
    check_dtype(name, values.dtype)
    affine = np.asarray(affine, float)
    if not usable_affine(affine) or not values.size:
        raise ArgumentError(f"{name} is empty, or its affine does not describe a grid in space. Correct that.")
    return Volume(ArrayReader(values), affine[:, [2, 1, 0, 3]], name, "array", "full")


def as_frames(array: Any) -> Any:
    return array[(None,) * (4 - check_axes(array.ndim))]


def check_axes(count: int) -> int:
    if not 2 <= count <= 4:
        raise ArgumentError(f"The image has {count} axes, but it must have two or three, and perhaps frames.")
    return count


def libraries_of(image: Any) -> set[str]:
    return {each.__module__.partition(".")[0] for each in type(image).__mro__}


def nibabel_values(image: Any) -> Any:
    data = getattr(image, "dataobj", image)
    if not hasattr(data, "get_unscaled") or np.ndim(getattr(data, "slope", ())):
        return (data if is_lazy(data) else np.asanyarray(data)).T
    # Rescaled as our own reader does it, and not to float64.
    raw, scaling = np.asarray(data.get_unscaled()).T, (float(data.slope), float(data.inter))
    out = np.empty(raw.shape, rescaled_dtype(raw.dtype, 8 * raw.itemsize, [scaling]))
    rescale(raw, *scaling, out)
    return out


def nibabel_affine(image: Any) -> np.ndarray:
    header = image.header
    unit = _NIFTI_UNITS.get(header.get_xyzt_units()[0], 1.0) if hasattr(header, "get_xyzt_units") else 1.0
    return (header.get_best_affine() if image.affine is None else image.affine) * [[unit], [unit], [unit], [1]]


def placed_by(reader: Reader, affine: Any, axes: int) -> Volume:
    """A reader of (k, j, i) as a volume, for an image with so many `axes` and this `affine`."""
    volume = stored_volume(np.zeros((1, 1, 1)), affine).replace(reader=reader)
    return volume.replace(layout=Layout(2, 2)) if axes == 2 else volume


def placed_as_nibabel(reader: Reader, image: Any) -> Volume:
    """A reader of (k, j, i) as a volume with the geometry of `image`, and with its NIfTI header if it has one."""
    from whe_dask.formats.nifti.reader import placed

    if not hasattr(image.header, "get_qform"):
        return placed_by(reader, nibabel_affine(image), image.ndim)
    # A new image brings the header into step with the affine.
    return placed(reader, type(image)(image.dataobj, image.affine, image.header).header, "The image")


def nibabel_record(image: Any) -> Any:
    """The record that `tone_map_image` has given it, or that its file has. None if there is none."""
    from whe_dask.formats.nifti.reader import COMMENT_CODE

    comments = (each.content for each in getattr(image.header, "extensions", ()) if each.get_code() == COMMENT_CODE)
    return image.extra.get(KEY) or from_text(next(comments, None))


def itk_values(image: Any) -> np.ndarray:
    import SimpleITK as sitk

    return sitk.GetArrayViewFromImage(image)


def itk_image_affine(image: Any) -> np.ndarray:
    steps = (np.reshape(image.GetDirection(), (image.GetDimension(), -1)) * image.GetSpacing()).T
    return itk_affine("The image", steps, np.array(image.GetOrigin()))[:, [2, 1, 0, 3]]


@dataclass(frozen=True)
class XarrayGrid:
    """The dimensions of an xarray image that are in `space`, and all of them in `order`, with those last.

    `spacing` and `slice_axis` speak of three axes, of which a flat image lacks the first.
    """

    space: list[Any]
    order: list[Any]
    spacing: list[float]
    has_spacing: bool
    slice_axis: int

    @classmethod
    def of(cls, image: Any, axis: Any) -> "XarrayGrid":
        """`axis` is the dimension that slices are stacked along, by its name or its number."""
        named = {str(name).lower(): name for name in image.dims}
        space = [named[name] for name in "zyx" if name in named] if {"y", "x"} <= set(named) else list(image.dims[-3:])
        name = image.dims[check_axis(axis, image.ndim)] if isinstance(axis, int) else axis
        if image.ndim < 2 or (axis is not None and name not in space):
            raise ArgumentError(
                f"The image needs two or three dimensions of space, and axis must be one of them: {space}."
            )
        stated = [_step(image, name) for name in space]
        steps = [step or 1.0 for step in stated]
        order = [*(name for name in image.dims if name not in space), *space]
        along = 0 if axis is None else space.index(name) + 3 - len(space)
        return cls(space, order, [min(steps)] * (3 - len(steps)) + steps, any(stated), along)


def _step(image: Any, name: Any) -> float | None:
    """Millimetres between the coordinates along a dimension; None if it has none."""
    if name not in image.coords or image.sizes[name] < 2 or image[name].dtype.kind not in "iuf":
        return None
    places, attributes = image[name].values.astype(float), image[name].attrs
    gaps = np.diff(places) * (millimetres(attributes.get("units", attributes.get("unit", "mm"))) or 1)
    if not gaps.all() or not np.allclose(gaps, gaps.mean(), rtol=0.01, atol=0):
        raise ArgumentError(f"The coordinates along {name} are not evenly spaced. Interpolate the image to even ones.")
    return abs(float(gaps.mean()))
