"""The method as a lazy Dask array, for input that is one. Slices are along the first axis."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed

from whe_dask.formats.reader import cut
from whe_dask.method import layers
from whe_dask.method.colour import brightness
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Inspection
from whe_dask.method.slab import Slab
from whe_dask.method.values import Claim, sample_indices
from whe_dask.pipeline.budget import usual_slab

# How many bins there will be is not known when the graph is built, so a fixed number of tasks shares them.
_CONVOLUTIONS = 8


def as_dask(array: Any) -> da.Array:
    """What is masked becomes NaN."""
    array = da.asanyarray(array)
    if isinstance(da.utils.meta_from_array(array), np.ma.MaskedArray):
        return array.map_blocks(unmasked, float, meta=np.empty((0,) * array.ndim))
    return array


def unmasked(block: Any, dtype: Any = None) -> np.ndarray:
    return block.astype(float).filled(np.nan) if np.ma.is_masked(block) else np.asarray(block, dtype)


def inspection(frames: list[da.Array], claim: Claim) -> tuple[Inspection, Any]:
    """With its sample, not yet computed."""
    whole = frames[0] if len(frames) == 1 else da.concatenate(frames)
    spread, *lines = sample_indices(*whole.shape[:3])
    down, across = (int(each[1]) if len(each) > 1 else 1 for each in lines)
    sample = delayed(_brightness)(whole[spread][:, ::down, ::across])

    def total(function: Callable[[np.ndarray], Any]) -> Any:
        blocks = (whole.rechunk({3: -1}) if whole.ndim == 4 else whole).to_delayed().ravel()
        found = dask.compute(*(delayed(_applied)(_Whole(function), block) for block in blocks))
        return reduce(operator.add, (each for each in found if each is not None))

    scan = Inspection("The image", whole.shape[1:3], whole.dtype, sample.compute, total, claim, frames=len(frames))
    return scan, sample


def deferred(make: Callable[[np.ndarray], Equaliser], sample: Any) -> Any:
    """An equaliser that is made of the sample only once the result is computed."""
    return delayed(_made)(_Whole(make), sample)


def tone_map(volume: da.Array, mask: Mask[da.Array], like: Equaliser, equaliser: Any = None) -> da.Array:
    """With `like`, or with a `deferred` equaliser that has its grid and type."""
    depth, whole = usual_slab(volume.shape), _Whole(like) if equaliser is None else equaliser
    volume = volume.rechunk((depth, *(-1,) * (volume.ndim - 1)))
    mask = mask.through(lambda voxels: voxels.rechunk(volume.chunks[:3]))
    plane = (*volume.shape[1:3], *(volume.shape[3:] or like.channels))
    meta = np.empty((0,) * (1 + len(plane)), like.dtype)
    if not like.weighs_volume and meta.ndim == 3:
        return da.map_blocks(_mapped_block, volume, mask.name, mask.voxels, whole, dtype=meta.dtype, meta=meta)

    blocks = volume.to_delayed(optimize_graph=False).ravel()
    masks = mask.through(lambda voxels: voxels.to_delayed(optimize_graph=False).ravel()).voxels
    slabs = [
        delayed(_slab)(block, mask.name, None if masks is None else masks[index], whole)
        for index, block in enumerate(blocks)
    ]
    results = _in_volume_mode(slabs, depth, like, whole) if like.weighs_volume else map(delayed(Slab.mapped), slabs)
    shapes = [(n, *plane) for n in volume.chunks[0]]
    return da.concatenate([da.from_delayed(*each, meta=meta) for each in zip(results, shapes, strict=True)])


def _in_volume_mode(slabs: list[Any], depth: int, like: Equaliser, whole: Any) -> list[Any]:
    steps, counts = delayed(_steps)(whole, *map(delayed(Slab.survey), slabs)), []
    for own in cut(like.grid.cells[0], max(1, depth * like.grid.cells[0] // like.grid.shape[0])):
        slices = layers.slices_in(like, own)
        counts.append(delayed(_count)(steps, own, depth, *slabs[slices[0] // depth : slices[-1] // depth + 1]))
    parts = [delayed(_convolve)(steps, part, *counts) for part in range(_CONVOLUTIONS)]
    return [delayed(_look_up)(steps, slab, index * depth, *parts) for index, slab in enumerate(slabs)]


class _Whole:
    """Keeps Dask from taking a dataclass or a function apart."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _brightness(block: np.ndarray) -> np.ndarray:
    return brightness(unmasked(block))


def _applied(function: _Whole, block: np.ndarray) -> Any:
    return function.content(_brightness(block)) if block.size else None


def _made(make: _Whole, sample: np.ndarray) -> _Whole:
    return _Whole(make.content(sample))


def _slab(values: np.ndarray, mask: str | None, voxels: Any, whole: _Whole) -> Slab:
    return Slab(whole.content, unmasked(values), Mask(mask, voxels).through(unmasked))


def _mapped_block(values: np.ndarray, mask: str | None, voxels: Any, whole: _Whole) -> np.ndarray:
    return _slab(values, mask, voxels, whole).mapped()


def _steps(whole: _Whole, *surveys: Any) -> layers.Layers:
    return layers.Layers.of(whole.content, lambda: list(surveys))


def _count(steps: layers.Layers, block: range, depth: int, *slabs: Slab) -> np.ndarray:
    slices = layers.slices_in(steps.equaliser, block)
    levelled = (slabs[z // depth - slices[0] // depth].placed(z % depth) for z in slices)
    return steps.count(block, range(steps.shape[1]), levelled)


def _convolve(steps: layers.Layers, part: int, *counts: np.ndarray) -> np.ndarray:
    return steps.convolve(np.concatenate([np.array_split(each, _CONVOLUTIONS, axis=1)[part] for each in counts]))


def _look_up(steps: layers.Layers, slab: Slab, start: int, *parts: np.ndarray) -> np.ndarray:
    def fetch(block: slice, pairs: slice) -> np.ndarray:
        wanted, pieces, first = range(steps.shape[1])[pairs], [], 0
        for part in parts:
            pieces.append(part[block, max(0, wanted.start - first) : max(0, wanted.stop - first)])
            first += part.shape[1]
        return np.concatenate(pieces, axis=1)

    return slab.looked_up(steps, start, fetch)
