"""Volume mode in steps that each need only a part of the volume: survey, count, convolve, look up.

The coarse histogram has the shape (layers, pairs of bins, rows, columns, 2). Where the histograms' sums need a
convolution of their own, one more pair at the end counts all pixels that are inside.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.method.equaliser import Equaliser
from whe_dask.method.fast import histograms
from whe_dask.method.grid import neighbours
from whe_dask.method.levels import Bins, Levelled, every_level
from whe_dask.method.tables import Placed, Tables
from whe_dask.runtime import checkpoint


def survey(equaliser: Equaliser, slices: Iterable[Any]) -> np.ndarray:
    """Two rows: the pixels in each level, and each level's highest share of any one slice."""
    return join_surveys(np.array([census, equaliser.loads(census)]) for census in map(Levelled.census, slices))


def join_surveys(surveys: Iterable[np.ndarray]) -> np.ndarray:
    """The survey of several slabs together, in any order."""
    joined = None
    for each in surveys:
        joined = each if joined is None else np.array([joined[0] + each[0], np.maximum(joined[1], each[1])])
    assert joined is not None
    return joined


def slices_in(equaliser: Equaliser, layers: range) -> range:
    """The slices that overlap `layers`."""
    slices, cells = equaliser.grid.shape[0], equaliser.grid.cells[0]
    return range(layers.start * slices // cells, math.ceil(layers.stop * slices / cells))


@dataclass(frozen=True)
class Layers:
    """The steps that follow the survey."""

    equaliser: Equaliser
    bins: Bins

    @classmethod
    def of(cls, equaliser: Equaliser, surveyed: Callable[[], np.ndarray]) -> "Layers":
        """The way by tables convolves every level, and so does not ask for the survey."""
        if equaliser.tables:
            return cls(equaliser, every_level(equaliser.levels))
        census, loads = surveyed()
        return cls(equaliser, equaliser.to_bins(census.astype(np.int64), loads))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the coarse histogram."""
        layers, *plane = self.equaliser.grid.cells
        return (layers, len(self.bins) // 2 + self._has_presence, *plane, 2)

    @property
    def _has_presence(self) -> bool:
        return not self.equaliser.tables and self.equaliser.needs_presence(self.bins)

    def count(self, layers: range, pairs: range, slices: Iterable[Any]) -> np.ndarray:
        """A block of the coarse histogram, from the slices that `slices_in` names."""
        counts = np.zeros((len(layers), len(pairs), *self.shape[2:]), np.float32)
        depth, cells = self.equaliser.grid.shape[0], self.shape[0]
        for z, levelled in zip(slices_in(self.equaliser, layers), slices, strict=True):
            for layer, layer_counts in zip(layers, counts, strict=True):
                share = (min((z + 1) * cells, (layer + 1) * depth) - max(z * cells, layer * depth)) / cells
                if share > 0 and self.equaliser.tables:
                    self.equaliser.tables.count(levelled, pairs.start, layer_counts, share)
                elif share > 0:
                    self.equaliser.count(levelled, self.bins, 2 * pairs.start, layer_counts, share)
                    if self._has_presence and pairs.stop == self.shape[1]:
                        self.equaliser.count_presence(levelled, layer_counts[-1:], share)
        return counts

    def convolve(self, counts: np.ndarray) -> np.ndarray:
        """Turn some pairs of all layers into local histograms, in place."""
        self.equaliser.smooth(counts.swapaxes(0, 1))
        return counts

    def look_up(
        self, slices: range, levelled: Callable[[int], Any], fetch: Callable[[slice, slice], np.ndarray]
    ) -> np.ndarray:
        """The result for `slices`. `fetch` copies layers and pairs of the convolved histogram."""
        equaliser, grid = self.equaliser, self.equaliser.grid
        before, after, afterness = neighbours(grid.shape[0], grid.cells[0])
        first = int(before[slices[0]])
        layers = slice(first, int(after[slices[-1]]) + 1)
        out = equaliser.empty(len(slices), *grid.shape[1:])
        if equaliser.tables:
            smoothed = np.ascontiguousarray(fetch(layers, slice(0, self.shape[1])))
            for z, target in zip(slices, out, strict=True):
                around = smoothed[before[z] - first], smoothed[after[z] - first]
                _look_up_between(equaliser.tables, levelled(z), *around, afterness[z], target)
            return out
        presence: Any = [None] * (layers.stop - first)
        if self._has_presence:
            presence = fetch(layers, slice(self.shape[1] - 1, None))
        blocks = grid.blocks(len(self.bins))
        if not blocks:  # The mask is empty.
            out.fill(0)
        # With one block a slice is finished before the next begins, so all can use one plane.
        corrections = {z: equaliser.blank() for z in slices} if len(blocks) > 1 else {}
        for block in blocks:
            sums = np.ascontiguousarray(fetch(layers, slice(block.start // 2, block.stop // 2)))
            scales = [equaliser.scale(*each) for each in zip(sums, presence, strict=True)]
            between, upper = np.empty_like(sums[0]), np.empty_like(sums[0])
            for z in slices:
                checkpoint()
                plane = levelled(z)
                # The limits may follow the slice's own noise, so each slice clips the two layers around it.
                for clipped, layer in ((between, before[z] - first), (upper, after[z] - first)):
                    clipped[...] = sums[layer]
                    equaliser.clip(clipped, scales[layer], self.bins, block, plane.noise)
                histograms.blend(between.ravel(), upper.ravel(), afterness[z])
                correction = (
                    corrections[z] if corrections else plane.buffers.zeros("correction", grid.shape[1:], np.int32)
                )
                equaliser.look_up(between, self.bins, block, plane, correction)
                if block.stop == len(self.bins):
                    equaliser.finish(plane, correction, out[z - slices.start])
            del sums
        return out


def _look_up_between(
    tables: Tables, placed: Placed, before: np.ndarray, after: np.ndarray, afterness: float, out: np.ndarray
) -> None:
    """The limits may follow the slice's own noise, so each slice clips the two layers around it."""
    table = tables.tabulate(before, placed.noise, placed.buffers)
    histograms.blend(table.ravel(), tables.tabulate(after, placed.noise, placed.buffers, "after").ravel(), afterness)
    tables.look_up(placed, table, out)
