"""The little that is kept of each slice as a scan passes. Slabs may come in any order, and from several threads."""

import hashlib
import math

import numpy as np

from whe_dask.method.colour import brightness
from whe_dask.settings import HOUNSFIELD_RANGE

# Bone and enamel stay below this, and 12-bit CT ends just above it.
METAL_HU = 2900
# Metal is counted for values in HU, and for those with about this offset.
USUAL_OFFSET = 1000

_MINIATURE_SIDE, _MOST_BLOCKS = 48, 4_000_000
_SAMPLED_SLICES, _SAMPLE_SIDE = 40, 64
# CT's noise is correlated between neighbours, so pixels this far apart are compared.
_APART = 2
# Metal falls by this much within that distance. Undiluted contrast agent is as dense, but fades.
_STEEP_HU = 1700
_WORD = 1 << 32
_HIGHEST = 2**24


class Slices:
    """Of a volume of this `shape`.

    Attributes
    ----------
    miniatures, block
        The means of each slice's blocks, and the rows and columns of a block. Padding counts as air.
    sums
        For each slice, sums of its values, of their squares and of their fractions. They wrap around at 2³².
    ends, metal
        The lowest and the highest value of each slice; how many are metal, without and with the usual offset.
    sampled, samples
        Some slices; and of each a lattice of pixels, and those that lie a little to their right.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        count, self.shape = shape[0], shape
        side = max(2, min(_MINIATURE_SIDE, math.isqrt(_MOST_BLOCKS // count)))
        self.block = [math.ceil(n / side) for n in shape[1:]]
        self.miniatures = np.zeros((count, *np.floor_divide(shape[1:], self.block)), np.float32)
        self.sums, self.metal = np.zeros((count, 3), np.int64), np.zeros((count, 2), np.int64)
        self.ends, self.is_seen = np.zeros((count, 2)), np.zeros(count, bool)
        self.sampled = np.unique((2 * np.arange(_SAMPLED_SLICES) + 1) * count // (2 * _SAMPLED_SLICES)).tolist()
        self.rows, self.columns = (np.arange(0, n, math.ceil(n / _SAMPLE_SIDE)) for n in shape[1:])
        self.samples = np.zeros((2, len(self.sampled), len(self.rows), len(self.columns)), np.float32)

    def take(self, z: int, plane: np.ndarray) -> None:
        """Take in slice `z`."""
        plane = brightness(plane[None])[0]
        if z in self.sampled:
            lines = plane[self.rows]
            beside = np.minimum(self.columns + _APART, self.shape[2] - 1)
            self.samples[:, self.sampled.index(z)] = lines[:, self.columns], lines[:, beside]
        # Converters differ in the padding that they leave below air.
        if plane.dtype.kind == "f":
            values = np.fmin(np.fmax(plane, HOUNSFIELD_RANGE[0], dtype=np.float32), _HIGHEST)
            whole = np.rint(values).astype(np.int32)
            self.sums[z, 2] = ((values - whole) * 65536).astype(np.int32).sum(dtype=np.int32)
        else:
            values = whole = plane.astype(np.int32)
            np.maximum(whole, int(HOUNSFIELD_RANGE[0]), out=whole)
        self.ends[z] = values.min(), values.max()
        if self.ends[z, 1] >= METAL_HU:
            self.metal[z] = [_metal_pixels(values, METAL_HU + offset) for offset in (0, USUAL_OFFSET)]
        self.miniatures[z] = self._block_means(values)
        self.sums[z, 0] = whole.sum(dtype=np.int32)
        self.sums[z, 1] = np.square(whole, out=whole).sum(dtype=np.int32)
        self.is_seen[z] = True

    def _block_means(self, values: np.ndarray) -> np.ndarray:
        (rows, columns), (down, across) = self.miniatures.shape[1:], self.block
        bands = values[: rows * down].reshape(rows, down, -1).sum(axis=1, dtype=values.dtype)
        return np.asarray(bands[:, : columns * across].reshape(rows, columns, across).mean(axis=2) / down)

    def block_of(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where these pixels are in a miniature."""
        sizes = zip((rows, columns), self.block, self.miniatures.shape[1:], strict=True)
        return tuple(np.minimum(at // size, count - 1) for at, size, count in sizes)

    def digest(self) -> str:
        """A text that is equal for equal voxels, in any order of the axes and with any offset."""
        (first, second, fractions), count = self.sums.sum(axis=0).tolist(), math.prod(self.shape)
        lowest = round(self.ends[:, 0].min())
        sums = first - count * lowest, second - 2 * lowest * first + count * lowest**2, fractions
        return hashlib.sha256(str([sorted(self.shape), [each % _WORD for each in sums]]).encode()).hexdigest()[:20]


def _metal_pixels(values: np.ndarray, least: float) -> int:
    """How many pixels of a slice have at least that value, with a steep edge at both ends of their row and column."""
    is_dense = (values >= least) & (values != values[0, 0])  # The corner may be bright padding.
    is_steep = _steep_runs(values, is_dense, least) & _steep_runs(values.T, is_dense.T, least).T
    return int(np.count_nonzero(is_steep))


def _steep_runs(values: np.ndarray, is_dense: np.ndarray, least: float) -> np.ndarray:
    """Where runs of dense pixels along the rows have a steep edge at both ends."""
    flat, dense, found = values.ravel(), np.flatnonzero(is_dense), np.zeros(values.shape, bool)
    starts, ends = dense[np.diff(dense, prepend=-2) > 1], dense[np.diff(dense, append=len(flat) + 1) > 1]
    beyond = np.maximum(flat.take(starts - _APART, mode="clip"), flat.take(ends + _APART, mode="clip"))
    found.flat[dense] = np.repeat(beyond < least - _STEEP_HU, ends - starts + 1)
    return found
