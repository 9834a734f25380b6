"""The quick way through the method, for few levels on a coarse grid: one table of greys for each cell."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from whe_dask.method.anchors import LEAST_RISE
from whe_dask.method.curves import level_table
from whe_dask.method.fast import anchoring, histograms, tables
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.fast.dithering import diffuse
from whe_dask.method.grid import Grid, lanes, neighbours
from whe_dask.method.levels import Bins, every_level, level_axis
from whe_dask.method.tint import tinting
from whe_dask.method.way import Fetch, Way
from whe_dask.settings import Settings

# Each row of pixels blends two rows of tables, which must stay small beside it.
_MOST_LEVELS = 256
_MOST_PIECES = 1 << 16
# float32 holds the values of a range within these ends finely enough.
_FURTHEST = 1 << 17


@dataclass(frozen=True)
class Placed:
    """A slice on the level axis, as `fast/tables.py` describes it. The later steps work in the same `buffers`."""

    values: np.ndarray
    position: np.ndarray
    noise: float
    buffers: Buffers
    # The shares of the head's curves in each cell, if the slice has a brain.
    head: np.ndarray | None


@lru_cache(maxsize=8)
def suits_tables(settings: Settings, offset: float, grid: Grid) -> bool:
    """Settings without points by level do not, as their levels share bins."""
    edges = level_table(settings).edges + offset
    by_level, few = settings.slope_limit or settings.level_weights, len(edges) - 1 <= min(_MOST_LEVELS, grid.block_size)
    coarse = grid.cells[-2:] != grid.shape[-2:]
    if not (by_level and few and coarse) or settings.dither_levels or np.abs(edges).max() > _FURTHEST:
        return False
    return bool(np.diff(edges).min() * _MOST_PIECES > np.ptp(edges) + 1)


class Tables(Way[Placed]):
    def __init__(self, settings: Settings, offset: float, grid: Grid, inverted: bool) -> None:
        super().__init__(settings, offset, grid, inverted)
        self._table = level_table(settings)
        self._edges = self._table.edges + offset
        self._start, self._cells = math.floor(self._edges[0]), grid.cells[-2:]
        axes = list(zip(grid.shape[-2:], self._cells, strict=True))
        self._lanes, self._neighbours = [lanes(*axis) for axis in axes], [neighbours(*axis) for axis in axes]
        self._padded = math.ceil(self.levels / 8) * 8
        self._weights = self._per_level(self._table.weights)
        self._in_order = np.arange(self._cells[0]), np.arange(self._cells[1])
        self._caps = lru_cache(maxsize=1)(lambda noise: self._per_level(self._table.caps(noise)))

    @property
    def working_bytes(self) -> int:
        """Two tables, and a layer."""
        return 12 * math.prod(self._cells) * (self.levels + 8)

    def _per_level(self, numbers: np.ndarray) -> np.ndarray:
        return np.append(numbers, np.zeros(self._padded - self.levels)).astype(np.float32)

    def place(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers) -> Placed:
        position = buffers.empty("position", plane.shape, np.float32)
        plane = buffers.plain(plane, inside)
        if plane.dtype == np.int16:
            tables.place_whole_numbers(plane, self._start, self._whole_positions, position)
        else:
            tables.place_reals(plane, np.float32(self._start), *self._pieces, self.levels, position)
        noise = level_axis(self._settings, self._offset).noise(plane)
        return Placed(plane, position, noise, buffers, self._head.shares(plane) if self._head else None)

    def map_slice(self, placed: Placed, out: np.ndarray) -> None:
        self.look_up(placed, self.table_of(placed), out)

    def table_of(self, placed: Placed) -> np.ndarray:
        """In slice mode: count, convolve and tabulate."""
        from whe_dask.method.fast.smoothing import CellFilter

        own = CellFilter.of(self._cells[0], self._cells[1], self._padded)
        own.layer.fill(0)
        tables.count(placed.position, self.levels, self._weights, *self._lanes, own.layer, own.places)
        own.apply(self._gains)
        return self._tabulated(own.layer, own.places, placed, "table")

    @cached_property
    def _gains(self) -> np.ndarray:
        from whe_dask.method.fast.smoothing import CellFilter

        return CellFilter.gains(self.spectrum.gains, self._cells[1])

    @cached_property
    def _pieces(self) -> tuple[np.float32, np.ndarray]:
        edges = self._edges - self._start
        density = 2.0 ** math.ceil(math.log2(1.5 / np.diff(edges).min()))
        middles = (np.arange(math.ceil(edges[-1] * density) + 1) + 0.5) / density
        nearest = np.searchsorted(edges[:-1] / 2 + edges[1:] / 2, middles)
        slopes = np.pad(1 / np.diff(edges), 1, "edge")
        return np.float32(density), np.column_stack(
            [edges[nearest], nearest, slopes[nearest], slopes[nearest + 1]]
        ).astype(np.float32)

    @cached_property
    def _whole_positions(self) -> np.ndarray:
        """From the loop for real numbers, so that the type of a scan changes no bit."""
        values = np.arange(self._start, math.ceil(self._edges[-1]) + 1, dtype=np.float32)[None]
        positions = np.empty_like(values)
        tables.place_reals(values, np.float32(self._start), *self._pieces, self.levels, positions)
        return positions[0]

    def _tabulated(self, layer: np.ndarray, places: tables.Places, placed: Placed, name: str) -> np.ndarray:
        """The tone curves of a layer of local histograms, for a slice with its noise."""
        table = placed.buffers.empty(name, (self._cells[0], self._cells[1] + 1, self.levels + 3), np.float32)
        tables.tabulate(layer, places, self._caps(placed.noise), table)
        return table

    def look_up(self, placed: Placed, table: np.ndarray, out: np.ndarray) -> None:
        if self._anchors:
            anchoring.anchor_tables(table, tuple(self._anchors), np.float32(LEAST_RISE))
        if self._head and placed.head is not None:
            self._head.blend_table(table, placed.head)
        white = 1.0 if out.dtype.kind == "f" else float(np.iinfo(out.dtype).max)
        steps = placed.position, table, *self._neighbours, (white, 0.0) if self._inverted else (0.0, white)
        with tinting(self._tint, placed.values, placed.buffers, out) as greys:
            if self._settings.dither and out.dtype.kind != "f":
                tables.look_up(*steps, reals := placed.buffers.empty("greys", greys.shape, np.float32))
                diffuse(reals, white, greys)
            else:
                tables.look_up(*steps, greys)

    def survey(self, slices: Iterable[Placed]) -> None:
        """Every level is convolved, whatever the slices hold."""

    def bins_for(self, surveys: Callable[[], list[Any]]) -> Bins:
        return every_level(self.levels)

    def count_pairs(self, placed: Placed, bins: Bins, pairs: range, layer: np.ndarray, share: float) -> None:
        own = placed.buffers.zeros("layer", (*self._cells, self._padded), np.float32)
        weights = self._weights * np.float32(share)
        tables.count(placed.position, self.levels, weights, *self._lanes, own, self._in_order)
        _as_pairs(layer)[..., 0] += np.moveaxis(_as_pairs(own)[..., pairs.start : pairs.stop], -1, 0)

    def look_up_slices(
        self, slices: range, placed: Callable[[int], Placed], bins: Bins, fetch: Fetch, out: np.ndarray
    ) -> None:
        layers, around = self._layers_around(slices)
        smoothed, pairs = np.zeros((layers.stop - layers.start, *self._cells, self._padded), np.float32), len(bins) // 2
        _as_pairs(smoothed)[..., :pairs] = np.moveaxis(_as_pairs(fetch(layers, slice(0, pairs)))[..., 0], 1, -1)
        for plane, (before, after, afterness), target in zip(map(placed, slices), around, out, strict=True):
            table = self._tabulated(smoothed[before], self._in_order, plane, "table")
            later = self._tabulated(smoothed[after], self._in_order, plane, "after")
            histograms.blend(table.ravel(), later.ravel(), afterness)
            self.look_up(plane, table, target)


def _as_pairs(values: np.ndarray) -> np.ndarray:
    """Two neighbours along the last axis as one number, so that they move together."""
    return values.view(np.complex64)
