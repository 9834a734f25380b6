"""The steps of the method, bound to one grid and one set of settings."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from whe_dask.method.curves import LevelTable, level_table
from whe_dask.method.fast import histograms
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.fast.dithering import diffuse
from whe_dask.method.grid import Grid, neighbours, overlaps
from whe_dask.method.head import Head, head_for
from whe_dask.method.levels import Bins, LevelAxis, Levelled, level_axis, to_bins
from whe_dask.method.resolving import Resolved
from whe_dask.method.tables import Placed, Tables, tables_for
from whe_dask.method.tint import palette_for, tinting
from whe_dask.runtime import checkpoint
from whe_dask.settings import Settings

if TYPE_CHECKING:  # pyFFTW takes most of a second to import. Until it is needed, a scan can be planned and unpacked.
    from whe_dask.method.weights import Spectrum

# On a coarse grid, neighbouring levels share a bin while they hold at most this share of a slice's pixels ...
_BIN_SHARE = 0.004
# ... and while they would hold at most this share of a local histogram if they all lay in one cell.
_BIN_LOCAL_SHARE = 0.05


@dataclass(frozen=True)
class Equaliser:
    """Tone-maps slices, or provides the steps for a volume. Small and picklable.

    With `inverted`, low values come out bright.
    """

    grid: Grid
    resolved: Resolved
    inverted: bool

    @classmethod
    def of(
        cls, resolved: Resolved, shape: tuple[int, ...], spacing: tuple[float, ...], inverted: bool = False
    ) -> "Equaliser":
        """For a volume of `shape` (slices, rows, columns)."""
        settings = resolved.settings
        axes = slice(-3 if settings.mode == "volume" and settings.clip_limit and settings.strength else -2, None)
        # Rounded, so that a scan gives the same bytes whether its format keeps spacings as text or as float32.
        rounded = tuple(float(f"{np.float32(step):.6g}") for step in spacing[axes])
        return cls(Grid.tile(tuple(shape[axes]), rounded, resolved.downscale), resolved, inverted)

    @property
    def levels(self) -> int:
        return self.resolved.levels

    @property
    def dtype(self) -> str:
        return self.resolved.settings.dtype

    @property
    def channels(self) -> tuple[int, ...]:
        return self.resolved.settings.channels

    def empty(self, *shape: int) -> np.ndarray:
        """Room for the result of that many pixels."""
        return np.empty((*shape, *self.channels), self.dtype)

    @property
    def weighs_volume(self) -> bool:
        return len(self.grid.cells) == 3

    @property
    def tables(self) -> Tables | None:
        """The quick way, if these settings can take it. It replaces the steps from `to_levels` to `finish`."""
        return self._tables

    def placed(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers) -> Levelled | Placed:
        """A slice on the level axis, in the form that its way needs. It is valid until `buffers` serve the next."""
        return self.tables.place(plane, inside, buffers) if self.tables else self.to_levels(plane, inside, buffers)

    def map_slice(self, placed: Levelled | Placed, out: np.ndarray) -> None:
        if isinstance(placed, Levelled):
            self.finish(placed, self.correction(placed), out)
            return
        assert self.tables
        layer = placed.buffers.zeros("block", self.tables.layer_shape, np.float32)
        self.tables.count(placed, 0, layer)
        self.smooth(layer)
        self.tables.look_up(placed, self.tables.tabulate(layer, placed.noise, placed.buffers), out)

    def correction(self, levelled: Levelled, part: int = 0, parts: int = 1) -> np.ndarray:
        """What every `parts`-th block of bins, from `part` on, adds to the base curve. The parts are summed."""
        correction = levelled.buffers.zeros("correction", levelled.level.shape, np.int32)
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

    def to_levels(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers | None = None) -> Levelled:
        """The result is valid until `buffers` serve the next slice."""
        levelled = self._axis.level(plane, inside, buffers or Buffers())
        return replace(levelled, head=self._head.shares(levelled.values)) if self._head else levelled

    @staticmethod
    def loads(census: np.ndarray) -> np.ndarray:
        """Each level's share of the pixels inside a slice."""
        return census / max(census[:-1].sum(), 1)

    def bins_of(self, levelled: Levelled) -> Bins:
        census = levelled.census()
        return self.to_bins(census, self.loads(census))

    def to_bins(self, census: np.ndarray, loads: np.ndarray) -> Bins:
        """Choose the bins. In a volume, `loads` is each level's highest in any slice."""
        settings = self.resolved.settings
        if self.grid.exact or settings.slope_limit or settings.level_weights:  # Unlike levels cannot share a bin.
            return to_bins(census, loads, 0.0)
        crowding = self._spectrum.own_share * math.prod(self.grid.cells[-2:])
        return to_bins(census, loads, min(_BIN_SHARE, _BIN_LOCAL_SHARE / crowding, self._table.noisy_caps[0] / 2))

    def needs_presence(self, bins: Bins) -> bool:
        """Whether the sums of the local histograms take a convolution of their own."""
        if self.resolved.settings.level_weights:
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

    def smooth(self, block: np.ndarray) -> None:
        """Turn the counts on the whole grid into local histograms, in place."""
        from whe_dask.method.fast.smoothing import smooth

        smooth(block, self._spectrum.gains)

    def scale(self, layer: np.ndarray, presence: np.ndarray | None) -> np.ndarray:
        """The factor that makes each cell's histogram sum to 1. Give the smoothed `presence` where it is needed."""
        if presence is not None:
            sums = presence[0, ..., 0]
        elif self.resolved.settings.level_weights:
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
            pixels = levelled.level.ravel(), levelled.fraction.ravel(), correction.ravel()
            levels, caps = bins.first_levels[block.start :], self._caps(bins, block, levelled.noise)
            histograms.add_exactly(layer, scale.ravel(), caps, levels, self.levels, pixels)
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
        return np.zeros(self.grid.shape[-2:], np.int32)

    def look_up(self, sums: np.ndarray, bins: Bins, block: range, levelled: Levelled, correction: np.ndarray) -> None:
        rows, columns = (neighbours(*axis) for axis in self._plane_axes())
        table = (bins.of, bins.start, bins.span)
        histograms.look_up(sums, block.start, levelled.level, levelled.fraction, table, rows, columns, correction)

    def finish(self, levelled: Levelled, correction: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The output slice, from the sum of all blocks. That is used up."""
        if self._head and levelled.head is not None:
            self._head.blend_pixels(correction, levelled.level, levelled.fraction, levelled.head)
        out = self.empty(*correction.shape) if out is None else out
        palette = palette_for(self.resolved.settings.tint, self.resolved.offset, self.dtype)
        with tinting(palette, levelled.values, levelled.buffers, out) as greys:
            self._to_greys(levelled, correction, greys)
        return out

    def _to_greys(self, levelled: Levelled, correction: np.ndarray, out: np.ndarray) -> None:
        result = out if self.dtype == "float32" else levelled.buffers.empty("values", out.shape, np.float32)
        pixels = correction.ravel(), levelled.level.ravel(), levelled.fraction.ravel()
        white = 1.0 if result is out else float(np.iinfo(out.dtype).max)
        histograms.finish(*pixels, self.levels, self.inverted, white, result.reshape(-1))
        if result is not out and self.resolved.settings.dither:
            diffuse(result, white, out)
        elif result is not out:
            np.add(result, np.float32(0.5), out=out, casting="unsafe")

    @cached_property
    def _spectrum(self) -> "Spectrum":
        from whe_dask.method.weights import DistanceWeight, spectrum

        return spectrum(self.grid, DistanceWeight.of(self.resolved.settings))

    @cached_property
    def _table(self) -> LevelTable:
        return level_table(self.resolved.settings)

    @cached_property
    def _tables(self) -> Tables | None:
        return tables_for(self.resolved.settings, self.resolved.offset, self.grid, self.inverted)

    @cached_property
    def _head(self) -> Head | None:
        return head_for(self.resolved.settings, self.resolved.offset, self.grid)

    @cached_property
    def _axis(self) -> LevelAxis:
        return level_axis(self.resolved.settings, self.resolved.offset)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _plane_axes(self) -> Iterable[tuple[int, int]]:
        return zip(self.grid.shape[-2:], self.grid.cells[-2:], strict=True)


def load_kernels(settings: Settings) -> None:
    """Map a tiny image, so that numba loads or compiles the kernels that `settings` need."""
    plane = np.eye(4, dtype=np.int16)
    small = settings.updated({"mode": "slice", "levels": 4, "downscale": min(settings.downscale or 2, 2)})
    equaliser = Equaliser.of(Resolved.of(small, (0, 1), plane.shape, True), plane.shape, (1, 1))
    equaliser.map_slice(equaliser.placed(plane, None, Buffers()), equaliser.empty(*plane.shape))
