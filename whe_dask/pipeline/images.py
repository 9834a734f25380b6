"""Tone-mapping the images of other libraries, with their geometry. None of those is imported before it turns up."""

from typing import Any, NamedTuple

import numpy as np

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats.libraries import (
    XarrayGrid,
    as_frames,
    is_lazy,
    itk_image_affine,
    itk_values,
    libraries_of,
    nibabel_affine,
    nibabel_values,
    stored_volume,
)
from whe_dask.formats.opening import Choice
from whe_dask.formats.placing import labels_on_grid_of
from whe_dask.formats.reader import FramesReader, check_dtype
from whe_dask.formats.record import KEY, mapping_record, to_text
from whe_dask.formats.volume import Volume, check_axis
from whe_dask.method.masks import Mask
from whe_dask.pipeline.arrays import ArrayMapping, array_mask, plain_array, warn_of_no_spacing
from whe_dask.runtime import log
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

_RGB24 = np.dtype([(name, "u1") for name in "RGB"])


def tone_map_image(
    image: Any,
    *,
    axis: int | str | None = None,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    labels_by: str | None = None,
    **settings: Any,
) -> Any:
    """Tone-map a nibabel, SimpleITK or xarray image, or a `Volume`, into one of the same kind and geometry.

    Spacing and slice axis come from the image, so the values are those that `whe map` gives for its file.
    A `Volume`, and an xarray image that is chunked, stay lazy. With a tint, nibabel gets RGB24, SimpleITK vectors, and
    xarray a last dimension `rgb`. The result carries the record of its settings, which `save` writes.

    Parameters
    ----------
    image
        With two or three axes of space, and perhaps frames. Those of xarray are named z, y and x, or else are the
        last three; its spacing is that of their coordinates.
    axis
        The axis that slices are stacked along, in place of the likeliest: i, j or k as 0, 1 or 2 for nibabel and
        SimpleITK; a dimension for xarray; slice, row or column for a `Volume`.
    mask
        `"fov"`, `"body"`, an array in the image's own order, or an image. That is placed as a mask file is.
    preset, config, workers, labels_by, **settings
        As for `process`.

    Examples
    --------
    >>> import whe_dask as whe
    >>> whe.tone_map_image(whe.phantom(12, 96), preset="ct2-colour").shape
    (20, 96, 96, 3)
    """
    chosen = load_settings(preset, config, settings)
    libraries, choice = libraries_of(image), Choice.of(labels_by=labels_by)
    if isinstance(image, Volume):
        return _volume(image, axis, mask, chosen, choice)
    if "xarray" in libraries and hasattr(image, "dtype"):
        return _xarray(image, axis, mask, chosen, workers)
    if "SimpleITK" in libraries:
        return _itk(image, axis, mask, chosen, workers, choice)
    if "nibabel" in libraries and hasattr(image, "affine"):
        return _nibabel(image, axis, mask, chosen, workers, choice)
    raise ArgumentError(
        f"The image is a {type(image).__name__}, but it must be one of nibabel, SimpleITK or xarray, or a Volume. "
        "For a plain array use tone_map, and for a file process."
    )


class Mapped(NamedTuple):
    """The `values` of a result, with its frames first, and the `record` of how they were made."""

    values: Any
    record: dict[str, Any]


def map_ijk(values: Any, affine: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Mapped:
    """For an array of (frames, k, j, i), whose (i, j, k) have the 4 × 4 `affine`. An array as `mask` is (k, j, i)."""
    lazy = is_lazy(values)
    values = plain_array(values, lazy)
    stored = stored_volume(values[0] if len(values) else values, affine)
    along = stored.likeliest_slice_axis() if axis is None else 2 - check_axis(axis)
    mapping = ArrayMapping(settings, stored.sliced_along(along).spacing, workers)
    return _along(mapping, values, array_mask(mask, values.shape[1:], lazy), along)


def _along(mapping: ArrayMapping, frames: Any, mask: Mask[Any], axis: int) -> Mapped:
    def stacked(array: Any) -> Any:
        return np.moveaxis(array, axis, 0)

    results, settings = mapping.frames(list(map(stacked, frames)), mask.through(stacked))
    results = [np.moveaxis(each, 0, axis) for each in results]
    values = results[0][None] if len(results) == 1 else np.stack(results)
    return Mapped(values, mapping_record(settings.as_dict(), mask.name))


def _as_mask(mask: Any, to_array: Any) -> Any:
    """An image that has a geometry becomes a `Volume`, and any other an array of three axes."""
    if mask is None or isinstance(mask, str | Volume):
        return mask
    if "SimpleITK" in libraries_of(mask):
        values = itk_values(mask)
        values = values.max(axis=-1) if mask.GetNumberOfComponentsPerPixel() > 1 else values  # Slicer's layers.
        return stored_volume(as_frames(values)[0], itk_image_affine(mask), "The mask")
    if "nibabel" in libraries_of(mask) and hasattr(mask, "affine"):
        return _nibabel_volume(mask, nibabel_values(mask), "The mask")
    return as_frames(to_array(mask))[0]


def _placed(mask: Volume, scan: Volume, choice: Choice) -> Any:
    """The mask as a lazy array on the scan's grid."""
    placed = labels_on_grid_of(mask, scan, choice)
    for note in placed.notes:
        log.warning(note)
    return placed.data if placed.reader.frames == 1 else placed.data[0]


def _volume(volume: Volume, axis: Any, mask: Any, settings: Settings, choice: Choice) -> Volume:
    along = 0 if axis is None else check_axis(axis)
    mapping = ArrayMapping(settings, volume.sliced_along(along).spacing, None, volume.claim, volume.inverted)
    mask = _as_mask(mask, lambda array: array) if hasattr(mask, "affine") or hasattr(mask, "GetOrigin") else mask
    inside = array_mask(_placed(mask, volume, choice) if isinstance(mask, Volume) else mask, volume.reader.shape, True)
    result, record = _along(mapping, volume.data if volume.reader.frames > 1 else volume.data[None], inside, along)
    reader = FramesReader(result)
    reader.stands_for = volume.reader.stands_for or volume.reader
    return volume.replace(reader=reader, hounsfield=False, inverted=False, record=record, files=())


def _nibabel_volume(image: Any, values: Any, name: str = "The image") -> Volume:
    """The first frame of the image's `values`, with what a NIfTI header says of their place."""
    volume = stored_volume(as_frames(values)[0], nibabel_affine(image), name)
    return volume.replace(nifti=dict(image.header.items())) if hasattr(image.header, "get_qform") else volume


def _nibabel(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None, choice: Choice) -> Any:
    header, values = image.header.copy(), nibabel_values(image)
    if settings.tint and not (settings.dtype == "uint8" and hasattr(header, "extensions")):
        raise ArgumentError("nibabel holds colours only as NIfTI of 8 bits. Give a Nifti1Image, and leave out `dtype`.")
    inside = _as_mask(mask, nibabel_values)
    if isinstance(inside, Volume):
        inside = _placed(inside, _nibabel_volume(image, values), choice).compute(scheduler="sync")
    result, record = map_ijk(as_frames(values), nibabel_affine(image), axis, inside, settings, workers)
    if settings.tint:
        result = np.ascontiguousarray(result).view(_RGB24)[..., 0]
    header.set_data_dtype(result.dtype)
    if hasattr(header, "extensions"):  # They, the scaling and the display range are about the old values.
        header.extensions.clear()
        header.set_slope_inter(None, None)
        header["cal_min"] = header["cal_max"] = 0
    return type(image)(result[(0,) * (4 - values.ndim)].T, image.affine, header, extra={KEY: record})


def _itk(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None, choice: Choice) -> Any:
    import SimpleITK as sitk

    if image.GetNumberOfComponentsPerPixel() > 1:
        raise ArgumentError("The image has several values in each pixel. Choose one with VectorIndexSelectionCast.")
    values, affine = itk_values(image), itk_image_affine(image)
    inside = _as_mask(mask, np.asarray)
    if isinstance(inside, Volume):
        inside = _placed(inside, stored_volume(as_frames(values)[0], affine), choice).compute(scheduler="sync")
    result, record = map_ijk(as_frames(values), affine, axis, inside, settings, workers)
    out = sitk.GetImageFromArray(result.reshape(*values.shape, *settings.channels), isVector=bool(settings.tint))
    out.CopyInformation(image)
    out.SetMetaData(KEY, to_text(record))
    return out


def _xarray(image: Any, axis: Any, mask: Any, settings: Settings, workers: int | None) -> Any:
    grid = XarrayGrid.of(image, axis)
    space, steps, along, turned = grid.space, grid.spacing, grid.slice_axis, image.transpose(*grid.order)
    if settings.finds_brain and not grid.has_spacing:
        warn_of_no_spacing()
    values = plain_array(turned.data, is_lazy(turned.data))
    check_dtype("The image", values.dtype)
    frames = values.reshape(-1, *(1,) * (3 - len(space)), *values.shape[-len(space) :])

    def to_array(each: Any) -> Any:
        own = each if hasattr(each, "dims") else type(image)(each, dims=[n for n in image.dims if n in space])
        for name in (name for name in space if name in own.coords and name in image.coords):
            if not np.array_equal(own[name], image[name]):
                near = float(np.abs(np.diff(own[name])).max(initial=0)) / 2
                own = own.sortby(name).reindex({name: image[name]}, method="nearest", tolerance=near, fill_value=0)
        return own.transpose(*space).data

    mapping = ArrayMapping(settings, (steps[along], *np.delete(steps, along)), workers)
    inside = array_mask(_as_mask(mask, to_array), frames.shape[1:], is_lazy(values))
    result, record = _along(mapping, frames, inside, along)
    if settings.tint:
        turned = turned.expand_dims(rgb=["red", "green", "blue"], axis=-1)
    out = turned.copy(data=result.reshape(turned.shape)).transpose(*image.dims, ...)
    out.encoding, out.attrs = {KEY: record}, {key: value for key, value in image.attrs.items() if key != "units"}
    return out
