"""Tone-mapping arrays."""

import dataclasses
import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError, MemoryLimitError
from whe_dask.formats.libraries import is_lazy, libraries_of
from whe_dask.formats.reader import MAX_PLANE, ArrayReader
from whe_dask.formats.volume import Volume, check_axis
from whe_dask.method.blood import FLATTENS_BLOOD, flattens_blood
from whe_dask.method.colour import brightness
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.head import shows_head
from whe_dask.method.masks import FOUND_MASKS, Mask
from whe_dask.method.resolving import Inspection, Resolved, needs_sample, provisional, resolve
from whe_dask.method.tally import Outcome, found_a_brain
from whe_dask.method.values import Claim
from whe_dask.pipeline.budget import Budget, Footprint, fit
from whe_dask.pipeline.execution.resources import Resources, in_words, memory_limit
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.masks import check_mask_array, parse_mask
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.pipeline.stages.mapping import map_slab, run_mapping
from whe_dask.runtime import log, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


def tone_map(
    image: Any,
    *,
    spacing: Any = None,
    axis: int | None = None,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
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
        The presets for CT need it to find a head, and warn once without it.
    axis
        The axis that slices are stacked along; the first by default, as in (slice, row, column). The arrays of
        nibabel have them along the last: give `axis=2`, or use `tone_map_image`.
    mask
        `"fov"`, `"body"`, or an array of the same shape. Only pixels inside it count; the others come out 0.
    preset, config, **settings
        Fields of `Settings` override the TOML file `config`, which overrides the preset.
    workers
        The most threads to use on a NumPy array.

    Returns
    -------
    A NumPy array for a NumPy array, and a lazy Dask array for a Dask or Zarr array. If the range is two numbers,
    as in the presets for CT, nothing of the latter is computed. With a tint, as in the preset ct2-colour, the result
    has a last axis of red, green and blue.

    References
    ----------
    Völgyes et al., "A Weighted Histogram-Based Tone Mapping Algorithm for CT Images", Algorithms 11(8):111, 2018.

    Examples
    --------
    >>> tone_map(np.array([[-1024, 3071]])).tolist()
    [[0, 255]]
    """
    chosen, lazy, given = load_settings(preset, config, settings), is_lazy(image), type(image)
    if spacing is None and "SimpleITK" in libraries_of(image):
        log.warning(
            "tone_map ignores the spacing of a SimpleITK image. tone_map_image uses it, and keeps the geometry."
        )
    elif spacing is None and chosen.finds_brain and not hasattr(image, "affine"):
        warn_of_no_spacing()
    image = _checked(image)
    inside = array_mask(mask, tuple(image.shape), lazy)
    flat, along = image.ndim == 2, check_axis(0 if axis is None else axis, image.ndim)
    steps = array_spacing(spacing, image.ndim, along, chosen.mode)
    if axis is None and not flat and (sign := _sign_of_last_axis(image.shape, steps, given)):
        log.warning("Mapping slices along the first axis, but %s. If the slices lie along the last, give axis=2.", sign)

    def stacked(array: Any) -> Any:
        return array[None] if flat else np.moveaxis(array, along, 0)

    (result,), _ = ArrayMapping(chosen, steps, workers).frames([stacked(image)], inside.through(stacked))
    return result[0] if flat else np.moveaxis(result, 0, along)


@cache
def warn_of_no_spacing() -> None:
    """Once in a process, since a program may map slice after slice."""
    log.warning(
        "The image has no spacing, so 1 mm is a guess. The preset finds a head by its size, so a head may come out "
        "wrong. Give `spacing` to tone_map, or an image that has one to tone_map_image."
    )


def plain_array(array: Any, lazy: bool) -> Any:
    """A Dask or a NumPy array, with NaN for what was masked."""
    if lazy:
        from whe_dask.pipeline.stages.lazy import as_dask

        return as_dask(array)
    return array.astype(np.float64).filled(np.nan) if np.ma.is_masked(array) else np.asarray(array)


def array_mask(mask: Any, shape: tuple[int, ...], lazy: bool) -> Mask[Any]:
    def checked(voxels: Any) -> Any:
        if isinstance(voxels, str):
            raise ArgumentError(f"mask is {voxels!r}, but it must be an array, or one of {', '.join(FOUND_MASKS)}.")
        voxels = plain_array(voxels, lazy and is_lazy(voxels))
        check_mask_array(voxels, shape)
        return plain_array(voxels, lazy)

    return parse_mask(mask).through(checked)


def _checked(image: Any) -> Any:
    if isinstance(image, Volume) or ("nibabel" in libraries_of(image) and hasattr(image, "affine")):
        raise ArgumentError(f"tone_map takes arrays. For a {type(image).__name__}, use tone_map_image.")
    lazy = is_lazy(image) and hasattr(image, "ndim")
    try:
        image = image if lazy else plain_array(image, False)
    except ValueError as error:
        raise ArgumentError("The image is not a rectangular array. Give a 2-D or 3-D array of numbers.") from error
    if image.ndim not in (2, 3) or image.dtype.kind not in "buif" or not all(n >= 1 for n in image.shape):
        raise ArgumentError(
            f"The image is {image.dtype} of shape {image.shape}, but it must be real numbers, "
            "with two or three axes of known length that are not empty."
        )
    return plain_array(image, lazy)


def array_spacing(spacing: Any, ndim: int, axis: int, mode: str) -> tuple[float, ...]:
    """The `spacing` that was given for an array whose slices lie along `axis`, as (slice, row, column)."""
    try:
        steps = np.array(1.0 if spacing is None else spacing, float)
    except (TypeError, ValueError):
        steps = np.array(math.nan)
    steps = np.full(ndim, steps) if steps.ndim == 0 else steps
    if steps.shape not in ((ndim,), (2,) if mode == "slice" else None) or not ((steps > 1e-12) & (steps < 1e12)).all():
        raise ArgumentError(f"spacing is {spacing!r}, but it must be one positive number or {ndim}, in millimetres.")
    return (steps.min(), *steps) if len(steps) == 2 else (steps[axis], *np.delete(steps, axis))


def _sign_of_last_axis(shape: tuple[int, ...], spacing: tuple[float, ...], given: type) -> str:
    """Slices have square pixels, and are usually square themselves."""
    if not math.isclose(spacing[0], spacing[2], rel_tol=1e-3):
        square = math.isclose(spacing[0], spacing[1], rel_tol=1e-3)
        return "the spacing is equal along the first two axes" if square else ""
    if given.__module__.startswith("nibabel."):
        return "nibabel's arrays are in the order (i, j, k)"
    return f"the shape is {shape}" if shape[0] == shape[1] != shape[2] else ""


@dataclasses.dataclass(frozen=True)
class ArrayMapping:
    """Maps arrays whose axes are (slice, row, column), perhaps with colour after them."""

    settings: Settings
    spacing: tuple[float, ...]
    workers: int | None = None
    claim: Claim = None
    inverted: bool = False

    def frames(self, frames: list[Any], mask: Mask[Any]) -> tuple[list[Any], Settings]:
        """The results, with one range for all; and the settings, with the defaults filled in that are known by now."""
        shape = tuple(frames[0].shape[:3])
        if math.prod(shape[1:]) > MAX_PLANE:
            raise ArgumentError(f"The image has slices of {shape[1:]}, past the limit of 16384² pixels. Crop it.")
        if is_lazy(frames[0]):
            return self._lazily(frames, mask, shape)
        whole = brightness(frames[0] if len(frames) == 1 else np.concatenate(frames))
        scan = dataclasses.replace(Inspection.of_array(whole, claim=self.claim), frames=len(frames))
        equaliser = self._equaliser(self._resolved(scan, mask), shape, 1)
        results, outcomes = zip(*(self.in_memory(frame, mask, equaliser) for frame in frames), strict=True)
        if guessed := {z for own in outcomes for z in own.guessed_slices}:
            log.info(found_a_brain(guessed, "counting from 0"))
        for caution in dict.fromkeys(each for own in outcomes for each in own.cautions):
            log.warning(caution)
        return list(results), equaliser.resolved.settings

    def _resolved(self, scan: Inspection, mask: Mask[Any]) -> Resolved:
        resolved = resolve(self.settings, scan, mask)
        log.info("Range: %g to %g.", *resolved.value_range)
        for note in resolved.notes:
            log.warning(note)
        return resolved

    def _equaliser(self, resolved: Resolved, shape: tuple[int, ...], copies: int) -> Equaliser:
        """`copies` of volume mode's coarse histogram must fit in memory."""
        equaliser = Equaliser.of(resolved, shape, self.spacing, self.inverted)
        needed = copies * 4 * math.prod(equaliser.grid.cells) * min(equaliser.levels, math.prod(shape))
        if equaliser.weighs_volume and needed > (limit := memory_limit(None)):
            raise MemoryLimitError(
                f"The histogram of this volume may need {in_words(needed)}, more than the {in_words(limit)} to spare. "
                "Raise downscale, or use `process`, which keeps it on disk."
            )
        return equaliser

    def _lazily(self, frames: list[Any], mask: Mask[Any], shape: tuple[int, ...]) -> tuple[list[Any], Settings]:
        from whe_dask.pipeline.stages import lazy

        scan, sample = lazy.inspection(frames, self.claim)
        count = len(frames)
        if not (self.settings.fixed_range and needs_sample(self.settings, mask)):
            equaliser = self._equaliser(self._resolved(scan, mask), shape, 2)
            return [lazy.tone_map(frame, mask, equaliser) for frame in frames], equaliser.resolved.settings
        plane, dtype, name = scan.plane, scan.dtype, Mask[Any](mask.name)

        def make(taken: np.ndarray) -> Equaliser:
            seen = dataclasses.replace(Inspection.of_sample(taken, plane, dtype, self.claim), frames=count)
            resolved = self._resolved(seen, name)
            # Blocks cannot report back, so the sample must show the head.
            apart = tuple((np.multiply(self.spacing[1:], plane) / taken.shape[1:]).tolist())
            if flattens_blood(resolved.settings) and any(shows_head(each, apart, resolved.offset) for each in taken):
                log.warning(FLATTENS_BLOOD)
            return self._equaliser(resolved, shape, 0)

        like, later = self._equaliser(provisional(self.settings, plane, dtype), shape, 2), lazy.deferred(make, sample)
        return [lazy.tone_map(frame, mask, like, later) for frame in frames], like.resolved.settings

    def in_memory(self, volume: np.ndarray, mask: Mask[np.ndarray], equaliser: Equaliser) -> tuple[np.ndarray, Outcome]:
        source, executor = ArrayReader(volume), Executor.of(self.workers)
        out = np.empty((*source.shape, *(source.channels or equaliser.channels)), equaliser.dtype)
        budget = _budget(volume.shape, volume.dtype, dataclasses.replace(equaliser), executor.resources())
        executor.start(budget.workers)
        context = TaskContext(source, mask.through(ArrayReader), equaliser, ArrayReader(out), budget.slab)
        if budget.slabs == budget.parts == 1 and not equaliser.weighs_volume:  # Dask would add a sixth to one slice.
            return out, context.outcome([map_slab(context, 0, range(len(out)), None)])
        return out, run_mapping(context, budget, executor, no_progress)


@lru_cache(maxsize=8)
def _budget(shape: tuple[int, ...], dtype: np.dtype[Any], equaliser: Equaliser, resources: Resources) -> Budget:
    """Kept, for a program that maps slice after slice. Give an `equaliser` that is not used, and so stays small."""
    like = ArrayReader(np.broadcast_to(np.zeros((), dtype), shape))
    return fit(Footprint("The image", like, None, equaliser, np.dtype(equaliser.dtype)), resources)
