"""Tone-mapping the images of other libraries, with their geometry. None of those is imported before it turns up."""

from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats.headers import itk_affine
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import ArrayReader, FramesReader, check_dtype
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Volume, check_axis, usable_affine
from whe_dask.method.masks import Mask
from whe_dask.pipeline.arrays import ArrayMapping, array_mask, is_lazy, plain_array
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

_NIFTI_UNITS = {"meter": 1000.0, "micron": 0.001}


def tone_map_image(
    image: Any,
    *,
    axis: int | str | None = None,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    **settings: Any,
) -> Any:
    """Tone-map a nibabel, SimpleITK or xarray image, or a `Volume`, into one of the same kind and geometry.

    Spacing and slice axis come from the image, so the values are those that `whe map` gives for its file.
    A `Volume`, and an xarray image that is chunked, stay lazy.

    Parameters
    ----------
    image
        With two or three axes of space, and perhaps frames. Those of xarray are named z, y and x, or else are the
        last three; its spacing is that of their coordinates.
    axis
        The axis that slices are stacked along, in place of the likeliest: i, j or k as 0, 1 or 2 for nibabel and
        SimpleITK; a dimension for xarray; slice, row or column for a `Volume`.
    mask
        `"fov"`, `"body"`, or an image of the same kind and shape. An array in the image's own order will do too.
    preset, config, workers, **settings
        As for `process`.
    """
    chosen = load_settings(preset, config, settings)
    libraries = {each.__module__.partition(".")[0] for each in type(image).__mro__}
    if isinstance(image, Volume):
        return _volume(image, axis, mask, chosen)
    if "xarray" in libraries and hasattr(image, "dtype"):
        return _xarray(image, axis, mask, chosen, workers)
    if "SimpleITK" in libraries:
        return _itk(image, axis, mask, chosen, workers)
    if "nibabel" in libraries and hasattr(image, "affine"):
        return _nibabel(image, axis, mask, chosen, workers)
    raise ArgumentError(
        f"The image is a {type(image).__name__}, but it must be one of nibabel, SimpleITK or xarray, or a Volume. "
        "For a plain array use tone_map, and for a file process."
    )


def map_ijk(values: Any, affine: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Any:
    """For an array of (frames, k, j, i), whose (i, j, k) have the 4 × 4 `affine`. `mask` is in (k, j, i)."""
    lazy = is_lazy(values)
    values, affine = plain_array(values, lazy), np.asarray(affine, float)
    check_dtype("The image", values.dtype)
    if not usable_affine(affine) or not values.size:
        raise ArgumentError("The image is empty, or its affine does not describe a grid in space. Correct that.")
    stored = Volume(ArrayReader(values[0]), affine[:, [2, 1, 0, 3]], "The image", "array")
    along = stored.likeliest_slice_axis() if axis is None else 2 - check_axis(axis)
    mapping = ArrayMapping(settings, stored.sliced_along(along).spacing, workers)
    return _along(mapping, values, array_mask(mask, values.shape[1:], lazy), along)


def _along(mapping: ArrayMapping, frames: Any, mask: Mask[Any], axis: int) -> Any:
    def stacked(array: Any) -> Any:
        return np.moveaxis(array, axis, 0)

    results = [np.moveaxis(each, 0, axis) for each in mapping.frames(list(map(stacked, frames)), mask.through(stacked))]
    return results[0][None] if len(results) == 1 else np.stack(results)


def _as_frames(array: Any) -> Any:
    if not 2 <= array.ndim <= 4:
        raise ArgumentError(f"The image has {array.ndim} axes, but it must have two or three, and perhaps frames.")
    return array[(None,) * (4 - array.ndim)]


def _as_mask(mask: Any, to_array: Any) -> Any:
    return mask if mask is None or isinstance(mask, str) else _as_frames(to_array(mask))[0]


def _volume(volume: Volume, axis: Any, mask: Any, settings: Settings) -> Volume:
    along = 0 if axis is None else check_axis(axis)
    mapping = ArrayMapping(settings, volume.sliced_along(along).spacing, None, volume.claim, volume.inverted)
    inside = array_mask(mask.data if isinstance(mask, Volume) else mask, volume.reader.shape, True)
    result = _along(mapping, volume.data if volume.reader.frames > 1 else volume.data[None], inside, along)
    return volume.replace(reader=FramesReader(result), hounsfield=False, inverted=False, record=None, files=())


def _nibabel(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Any:
    def to_array(each: Any) -> Any:
        data = getattr(each, "dataobj", each)
        if not hasattr(data, "get_unscaled") or np.ndim(getattr(data, "slope", ())):
            return (data if is_lazy(data) else np.asanyarray(data)).T
        # Rescaled as our own reader does it, and not to float64.
        raw, scaling = np.asarray(data.get_unscaled()).T, (float(data.slope), float(data.inter))
        out = np.empty(raw.shape, rescaled_dtype(raw.dtype, 8 * raw.itemsize, [scaling]))
        rescale(raw, *scaling, out)
        return out

    header, values = image.header.copy(), to_array(image)
    unit = _NIFTI_UNITS.get(header.get_xyzt_units()[0], 1.0) if hasattr(header, "get_xyzt_units") else 1.0
    affine = (header.get_best_affine() if image.affine is None else image.affine) * [[unit], [unit], [unit], [1]]
    result = map_ijk(_as_frames(values), affine, axis, _as_mask(mask, to_array), settings, workers)
    header.set_data_dtype(result.dtype)
    if hasattr(header, "extensions"):  # They, the scaling and the display range are about the old values.
        header.extensions.clear()
        header.set_slope_inter(None, None)
        header["cal_min"] = header["cal_max"] = 0
    return type(image)(result[(0,) * (4 - values.ndim)].T, image.affine, header)


def _itk(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Any:
    import SimpleITK as sitk

    def to_array(each: Any) -> Any:
        return sitk.GetArrayViewFromImage(each) if isinstance(each, sitk.Image) else np.asarray(each)

    if image.GetNumberOfComponentsPerPixel() > 1:
        raise ArgumentError("The image has several values in each pixel. Choose one with VectorIndexSelectionCast.")
    steps = (np.reshape(image.GetDirection(), (image.GetDimension(), -1)) * image.GetSpacing()).T
    affine, values = itk_affine("The image", steps, np.array(image.GetOrigin()))[:, [2, 1, 0, 3]], to_array(image)
    result = map_ijk(_as_frames(values), affine, axis, _as_mask(mask, to_array), settings, workers)
    out = sitk.GetImageFromArray(result.reshape(values.shape), isVector=False)
    out.CopyInformation(image)
    return out


def _xarray(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Any:
    named = {str(name).lower(): name for name in image.dims}
    space = [named[name] for name in "zyx" if name in named] if {"y", "x"} <= set(named) else list(image.dims[-3:])
    order = [*(name for name in image.dims if name not in space), *space]
    steps = [_step(image, name) for name in space]
    steps = [min(steps)] * (3 - len(steps)) + steps
    name = image.dims[check_axis(axis, image.ndim)] if isinstance(axis, int) else axis
    if image.ndim < 2 or (axis is not None and name not in space):
        raise ArgumentError(f"The image needs two or three dimensions of space, and axis must be one of them: {space}.")
    along = 0 if axis is None else space.index(name) + 3 - len(space)
    turned = image.transpose(*order)
    values = plain_array(turned.data, is_lazy(turned.data))
    check_dtype("The image", values.dtype)
    frames = values.reshape(-1, *(1,) * (3 - len(space)), *values.shape[-len(space) :])

    def to_array(each: Any) -> Any:
        own = each if hasattr(each, "dims") else type(image)(each, dims=[n for n in image.dims if n in space])
        return own.transpose(*space).data

    mapping = ArrayMapping(settings, (steps[along], *np.delete(steps, along)), workers)
    result = _along(mapping, frames, array_mask(_as_mask(mask, to_array), frames.shape[1:], is_lazy(values)), along)
    out = turned.copy(data=result.reshape(values.shape)).transpose(*image.dims)
    out.encoding, out.attrs = {}, {key: value for key, value in image.attrs.items() if key != "units"}
    return out


def _step(image: Any, name: Any) -> float:
    """Millimetres between the coordinates along a dimension; 1 if it has none."""
    if name not in image.coords or image.sizes[name] < 2 or image[name].dtype.kind not in "iuf":
        return 1.0
    places, attributes = image[name].values.astype(float), image[name].attrs
    gaps = np.diff(places) * (millimetres(attributes.get("units", attributes.get("unit", "mm"))) or 1)
    if not gaps.all() or not np.allclose(gaps, gaps.mean(), rtol=0.01, atol=0):
        raise ArgumentError(f"The coordinates along {name} are not evenly spaced. Interpolate the image to even ones.")
    return abs(float(gaps.mean()))
