"""The steps of the method, bound to one grid and one set of settings."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whe_dask.method import histograms
from whe_dask.method.dithering import quantise
from whe_dask.method.grid import Grid, neighbours, overlaps
from whe_dask.method.levels import Bins, Levelled, to_bins, to_levels
from whe_dask.method.scratch import Scratch
from whe_dask.method.smoothing import smooth
from whe_dask.method.weights import Law, Spectrum, spectrum
from whe_dask.runtime import checkpoint
from whe_dask.settings import Settings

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
    law: Law
    value_range: tuple[float, float]
    levels: int
    clip_limit: float
    dither_levels: bool
    dtype: str
    inverted: bool

    @classmethod
    def of(
        cls, settings: Settings, shape: tuple[int, ...], spacing: tuple[float, ...], inverted: bool = False
    ) -> "Equaliser":
        """For resolved `settings` and a volume of `shape` (slices, rows, columns)."""
        assert settings.levels and settings.downscale and isinstance(settings.value_range, tuple)
        axes = slice(-3 if settings.mode == "volume" else -2, None)
        # Rounded, so that a scan gives the same bytes whether its format keeps spacings as text or as float32.
        rounded = tuple(float(f"{np.float32(step):.6g}") for step in spacing[axes])
        grid = Grid.tile(shape[axes], rounded, settings.downscale)
        return cls(
            grid,
            Law.of(settings),
            settings.value_range,
            settings.levels,
            settings.clip_limit,
            settings.dither_levels,
            settings.dtype,
            inverted,
        )

    def partial(self, levelled: Levelled, part: int = 0, parts: int = 1) -> np.ndarray:
        """What every `parts`-th page of a slice, from `part` on, adds to the result. The parts are summed."""
        bins = self.bins_of(levelled)
        partial = levelled.scratch.zeros("partial", levelled.level.shape, np.int32)
        for page, layer, scale in self.smoothed_pages(levelled, bins, part, parts):
            self.add_page(layer, scale, bins, page, levelled, partial)
        return partial

    def smoothed_pages(
        self, levelled: Levelled, bins: Bins, part: int = 0, parts: int = 1
    ) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """A slice's pages with their local histograms and scale. Each reuses the memory of the one before."""
        pages = self.grid.pages(len(bins))[part::parts]
        if not pages:
            return
        scale = np.ones(self.grid.cells, np.float32)
        if bins.has_outside:
            presence = np.zeros((1, *self.grid.cells, 2), np.float32)
            self.count_presence(levelled, presence)
            self.smooth(presence)
            scale = self.to_scale(presence)
            del presence
        for page in pages:
            checkpoint()
            layer = levelled.scratch.zeros("page", (len(page) // 2, *self.grid.cells, 2), np.float32)
            self.count(levelled, bins, page.start, layer)
            self.smooth(layer)
            yield page, layer, scale

    def to_levels(self, plane: np.ndarray, inside: np.ndarray | None, scratch: Scratch | None = None) -> Levelled:
        """The result is valid until `scratch` serves the next slice."""
        return to_levels(plane, inside, self.value_range, self.levels, self.dither_levels, scratch or Scratch())

    @staticmethod
    def loads(census: np.ndarray) -> np.ndarray:
        """Each level's share of the pixels inside a slice."""
        return census / max(census[:-1].sum(), 1)

    def bins_of(self, levelled: Levelled) -> Bins:
        census = levelled.census()
        return self.to_bins(census, self.loads(census))

    def to_bins(self, census: np.ndarray, loads: np.ndarray) -> Bins:
        """Choose the bins. In a volume, `loads` is each level's highest in any slice."""
        if self.grid.exact:
            return to_bins(census, loads, 0.0)
        crowding = self._spectrum.own_share * math.prod(self.grid.cells[-2:])
        return to_bins(census, loads, min(_BIN_SHARE, _BIN_LOCAL_SHARE / crowding, self.clip_limit / self.levels / 2))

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
        histograms.count(levelled.counted, bin_of, first, rows, columns, share, layer)

    def smooth(self, page: np.ndarray) -> None:
        """Turn the counts on the whole grid into local histograms, in place."""
        smooth(page, self._spectrum.gains)

    @staticmethod
    def to_scale(presence: np.ndarray) -> np.ndarray:
        """The factor that makes each cell's histogram sum to 1, from the smoothed counts of `count_presence`."""
        return 1 / np.maximum(presence[0, ..., 0], np.float32(1e-20))

    def add_page(
        self, layer: np.ndarray, scale: np.ndarray, bins: Bins, page: range, levelled: Levelled, partial: np.ndarray
    ) -> None:
        """Clip a layer of local histograms, perhaps in place, and add what it gives a slice to `partial`."""
        if self.grid.exact:  # There is nothing to interpolate, so one pass does it.
            pixels = levelled.level.ravel(), levelled.fraction.ravel(), partial.ravel()
            levels = bins.first_levels[page.start :]
            histograms.add_exactly(layer, scale.ravel(), self._caps(bins, page), levels, self.levels, pixels)
        else:
            self.clip(layer, scale, bins, page)
            self.look_up(layer, bins, page, levelled, partial)

    def clip(self, layer: np.ndarray, scale: np.ndarray, bins: Bins, page: range) -> None:
        """Turn a layer of local histograms into clipped running sums, in place."""
        histograms.clip_and_sum(layer, scale, self._caps(bins, page))

    def _caps(self, bins: Bins, page: range) -> np.ndarray:
        return bins.widths[page.start : page.stop] * np.float32(min(self.clip_limit / self.levels, 1))

    def blank(self) -> np.ndarray:
        """The partial result of no page."""
        return np.zeros(self.grid.shape[-2:], np.int32)

    def look_up(self, sums: np.ndarray, bins: Bins, page: range, levelled: Levelled, partial: np.ndarray) -> None:
        rows, columns = (neighbours(*axis) for axis in self._plane_axes())
        table = (bins.of, bins.start, bins.span)
        histograms.look_up(sums, page.start, levelled.level, levelled.fraction, table, rows, columns, partial)

    def finish(self, levelled: Levelled, partial: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The output slice, from the sum of all pages."""
        out = np.empty(partial.shape, self.dtype) if out is None else out
        result = out if self.dtype == "float32" else levelled.scratch.empty("values", out.shape, np.float32)
        pixels = partial.ravel(), levelled.level.ravel(), levelled.fraction.ravel()
        histograms.finish(*pixels, self.levels, self.inverted, result.reshape(-1))
        if result is not out:
            quantise(result, out)
        return out

    @cached_property
    def _spectrum(self) -> Spectrum:
        return spectrum(self.grid, self.law)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_spectrum"}

    def _plane_axes(self) -> Iterable[tuple[int, int]]:
        return zip(self.grid.shape[-2:], self.grid.cells[-2:], strict=True)


def load_kernels() -> None:
    """Map a tiny image, so that numba loads or compiles the kernels that nearly every job needs."""
    plane = np.eye(4, dtype=np.int16)
    equaliser = Equaliser.of(Settings(downscale=2).resolved((0, 1), plane.shape, True), plane.shape, (1, 1))
    levelled = equaliser.to_levels(plane, None)
    equaliser.finish(levelled, equaliser.partial(levelled))
