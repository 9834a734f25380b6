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
from whe_dask.method.levels import Bins
from whe_dask.method.way import Fetch, OnLevels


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
    def of(cls, equaliser: Equaliser, surveys: Callable[[], list[Any]]) -> "Layers":
        return cls(equaliser, equaliser.way.bins_for(surveys))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the coarse histogram."""
        layers, *plane = self.equaliser.grid.cells
        return (layers, len(self.bins) // 2 + self.equaliser.way.needs_presence(self.bins), *plane, 2)

    def count(self, layers: range, pairs: range, slices: Iterable[OnLevels]) -> np.ndarray:
        """A block of the coarse histogram, from the slices that `slices_in` names."""
        counts = np.zeros((len(layers), len(pairs), *self.shape[2:]), np.float32)
        depth, cells = self.equaliser.grid.shape[0], self.shape[0]
        for z, placed in zip(slices_in(self.equaliser, layers), slices, strict=True):
            for layer, layer_counts in zip(layers, counts, strict=True):
                share = (min((z + 1) * cells, (layer + 1) * depth) - max(z * cells, layer * depth)) / cells
                if share > 0:
                    self.equaliser.way.count_pairs(placed, self.bins, pairs, layer_counts, share)
        return counts

    def convolve(self, counts: np.ndarray) -> np.ndarray:
        """Turn some pairs of all layers into local histograms, in place."""
        self.equaliser.way.smooth(counts.swapaxes(0, 1))
        return counts

    def look_up(self, slices: range, placed: Callable[[int], OnLevels], fetch: Fetch) -> np.ndarray:
        """The result for `slices`."""
        out = self.equaliser.way.empty(len(slices), *self.equaliser.grid.shape[1:])
        self.equaliser.way.look_up_slices(slices, placed, self.bins, fetch, out)
        return out
