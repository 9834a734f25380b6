"""The loops over pixels and cells: counting, clipping and looking up.

A layer of cells has the shape (pairs of bins, rows, columns, 2), which is how the transforms want it.
"""

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import load, picker, store

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]

# Each block of bins adds a correction to the base curve. They are summed in fixed point: integer addition is
# associative, so the bytes of the result do not depend on how the blocks were shared out among tasks.
_ONE = np.float32(1 << 29)  # enclosure.py has the same.
# Pixels that stay in the L2 cache while all bins of a block pass over them.
_PIECE = 16384

_by_bin = picker(0, 8, 2, 10, 1, 9, 3, 11)


@kernel
def count(
    counted: np.ndarray,
    bin_of: np.ndarray,
    weights: np.ndarray,
    first: int,
    rows: Axis,
    columns: Axis,
    share: float,
    layer: np.ndarray,
) -> None:
    """Add `share` of a slice to `layer`, whose bins start at `first`. Levels have `weights`; axes are `overlaps`."""
    pixel, cell, part = columns
    flat, plane = layer.reshape(-1), layer[0].size
    # For each level: where its bin starts in `flat`, and its weight, which is 0 if the bin is not in this layer.
    place, worth = np.empty(len(bin_of), np.uint32), np.empty(len(bin_of), np.float32)
    for z in range(len(bin_of)):
        lane = bin_of[z] - first
        place[z], worth[z] = (lane >> 1) * plane + (lane & 1), weights[z] if 0 <= lane < 2 * len(layer) else 0
    for i in range(len(rows[0])):
        line, weight = counted[rows[0][i]], np.float32(rows[2][i] * share)
        start = index(rows[1][i] * layer.shape[2] * 2)
        for j in range(len(pixel)):
            z = line[pixel[j]]
            if worth[z] > 0:
                flat[start + place[z] + index(2) * cell[j]] += weight * part[j] * worth[z]


@kernel
def clip_and_sum(layer: np.ndarray, scale: np.ndarray, caps: np.ndarray) -> None:
    """Scale each cell's histogram, clip it to `caps` and replace it by its running sum."""
    factors, totals = scale.reshape(-1), np.zeros(scale.size, np.float32)
    for pair in range(len(layer)):
        cells, even_cap, odd_cap = layer[pair].reshape(-1), caps[2 * pair], caps[2 * pair + 1]
        for i in range(len(totals)):
            even = totals[i] + _limited(cells[index(2 * i)] * factors[i], even_cap)
            odd = even + _limited(cells[index(2 * i + 1)] * factors[i], odd_cap)
            cells[index(2 * i)], cells[index(2 * i + 1)], totals[i] = even, odd, odd


@kernel
def look_up(
    sums: np.ndarray,
    first: int,
    level: np.ndarray,
    fraction: np.ndarray,
    bins: Axis,
    rows: Axis,
    columns: Axis,
    correction: np.ndarray,
) -> None:
    """Add one block's part of `below − total · t / m` to `correction`; the axes are `neighbours`.

    `sums` holds running sums from bin `first` on, and `bins` is the bin, start and span of each level.
    """
    bin_of, start, span = bins
    left, right, rightness = columns
    lanes, cells, width = 2 * len(sums), sums.shape[2], level.shape[1]
    per_level = np.float32(1 / (len(bin_of) - 1))
    # For each cell of one row and each bin: the sums before that bin at the four centres around, side by side.
    # A pixel's eight values, before and after its bin, are then one vector.
    stride = 4 * (lanes + 1)
    table, loaded = np.zeros(cells * stride + 4, np.float32), -1
    # Per level: where its vector is, and where it lies in its bin. Levels outside the block stick to the block's ends.
    offset, place = np.empty(len(bin_of), np.uint32), np.empty((len(bin_of), 2), np.float32)
    for z in range(len(bin_of)):
        lane = bin_of[z] - first
        offset[z] = 4 * min(max(lane, 0), lanes - 1)
        place[z, 0] = 0 if lane < 0 else 1 if lane >= lanes else start[z]
        place[z, 1] = span[z] if 0 <= lane < lanes else 0
    corners, shares = np.empty(8 * width, np.float32), np.empty(width, np.float32)
    totals, row_totals = np.empty((2, width), np.float32), sums[len(sums) - 1]
    for y in range(level.shape[0]):
        upper, lowerness = rows[0][y], rows[2][y]
        if upper != loaded:
            loaded, lower = upper, min(upper + 1, sums.shape[1] - 1)
            _fill_table(sums, upper, lower, stride, table)
            for x in range(width):
                for side in range(2):
                    row = lower if side else np.int64(upper)
                    on_left = row_totals[row, left[x], 1]
                    totals[side, x] = on_left + (row_totals[row, right[x], 1] - on_left) * rightness[x]
        # Fetching and arithmetic are separate loops, so that the second is vectorised.
        for x in range(width):
            z = level[y, x]
            store(corners, 8 * x, load(table, left[x] * stride + offset[z]))
            shares[x] = place[z, 0] + place[z, 1] * fraction[y, x]
        for x in range(width):
            at, share = 8 * x, shares[x]
            upper_left = _between(corners[at], corners[at + 4], share)
            lower_left = _between(corners[at + 1], corners[at + 5], share)
            top = _between(upper_left, _between(corners[at + 2], corners[at + 6], share), rightness[x])
            bottom = _between(lower_left, _between(corners[at + 3], corners[at + 7], share), rightness[x])
            position = (np.float32(np.int32(level[y, x])) + fraction[y, x]) * per_level
            value = _between(top - totals[0, x] * position, bottom - totals[1, x] * position, lowerness)
            correction[y, x] += np.int32(value * _ONE)


@inner
def _between(a: float, b: float, share: float) -> float:
    return a + (b - a) * share


@inner
def _fill_table(sums: np.ndarray, upper: int, lower: int, stride: int, table: np.ndarray) -> None:
    cells = sums.shape[2]
    for pair in range(len(sums)):
        above, below = (pair * sums.shape[1] + upper) * cells * 2, (pair * sums.shape[1] + lower) * cells * 2
        for x in range(cells):
            at = x * stride + 8 * pair + 4
            if x + 4 <= cells:
                store(table, at, _by_bin(load(sums, above + 2 * x), load(sums, below + 2 * x)))
                continue
            for k in range(8):
                table[index(at + k)] = sums[pair, lower if k & 1 else upper, min(x + (k >> 1 & 1), cells - 1), k >> 2]


@kernel
def add_exactly(
    layer: np.ndarray,
    scale: np.ndarray,
    caps: np.ndarray,
    levels: np.ndarray,
    count: int,
    pixels: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """`clip_and_sum` and `look_up` in one, where each cell is a pixel and each bin one of `levels`.

    There are `count` levels in all. `scale` and the `pixels` (level, fraction, correction) are flat.
    """
    one, per_level = np.float32(1), np.float32(1 / count)
    flat = layer.reshape(len(layer), -1)
    for first in range(0, len(scale), _PIECE):
        level, fraction, correction = pixels[0][first : first + _PIECE], pixels[1][first:], pixels[2][first:]
        factors = scale[first:]
        for pair in range(len(layer)):
            cells, even, odd = flat[pair, 2 * first :], np.float32(levels[2 * pair]), np.float32(levels[2 * pair + 1])
            even_cap, odd_cap = caps[2 * pair], caps[2 * pair + 1]
            for i in range(len(level)):
                z, within = np.float32(np.int32(level[i])), fraction[i]
                position = (z + within) * per_level
                low = _limited(cells[2 * i] * factors[i], even_cap) * (_limited(z - even + within, one) - position)
                high = _limited(cells[2 * i + 1] * factors[i], odd_cap) * (_limited(z - odd + within, one) - position)
                correction[i] += np.int32((low + high) * _ONE)


@inner
def _limited(value: np.float32, top: np.float32) -> np.float32:
    return min(max(value, np.float32(0)), top)


@kernel
def blend(a: np.ndarray, b: np.ndarray, share: float) -> None:
    """Move the flat array `a` by `share` of the way to `b`."""
    for i in range(len(a)):
        a[i] = a[i] + (b[i] - a[i]) * share


@kernel
def finish(
    correction: np.ndarray,
    level: np.ndarray,
    fraction: np.ndarray,
    levels: int,
    inverted: bool,
    white: float,
    out: np.ndarray,
) -> None:
    """Complete the sum of all blocks to the result, from 0 to `white`. All arrays are flat."""
    zero, one, per_level = np.float32(0), np.float32(1), np.float32(1 / levels)
    for i in range(len(out)):
        z = np.int32(level[i])
        value = min(max((np.float32(z) + fraction[i]) * per_level + np.float32(correction[i]) / _ONE, zero), one)
        if z == levels - 1 and fraction[i] == one:
            value = one
        out[i] = zero if z == levels else np.float32(white) * (one - value if inverted else value)
