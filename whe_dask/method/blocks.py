"""The way for any settings: block after block of bins, each adding to a correction of every pixel.

A correction has a plane for each pixel's own value, and one for each inner anchor.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from whe_dask.method.anchors import LEAST_RISE
from whe_dask.method.curves import level_table
from whe_dask.method.fast import anchoring, histograms
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.fast.dithering import diffuse
from whe_dask.method.grid import Grid, neighbours, overlaps
from whe_dask.method.levels import Bins, Levelled, level_axis, to_bins
from whe_dask.method.tint import tinting
from whe_dask.method.way import Fetch, Way
from whe_dask.runtime import checkpoint
from whe_dask.settings import Settings

# On a coarse grid, neighbouring levels share a bin while they hold at most this share of a slice's pixels ...
_BIN_SHARE = 0.004
# ... and while they would hold at most this share of a local histogram if they all lay in one cell.
_BIN_LOCAL_SHARE = 0.05


class Blockwise(Way[Levelled]):
    def __init__(self, settings: Settings, offset: float, grid: Grid, inverted: bool) -> None:
        super().__init__(settings, offset, grid, inverted)
        self._table, self._axis = level_table(settings), level_axis(settings, offset)
        self._inner_anchors = self._anchors.edges[1:-1].tolist() if self._anchors else []
        self._correction_shape = (1 + len(self._inner_anchors), *grid.shape[-2:])

    def place(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers) -> Levelled:
        levelled = self._axis.level(plane, inside, buffers)
        return replace(levelled, head=self._head.shares(levelled.values)) if self._head else levelled

    def map_slice(self, placed: Levelled, out: np.ndarray) -> None:
        self.finish(placed, self.correction(placed), out)

    def correction(self, levelled: Levelled, part: int = 0, parts: int = 1) -> np.ndarray:
        """What every `parts`-th block of bins, from `part` on, adds to the base curve. The parts are summed."""
        correction = levelled.buffers.zeros("correction", self._correction_shape, np.int32)
        if self._table.quiet_caps.any():
            bins = self.bins_of(levelled)
            for block, layer, scale in self.smoothed_blocks(levelled, bins, part, parts):
                self.add_block(layer, scale, bins, block, levelled, correction)
        return correction

    def smoothed_blocks(
        self, levelled: Levelled, bins: Bins, part: int = 0, parts: int = 1
    ) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """A slice's blocks with their local histograms and scale. Each reuses the memory of the one before."""
        blocks, presence = self.grid.blocks(len(bins))[part::parts], None
        if blocks and self.needs_presence(bins):
            presence = np.zeros((1, *self.grid.cells, 2), np.float32)
            self.count_presence(levelled, presence)
            self.smooth(presence)
        scale = None
        for block in blocks:
            checkpoint()
            layer = levelled.buffers.zeros("block", (len(block) // 2, *self.grid.cells, 2), np.float32)
            self.count(levelled, bins, block.start, layer)
            self.smooth(layer)
            scale, presence = self.scale(layer, presence) if scale is None else scale, None
            yield block, layer, scale

    @staticmethod
    def loads(census: np.ndarray) -> np.ndarray:
        """Each level's share of the pixels inside a slice."""
        return census / max(census[:-1].sum(), 1)

    def bins_of(self, levelled: Levelled) -> Bins:
        census = levelled.census()
        return self.to_bins(census, self.loads(census))

    def to_bins(self, census: np.ndarray, loads: np.ndarray) -> Bins:
        """Choose the bins. In a volume, `loads` is each level's highest in any slice."""
        settings = self._settings
        if self.grid.exact or settings.slope_limit or settings.level_weights:  # Unlike levels cannot share a bin.
            return to_bins(census, loads, 0.0)
        crowding = self.spectrum.own_share * math.prod(self.grid.cells[-2:])
        return to_bins(census, loads, min(_BIN_SHARE, _BIN_LOCAL_SHARE / crowding, self._table.noisy_caps[0] / 2))

    def needs_presence(self, bins: Bins) -> bool:
        if self._settings.level_weights:
            return len(bins) > self.grid.block_size
        return bins.has_outside

    def count(self, levelled: Levelled, bins: Bins, first: int, layer: np.ndarray, share: float = 1.0) -> None:
        """Add `share` of a slice to a layer of cells that holds the bins from `first` on."""
        self._count(levelled, bins.of, first, layer, share)

    def count_presence(self, levelled: Levelled, layer: np.ndarray, share: float = 1.0) -> None:
        """Count the pixels that are inside the image, whatever their level, into the first bin."""
        bin_of = np.zeros(self.levels + 1, np.int32)
        bin_of[-1] = -1
        self._count(levelled, bin_of, 0, layer, share)

    def _count(self, levelled: Levelled, bin_of: np.ndarray, first: int, layer: np.ndarray, share: float) -> None:
        rows, columns = (overlaps(*axis) for axis in self._plane_axes())
        weights = self._table.weights.astype(np.float32)
        histograms.count(levelled.counted, bin_of, weights, first, rows, columns, share, layer)

    def scale(self, layer: np.ndarray, presence: np.ndarray | None) -> np.ndarray:
        """The factor that makes each cell's histogram sum to 1. Give the smoothed `presence` where it is needed."""
        if presence is not None:
            sums = presence[0, ..., 0]
        elif self._settings.level_weights:
            both = layer.sum(axis=0)
            sums = both[..., 0] + both[..., 1]
        else:
            return np.ones(layer.shape[1:-1], np.float32)
        return 1 / np.maximum(sums, np.float32(1e-20))

    def add_block(
        self, layer: np.ndarray, scale: np.ndarray, bins: Bins, block: range, levelled: Levelled, correction: np.ndarray
    ) -> None:
        """Clip a layer of local histograms, perhaps in place, and add what it gives a slice to `correction`."""
        if self.grid.exact:  # There is nothing to interpolate, so one pass does it.
            levels, caps = bins.first_levels[block.start :], self._caps(bins, block, levelled.noise)
            for planes in self._looked_up(levelled, correction):
                histograms.add_exactly(layer, scale.ravel(), caps, levels, self.levels, tuple(map(np.ravel, planes)))
        else:
            self.clip(layer, scale, bins, block, levelled.noise)
            self.look_up(layer, bins, block, levelled, correction)

    def clip(self, layer: np.ndarray, scale: np.ndarray, bins: Bins, block: range, noise: float) -> None:
        """Turn a layer of local histograms into clipped running sums, in place."""
        histograms.clip_and_sum(layer, scale, self._caps(bins, block, noise))

    def _caps(self, bins: Bins, block: range, noise: float) -> np.ndarray:
        firsts = np.minimum(bins.first_levels[block.start : block.stop], self.levels - 1)
        return bins.widths[block.start : block.stop] * self._table.caps(noise)[firsts].astype(np.float32)

    def blank(self) -> np.ndarray:
        """The correction of no block."""
        return np.zeros(self._correction_shape, np.int32)

    def look_up(self, sums: np.ndarray, bins: Bins, block: range, levelled: Levelled, correction: np.ndarray) -> None:
        rows, columns = (neighbours(*axis) for axis in self._plane_axes())
        table = (bins.of, bins.start, bins.span)
        for level, fraction, own in self._looked_up(levelled, correction):
            histograms.look_up(sums, block.start, level, fraction, table, rows, columns, own)

    def _looked_up(self, levelled: Levelled, correction: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The level, the fraction and the plane of `correction`: for each pixel's own value, then for each anchor."""
        yield levelled.level, levelled.fraction, correction[0]
        for edge, own in zip(self._inner_anchors, correction[1:], strict=True):
            (level := levelled.buffers.empty("anchor", own.shape, np.uint32)).fill(edge)
            yield level, levelled.buffers.zeros("no fraction", own.shape, np.float32), own

    def finish(self, levelled: Levelled, correction: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The output slice, from the sum of all blocks. That is used up."""
        if self._anchors:
            anchoring.anchor_pixels(correction, levelled.level, levelled.fraction, tuple(self._anchors), LEAST_RISE)
        if self._head and levelled.head is not None:
            self._head.blend_pixels(correction[0], levelled.level, levelled.fraction, levelled.head)
        out = self.empty(*levelled.level.shape) if out is None else out
        with tinting(self._tint, levelled.values, levelled.buffers, out) as greys:
            self._to_greys(levelled, correction[0], greys)
        return out

    def _to_greys(self, levelled: Levelled, correction: np.ndarray, out: np.ndarray) -> None:
        result = out if self._settings.dtype == "float32" else levelled.buffers.empty("values", out.shape, np.float32)
        pixels = correction.ravel(), levelled.level.ravel(), levelled.fraction.ravel()
        white = 1.0 if result is out else float(np.iinfo(out.dtype).max)
        histograms.finish(*pixels, self.levels, self._inverted, white, result.reshape(-1))
        if result is not out and self._settings.dither:
            diffuse(result, white, out)
        elif result is not out:
            np.add(result, np.float32(0.5), out=out, casting="unsafe")

    def _plane_axes(self) -> Iterable[tuple[int, int]]:
        return zip(self.grid.shape[-2:], self.grid.cells[-2:], strict=True)

    def survey(self, slices: Iterable[Levelled]) -> np.ndarray:
        """Two rows: the pixels in each level, and each level's highest share of any one slice."""
        return join_surveys(np.array([census, self.loads(census)]) for census in map(Levelled.census, slices))

    def bins_for(self, surveys: Callable[[], list[np.ndarray]]) -> Bins:
        census, loads = join_surveys(map(np.asarray, surveys()))
        return self.to_bins(census.astype(np.int64), loads)

    def count_pairs(self, placed: Levelled, bins: Bins, pairs: range, layer: np.ndarray, share: float) -> None:
        self.count(placed, bins, 2 * pairs.start, layer, share)
        if pairs.stop > len(bins) // 2:
            self.count_presence(placed, layer[-1:], share)

    def look_up_slices(
        self, slices: range, placed: Callable[[int], Levelled], bins: Bins, fetch: Fetch, out: np.ndarray
    ) -> None:
        layers, around = self._layers_around(slices)
        presence: Any = [None] * (layers.stop - layers.start)
        if self.needs_presence(bins):
            presence = fetch(layers, slice(len(bins) // 2, None))
        blocks = self.grid.blocks(len(bins))
        if not blocks:  # The mask is empty.
            out.fill(0)
        # With one block a slice is finished before the next begins, so all can use one plane.
        corrections = {z: self.blank() for z in slices} if len(blocks) > 1 else {}
        for block in blocks:
            sums = np.ascontiguousarray(fetch(layers, slice(block.start // 2, block.stop // 2)))
            scales = [self.scale(*each) for each in zip(sums, presence, strict=True)]
            between, upper = np.empty_like(sums[0]), np.empty_like(sums[0])
            for z, (before, after, afterness), target in zip(slices, around, out, strict=True):
                checkpoint()
                plane = placed(z)
                for clipped, layer in ((between, before), (upper, after)):
                    clipped[...] = sums[layer]
                    self.clip(clipped, scales[layer], bins, block, plane.noise)
                histograms.blend(between.ravel(), upper.ravel(), afterness)
                correction = (
                    corrections[z]
                    if corrections
                    else plane.buffers.zeros("correction", self._correction_shape, np.int32)
                )
                self.look_up(between, bins, block, plane, correction)
                if block.stop == len(bins):
                    self.finish(plane, correction, target)
            del sums


def join_surveys(surveys: Iterable[np.ndarray]) -> np.ndarray:
    """The survey of several slabs together, in any order."""
    return reduce(lambda a, b: np.array([a[0] + b[0], np.maximum(a[1], b[1])]), surveys)
