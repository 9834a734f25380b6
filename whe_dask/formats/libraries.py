"""The values and the geometry of other libraries' images. None of those libraries is imported before it turns up."""

from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats.headers import itk_affine
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import ArrayReader, check_dtype
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Volume, usable_affine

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
    if not 2 <= array.ndim <= 4:
        raise ArgumentError(f"The image has {array.ndim} axes, but it must have two or three, and perhaps frames.")
    return array[(None,) * (4 - array.ndim)]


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


def itk_values(image: Any) -> np.ndarray:
    import SimpleITK as sitk

    return sitk.GetArrayViewFromImage(image)


def itk_image_affine(image: Any) -> np.ndarray:
    steps = (np.reshape(image.GetDirection(), (image.GetDimension(), -1)) * image.GetSpacing()).T
    return itk_affine("The image", steps, np.array(image.GetOrigin()))[:, [2, 1, 0, 3]]


def xarray_step(image: Any, name: Any) -> float:
    """Millimetres between the coordinates along a dimension; 1 if it has none."""
    if name not in image.coords or image.sizes[name] < 2 or image[name].dtype.kind not in "iuf":
        return 1.0
    places, attributes = image[name].values.astype(float), image[name].attrs
    gaps = np.diff(places) * (millimetres(attributes.get("units", attributes.get("unit", "mm"))) or 1)
    if not gaps.all() or not np.allclose(gaps, gaps.mean(), rtol=0.01, atol=0):
        raise ArgumentError(f"The coordinates along {name} are not evenly spaced. Interpolate the image to even ones.")
    return abs(float(gaps.mean()))
