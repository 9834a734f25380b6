"""The loops over pixels and cells: counting, clipping and looking up.

A layer of cells has the shape (pairs of bins, rows, columns, 2), which is how the transforms want it.
"""

import numpy as np

from whe_dask.method.jit import index, kernel

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]

# Partial results are summed in fixed point. Integer addition is associative, so the bytes of the result do not depend
# on how the pages were shared out among tasks.
_ONE = np.float32(1 << 29)


@kernel
def count(
    counted: np.ndarray, bin_of: np.ndarray, first: int, rows: Axis, columns: Axis, share: float, layer: np.ndarray
) -> None:
    """Add `share` of a slice to `layer`, whose bins start at `first`; the axes are `overlaps`."""
    bins, one = index(2 * len(layer)), index(1)
    pixel, cell, part = columns
    for i in range(len(rows[0])):
        line, y, weight = counted[rows[0][i]], rows[1][i], np.float32(rows[2][i] * share)
        for j in range(len(pixel)):
            lane = index(bin_of[line[pixel[j]]] - first)  # Bins before the first wrap round to huge numbers.
            if lane < bins:
                layer[lane >> one, y, cell[j], lane & one] += weight * part[j]


@kernel
def clip_and_sum(layer: np.ndarray, scale: np.ndarray, caps: np.ndarray) -> None:
    """Scale each cell's histogram, clip it to `caps` and replace it by its running sum."""
    zero = np.float32(0)
    factors, totals = scale.reshape(-1), np.zeros(scale.size, np.float32)
    for pair in range(len(layer)):
        cells, even_cap, odd_cap = layer[pair].reshape(-1), caps[2 * pair], caps[2 * pair + 1]
        for i in range(len(totals)):
            even = totals[i] + min(max(cells[index(2 * i)] * factors[i], zero), even_cap)
            odd = even + min(max(cells[index(2 * i + 1)] * factors[i], zero), odd_cap)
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
    partial: np.ndarray,
) -> None:
    """Add one page's part of `below − total · t / m` to `partial`; the axes are `neighbours`.

    `sums` holds running sums from bin `first` on, and `bins` is the bin, start and span of each level.
    """
    bin_of, start, span = bins
    left, right, rightness = columns
    lanes, cells, width = 2 * len(sums), sums.shape[2], level.shape[1]
    per_level = np.float32(1 / (len(bin_of) - 1))
    # One row's sums, interpolated between two rows of cells, after a pair of zeros.
    stride = 2 * cells + 2
    table = np.zeros((len(sums) + 1) * stride, np.float32)
    above, below, loaded = np.zeros_like(table), np.zeros_like(table), -1
    # Per level: where the sums before and after its bin are. Levels outside the page stick to the page's ends.
    ends, place = np.empty((len(bin_of), 2), np.uint32), np.empty((len(bin_of), 2), np.float32)
    for z in range(len(bin_of)):
        lane = bin_of[z] - first
        for side in range(2):
            at = min(max(lane + side, 0), lanes) + 1
            ends[z, side] = at // 2 * stride + at % 2
        place[z, 0], place[z, 1] = start[z], span[z]
    totals = table[len(sums) * stride + 1 :]
    flat = sums.reshape(len(sums), sums.shape[1], -1)
    taken = np.empty((8, width), np.float32)
    for y in range(level.shape[0]):
        upper, lower, lowerness = rows[0][y], rows[1][y], rows[2][y]
        if lowerness == 0:
            _copy_row(flat, upper, stride, table)
        else:
            if upper != loaded:
                _copy_row(flat, upper, stride, above)
                _copy_row(flat, lower, stride, below)
                loaded = upper
            for k in range(len(table)):
                table[k] = above[k] + (below[k] - above[k]) * lowerness
        # Fetching and arithmetic are separate loops, so that the second is vectorised.
        for x in range(width):
            z, a, b = level[y, x], index(2 * left[x]), index(2 * right[x])
            low, high = ends[z, 0], ends[z, 1]
            taken[0, x], taken[1, x], taken[2, x] = table[low + a], table[high + a], totals[a]
            taken[3, x], taken[4, x], taken[5, x] = table[low + b], table[high + b], totals[b]
            taken[6, x], taken[7, x] = place[z, 0], place[z, 1]
        for x in range(width):
            share = taken[6, x] + taken[7, x] * fraction[y, x]
            position = (np.float32(np.int32(level[y, x])) + fraction[y, x]) * per_level
            on_left = taken[0, x] + (taken[1, x] - taken[0, x]) * share - taken[2, x] * position
            on_right = taken[3, x] + (taken[4, x] - taken[3, x]) * share - taken[5, x] * position
            partial[y, x] += np.int32((on_left + (on_right - on_left) * rightness[x]) * _ONE)


@kernel
def _copy_row(sums: np.ndarray, row: int, stride: int, table: np.ndarray) -> None:
    for pair in range(len(sums)):
        source, target = sums[pair, row], table[(pair + 1) * stride :]
        for k in range(len(source)):
            target[k] = source[k]


@kernel
def blend(a: np.ndarray, b: np.ndarray, share: float, out: np.ndarray) -> None:
    """Interpolate between two flat arrays."""
    for i in range(len(out)):
        out[i] = a[i] + (b[i] - a[i]) * share


@kernel
def finish(
    partial: np.ndarray, level: np.ndarray, fraction: np.ndarray, levels: int, inverted: bool, out: np.ndarray
) -> None:
    """Complete the sum of all pages to the result in 0..1. All arrays are flat."""
    zero, one, per_level = np.float32(0), np.float32(1), np.float32(1 / levels)
    for i in range(len(out)):
        z = np.int32(level[i])
        value = min(max((np.float32(z) + fraction[i]) * per_level + np.float32(partial[i]) / _ONE, zero), one)
        if z == levels - 1 and fraction[i] == one:
            value = one
        out[i] = zero if z == levels else one - value if inverted else value
