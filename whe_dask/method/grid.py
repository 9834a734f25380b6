"""The grid of cells on which local histograms are kept."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# A block is the bins that are counted, clipped and looked up together. Its size depends on the grid alone,
# because it decides how sums are rounded. Fewer than 16 bins spend most of their time passing over the pixels.
_BLOCK_BINS = 16
_BLOCK_VALUES = 4 << 20
_MOST_BLOCK_VALUES = 32 << 20


@dataclass(frozen=True)
class Grid:
    """`cells` that tile an image of `shape` evenly, with pixels `spacing` millimetres apart; two axes or three."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    cells: tuple[int, ...]

    @classmethod
    def tile(cls, shape: tuple[int, ...], spacing: tuple[float, ...], downscale: float) -> "Grid":
        """Cells of at most `downscale` pixels across; in a volume, about as deep as they are wide."""
        steps = [downscale] * len(shape)
        if len(shape) == 3 and downscale > 1:
            steps[0] = max(1.0, downscale * math.sqrt(spacing[1] * spacing[2]) / spacing[0])
        # The tolerance keeps n / (n / 32) at 32, and a spacing stored as float32 from adding a layer.
        cells = tuple(math.ceil(n / step * (1 - 1e-6)) for n, step in zip(shape, steps, strict=True))
        return cls(shape, spacing, cells)

    @property
    def exact(self) -> bool:
        return self.cells == self.shape

    @property
    def block_size(self) -> int:
        """Bins in a block; even, because two share a transform."""
        layer = math.prod(self.cells[-2:])
        bins = _BLOCK_BINS if self.exact else max(_BLOCK_BINS, _BLOCK_VALUES // layer)
        return max(2, min(bins, _MOST_BLOCK_VALUES // layer) // 2 * 2)

    def blocks(self, bins: int) -> list[range]:
        """The blocks that cover `bins`, an even number."""
        return [range(start, min(start + self.block_size, bins)) for start in range(0, bins, self.block_size)]


@lru_cache(maxsize=16)
def overlaps(pixels: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: the pixel, the cell and the pixel's share in it, for every pair that overlaps.

    A pixel on a border is split, so flipping the image flips the counts. Neighbours in the list lie in different
    cells, which lets a processor overlap their additions; within a cell, pixels stay in order.
    """
    edges = np.union1d(np.arange(pixels + 1) * cells, np.arange(cells + 1) * pixels)
    pixel, cell, share = edges[:-1] // cells, edges[:-1] // pixels, np.diff(edges) / cells
    order = np.argsort(np.arange(len(cell)) - np.searchsorted(cell, cell), kind="stable")
    return pixel[order].astype(np.uint32), cell[order].astype(np.uint32), share[order].astype(np.float32)


@lru_cache(maxsize=16)
def neighbours(pixels: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: for each pixel the cell centres before and after it, and the weight of the latter."""
    position = np.clip(((2 * np.arange(pixels) + 1) * cells - pixels) / (2 * pixels), 0, cells - 1)
    before = np.floor(position)
    return before.astype(np.uint32), np.ceil(position).astype(np.uint32), (position - before).astype(np.float32)


@lru_cache(maxsize=16)
def lanes(pixels: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: each pixel's lane, which is its cell, or `cells + 1 + c` if the border after cell c splits it.

    Then for each cell: its share of the pixel on the border after it, and of the one on that before it.
    """
    pixel, cell, share = overlaps(pixels, cells)
    lane = np.arange(pixels) * cells // pixels
    is_split = ((np.arange(pixels) + 1) * cells - 1) // pixels > lane
    shares = np.zeros((2, cells), np.float32)
    split = is_split[pixel]
    shares[(cell != lane[pixel]).astype(int)[split], cell[split]] = share[split]
    after, before = shares
    return (lane + is_split * (cells + 1)).astype(np.int32), after, before
