"""The method as a lazy Dask array, for input that is one. Slices are along the first axis."""

from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import delayed

from whe_dask.formats.reader import cut
from whe_dask.method import layers
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.ranges import Extent
from whe_dask.pipeline.plan import usual_slab
from whe_dask.pipeline.tasks import Slab

# How many bins there will be is not known when the graph is built, so a fixed number of tasks shares them.
_CONVOLUTIONS = 8


def extent(volume: da.Array) -> Extent:
    blocks = volume.to_delayed().ravel()
    return sum(dask.compute(*(delayed(_extent)(block) for block in blocks)), Extent())


def tone_map(volume: da.Array, mask: Any, equaliser: Equaliser) -> da.Array:
    depth = usual_slab(volume.shape)
    volume = volume.rechunk((depth, -1, -1))
    if isinstance(mask, da.Array):
        mask = mask.rechunk(volume.chunks)
    meta = np.empty((0, 0, 0), equaliser.dtype)
    if len(equaliser.grid.cells) == 2:
        return da.map_blocks(_mapped, volume, mask, _Whole(equaliser), dtype=meta.dtype, meta=meta)

    blocks = volume.to_delayed(optimize_graph=False).ravel()
    masks = mask.to_delayed(optimize_graph=False).ravel() if isinstance(mask, da.Array) else [mask] * len(blocks)
    slabs = [delayed(_slab)(block, inside, _Whole(equaliser)) for block, inside in zip(blocks, masks, strict=True)]
    steps = delayed(_steps)(_Whole(equaliser), *map(delayed(_survey), slabs))
    counts = []
    for block in cut(equaliser.grid.cells[0], max(1, depth * equaliser.grid.cells[0] // volume.shape[0])):
        slices = layers.slices_in(equaliser, block)
        counts.append(delayed(_count)(steps, block, depth, *slabs[slices[0] // depth : slices[-1] // depth + 1]))
    parts = [delayed(_convolve)(steps, part, *counts) for part in range(_CONVOLUTIONS)]
    results = [delayed(_look_up)(steps, slab, index * depth, *parts) for index, slab in enumerate(slabs)]
    shapes = [(n, *volume.shape[1:]) for n in volume.chunks[0]]
    return da.concatenate([da.from_delayed(*each, meta=meta) for each in zip(results, shapes, strict=True)])


class _Whole:
    """Keeps Dask from taking a dataclass apart."""

    def __init__(self, equaliser: Equaliser) -> None:
        self.equaliser = equaliser


def _extent(block: np.ndarray) -> Extent:
    return Extent.of(np.asarray(block)) if block.size else Extent()


def _slab(values: np.ndarray, mask: Any, whole: _Whole) -> Slab:
    return Slab(whole.equaliser, np.asarray(values), mask)


def _mapped(values: np.ndarray, mask: Any, whole: _Whole) -> np.ndarray:
    return _slab(values, mask, whole).mapped()


def _survey(slab: Slab) -> np.ndarray:
    return layers.survey(slab.equaliser, slab)


def _steps(whole: _Whole, *surveys: np.ndarray) -> layers.Layers:
    return layers.Layers.of(whole.equaliser, layers.join_surveys(surveys))


def _count(steps: layers.Layers, block: range, depth: int, *slabs: Slab) -> np.ndarray:
    slices = layers.slices_in(steps.equaliser, block)
    levelled = (slabs[z // depth - slices[0] // depth].levelled(z % depth) for z in slices)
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
