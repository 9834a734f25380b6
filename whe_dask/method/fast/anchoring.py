"""The loops that hold tone curves at their anchors, as `anchors.anchored` does."""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import load, repeat, store

# The edges of the levels at which the anchors lie, and the lowest and the highest grey of each.
Bounds = tuple[np.ndarray, np.ndarray, np.ndarray]

_FIXED_ONE = 1 << 29  # As in histograms.py.


@inner
def _shift(grey: Any, lowest: Any, highest: Any) -> Any:
    return min(max(grey, lowest), highest) - grey


@kernel
def anchor_tables(table: np.ndarray, bounds: Bounds, least_rise: np.float32) -> None:
    """In place, for each cell of `table` but its spare column."""
    edges, lowest, highest = bounds
    size = table.shape[2]
    steps, held = np.zeros(size + 8, np.float32), np.zeros(size + 8, np.float32)
    for z in range(size):
        steps[z] = np.float32(z) * least_rise
    for row in range(len(table)):
        for cell in range(table.shape[1] - 1):
            own, first = (row * table.shape[1] + cell) * size, np.float32(0)
            for k in range(len(edges) - 1):
                edge, count = edges[k], edges[k + 1] - edges[k]
                start, end = table[row, cell, index(edge)], table[row, cell, index(edge + count)]
                second = _shift(end, lowest[k + 1], highest[k + 1])
                slope = (second - first) / (end - start + steps[index(count)])
                for z in range(0, count, 8):  # What spills over is put right by the next part.
                    greys = load(table, own + edge + z)
                    risen = greys - repeat(start, start) + load(steps, z)
                    store(held, edge + z, greys + (repeat(first, first) + repeat(slope, slope) * risen))
                first = second
            for z in range(edges[len(edges) - 1]):
                table[row, cell, index(z)] = held[index(z)]


@kernel
def anchor_pixels(
    corrections: np.ndarray, level: np.ndarray, fraction: np.ndarray, bounds: Bounds, least_rise: float
) -> None:
    """Change the first of the `corrections`, that of each pixel's own value. The others are at the inner anchors."""
    edges, lowest, highest = bounds
    last = len(edges) - 1
    levels = edges[last]
    for y in range(level.shape[0]):
        for x in range(level.shape[1]):
            position, k = min(level[y, x] + np.float64(fraction[y, x]), levels), 0
            while k < last - 1 and edges[k + 1] <= position:
                k += 1
            start = edges[k] / levels + (corrections[k, y, x] / _FIXED_ONE if k else 0.0)
            end = edges[k + 1] / levels + (corrections[k + 1, y, x] / _FIXED_ONE if k + 1 < last else 0.0)
            first, second = _shift(start, lowest[k], highest[k]), _shift(end, lowest[k + 1], highest[k + 1])
            risen = position / levels + corrections[0, y, x] / _FIXED_ONE - start + least_rise * (position - edges[k])
            share = min(max(risen / (end - start + least_rise * (edges[k + 1] - edges[k])), 0.0), 1.0)
            corrections[0, y, x] += np.int32((first + (second - first) * share) * _FIXED_ONE)
