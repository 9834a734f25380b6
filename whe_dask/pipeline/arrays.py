"""Tone-mapping arrays."""

import math
from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError, MemoryLimitError
from whe_dask.formats.reader import MAX_PLANE, ArrayReader
from whe_dask.formats.volume import check_axis
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.ranges import known_range
from whe_dask.pipeline.copying import measure
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.journal import Journal
from whe_dask.pipeline.mapping import run_mapping
from whe_dask.pipeline.masks import NAMED_MASKS, check_mask_array
from whe_dask.pipeline.plan import Demand, make_plan, usual_slab
from whe_dask.pipeline.resources import Resources, in_words, memory_limit, worker_count
from whe_dask.pipeline.tasks import Job
from whe_dask.runtime import log, no_progress
from whe_dask.settings import Settings


def tone_map(
    image: Any,
    *,
    spacing: Any = None,
    axis: int = 0,
    mask: Any = None,
    preset: str | Settings | None = None,
    workers: int | None = None,
    **settings: Any,
) -> Any:
    """Tone-map an image or a volume by distance-weighted histogram equalisation.

    Parameters
    ----------
    image
        A 2-D or 3-D array of any real type. NaN counts as outside the image, and comes out 0.
    spacing
        Millimetres between samples: one number, or one for each axis. In slice mode the two in a slice will do.
    axis
        The axis that slices are stacked along.
    mask
        `"fov"`, `"body"`, or an array of the same shape. Only pixels inside it count; the others come out 0.
    preset, **settings
        Fields of `Settings` override the preset.
    workers
        The most threads to use on a NumPy array.

    Returns
    -------
    A NumPy array for a NumPy array, and a lazy Dask array for a Dask or Zarr array. If `value_range` is a pair of
    numbers, nothing of the latter is computed.

    References
    ----------
    Völgyes et al., "A Weighted Histogram-Based Tone Mapping Algorithm for CT Images", Algorithms 11(8):111, 2018.

    Examples
    --------
    >>> tone_map(np.array([[-1024, 3071]])).tolist()
    [[0, 255]]
    """
    chosen = load_settings(preset, None, settings)
    lazy = _is_lazy(image)
    image = _checked(image)
    if isinstance(mask, str) and mask not in NAMED_MASKS:
        raise ArgumentError(f"mask is {mask!r}, but it must be an array, or one of {', '.join(NAMED_MASKS)}.")
    if mask is not None and not isinstance(mask, str):
        mask = mask if lazy and _is_lazy(mask) else np.asarray(mask)
        check_mask_array(mask, tuple(image.shape))
    flat, axis = image.ndim == 2, check_axis(axis, image.ndim)
    steps = _spacing(spacing, image.ndim, axis, chosen.mode)

    def stacked(array: Any) -> Any:
        if array is None or isinstance(array, str):
            return array
        if lazy:
            import dask.array as da

            array = da.asarray(array)
        return array[None] if flat else np.moveaxis(array, axis, 0)

    if lazy:
        from whe_dask.pipeline import lazy as graphs

        volume = stacked(image)
        value_range = known_range(chosen.value_range, False) or graphs.extent(volume).value_range(chosen.value_range)
        equaliser = _equaliser(chosen, value_range, volume, steps, copies=2)
        result: Any = graphs.tone_map(volume, stacked(mask), equaliser)
    else:
        result = _in_memory(stacked(image), stacked(mask), chosen, steps, worker_count(workers))
    return result[0] if flat else np.moveaxis(result, 0, axis)


def _is_lazy(array: Any) -> bool:
    return hasattr(array, "dask") or type(array).__module__.startswith("zarr.")


def _checked(image: Any) -> Any:
    if np.ma.is_masked(image):
        image = image.astype(np.float64).filled(np.nan)
    try:
        image = image if _is_lazy(image) and hasattr(image, "ndim") else np.asarray(image)
    except ValueError as error:
        raise ArgumentError("The image is not a rectangular array. Give a 2-D or 3-D array of numbers.") from error
    if image.ndim not in (2, 3) or image.dtype.kind not in "buif" or not all(n >= 1 for n in image.shape):
        raise ArgumentError(
            f"The image is {image.dtype} of shape {image.shape}, but it must be real numbers, "
            "with two or three axes of known length that are not empty."
        )
    return image


def _spacing(spacing: Any, ndim: int, axis: int, mode: str) -> tuple[float, ...]:
    """As (slice, row, column)."""
    try:
        steps = np.array(1.0 if spacing is None else spacing, float)
    except (TypeError, ValueError):
        steps = np.array(math.nan)
    steps = np.full(ndim, steps) if steps.ndim == 0 else steps
    if steps.shape not in ((ndim,), (2,) if mode == "slice" else None) or not ((steps > 1e-12) & (steps < 1e12)).all():
        raise ArgumentError(f"spacing is {spacing!r}, but it must be one positive number or {ndim}, in millimetres.")
    return (steps.min(), *steps) if len(steps) == 2 else (steps[axis], *np.delete(steps, axis))


def _equaliser(
    settings: Settings, value_range: tuple[float, float], volume: Any, spacing: tuple[float, ...], copies: int
) -> Equaliser:
    """`copies` of volume mode's coarse histogram must fit in memory."""
    if math.prod(volume.shape[1:]) > MAX_PLANE:
        raise ArgumentError(f"The image has slices of {volume.shape[1:]}, past the limit of 16384² pixels. Crop it.")
    log.info("Range: %g to %g.", *value_range)
    settings = settings.resolved(value_range, volume.shape[1:], volume.dtype.kind != "f")
    equaliser = Equaliser.of(settings, volume.shape, spacing)
    needed = copies * 4 * math.prod(equaliser.grid.cells) * min(equaliser.levels, math.prod(volume.shape))
    if settings.mode == "volume" and needed > memory_limit(None):
        raise MemoryLimitError(
            f"The histogram of this volume may need {in_words(needed)}, more than the {in_words(memory_limit(None))} "
            "to spare. Raise downscale, or use `process`, which keeps it on disk."
        )
    return equaliser


def _in_memory(volume: np.ndarray, mask: Any, settings: Settings, spacing: tuple[float, ...], workers: int) -> Any:
    source, executor = ArrayReader(volume), Executor(Resources(memory_limit(None), workers))
    value_range = known_range(settings.value_range, False) or measure(
        source, usual_slab(source.shape), Journal(), executor, no_progress
    ).value_range(settings.value_range)
    equaliser = _equaliser(settings, value_range, volume, spacing, copies=1)
    plan = make_plan(Demand("The image", source, None, equaliser, np.dtype(settings.dtype)), executor.resources())
    executor.start(plan.workers)
    out = np.empty(volume.shape, settings.dtype)
    inside = ArrayReader(mask) if isinstance(mask, np.ndarray) else mask
    run_mapping(Job(source, inside, equaliser, ArrayReader(out), plan.slab), plan, executor, no_progress, None)
    return out
