"""The head's part of the method, bound to one plane of cells: from a slice to the shares of two curves in each cell."""

from functools import cached_property, lru_cache

import numpy as np

from whe_dask.method import votes
from whe_dask.method.brain import Brain, find_brain
from whe_dask.method.curves import head_curves
from whe_dask.method.fast import enclosure
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.grid import Grid, neighbours
from whe_dask.settings import HOUNSFIELD_RANGE, Settings


def _blocks(plane: np.ndarray, spacing: tuple[float, ...], offset: float) -> votes.Blocks:
    rows, columns = votes.block_edges(plane.shape[0], spacing[0]), votes.block_edges(plane.shape[1], spacing[1])
    summary = np.empty((2, len(rows) - 1, len(columns) - 1), np.float32)
    ends = np.float32(HOUNSFIELD_RANGE[0] + offset), np.float32(HOUNSFIELD_RANGE[1] + offset)
    enclosure.summarise(plane if plane.shape[1] >= 8 else np.pad(plane, ((0, 0), (0, 8))), ends, rows, columns, summary)
    if offset:
        summary -= np.float32(offset)
    return votes.Blocks.of(summary[0], summary[1], (plane.shape[0] * spacing[0], plane.shape[1] * spacing[1]))


def find_in(plane: np.ndarray, spacing: tuple[float, ...], offset: float) -> Brain | None:
    return find_brain(_blocks(Buffers().plain(plane, None), spacing, offset))


def shows_head(plane: np.ndarray, spacing: tuple[float, ...], offset: float) -> bool:
    """Whether a slice has a brain beyond doubt."""
    brain = find_in(plane, spacing, offset)
    return brain is not None and brain.sure == 1


def had_head_curves(plane: np.ndarray, spacing: tuple[float, ...], offset: float) -> bool:
    """Whether an earlier release gave any of a slice the head's curves. 0.3.0 went by the share of the slice."""
    blocks = _blocks(Buffers().plain(plane, None), spacing, offset)
    walls = enclosure.count_walls(blocks.is_bone, blocks.is_open)[0] * blocks.is_soft
    closed, opened = (np.count_nonzero(walls >= least) / max(1, blocks.is_tissue.sum()) for least in (4, 3))
    return bool(closed > 0.04 or opened > 0.30) or find_brain(blocks) is not None


class Head:
    """For settings that have the head's curves, and a `grid` with two axes."""

    def __init__(self, settings: Settings, offset: float, grid: Grid) -> None:
        self._offset, self._grid, self._is_stated = offset, grid, settings.region == "head"
        self._curves = head_curves(settings).astype(np.float32)

    def shares(self, plane: np.ndarray) -> np.ndarray | None:
        """Of the brain's and the skull's curve in each cell, for a slice as `Buffers.plain` gives it.

        None if the slice has no brain.
        """
        blocks = _blocks(plane, self._grid.spacing, self._offset)
        brain = Brain.stated(blocks) if self._is_stated else find_brain(blocks)
        if brain is None:
            return None
        from whe_dask.method.fast.smoothing import CellFilter

        own = CellFilter.of(self._grid.cells[0], self._grid.cells[1], 8)
        own.layer.fill(0)
        enclosure.to_cells(blocks.votes(brain.belongs), *self._overlaps, own.layer, own.places)
        own.apply(self._gains)
        of_brain, of_skull, of_rest = enclosure.from_cells(own.layer, own.places, 3)
        return votes.curve_shares(of_brain, of_skull, of_rest, brain.sure, self._is_stated)

    def blend_table(self, table: np.ndarray, shares: np.ndarray) -> None:
        enclosure.blend_tables(table, shares, self._curves)

    def blend_pixels(self, correction: np.ndarray, level: np.ndarray, fraction: np.ndarray, shares: np.ndarray) -> None:
        rows, columns = (neighbours(*axis) for axis in zip(self._grid.shape, self._grid.cells, strict=True))
        enclosure.blend_pixels(correction, level, fraction, shares, self._curves, rows, columns)

    @cached_property
    def _gains(self) -> np.ndarray:
        from whe_dask.method.fast.smoothing import CellFilter
        from whe_dask.method.weights import VOTES, spectrum

        return CellFilter.gains(spectrum(self._grid, VOTES).gains, self._grid.cells[1])

    @cached_property
    def _overlaps(self) -> list[tuple[np.ndarray, ...]]:
        """For each axis: the block, the cell and the pixels that they share, for every pair that overlaps."""
        found: list[tuple[np.ndarray, ...]] = []
        for pixels, spacing, cells in zip(self._grid.shape, self._grid.spacing, self._grid.cells, strict=True):
            blocks = votes.block_edges(pixels, spacing) * cells
            edges = np.union1d(blocks, np.arange(cells + 1) * pixels)
            block, cell = np.searchsorted(blocks, edges[:-1], "right") - 1, edges[:-1] // pixels
            found.append((block.astype(np.uint32), cell.astype(np.uint32), (np.diff(edges) / cells).astype(np.float32)))
        return found


@lru_cache(maxsize=8)
def head_for(settings: Settings, offset: float, grid: Grid) -> Head | None:
    """None if the settings treat no slice as a head. In a volume too, votes count only within their slice."""
    if not settings.finds_brain:
        return None
    return Head(settings, offset, Grid(grid.shape[-2:], grid.spacing[-2:], grid.cells[-2:]))
