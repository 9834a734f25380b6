"""The loops that place pixels on the level axis, count them, and measure their noise."""

import numpy as np

from whe_dask.method.fast.jit import index, kernel
from whe_dask.method.noise import APART, PATCH


@kernel
def place_evenly(
    values: np.ndarray, lo: float, hi: float, levels: int, level: np.ndarray, fraction: np.ndarray
) -> None:
    for i in range(len(values)):
        value = np.float64(values[i])
        inside = value == value
        position = levels * min(max(((value if inside else lo) - lo) / (hi - lo), 0.0), 1.0)
        whole = min(np.floor(position), levels - 1.0)
        level[i] = np.int32(whole if inside else levels)
        fraction[i] = position - whole


@kernel
def census(counted: np.ndarray, levels: int) -> np.ndarray:
    # Four tallies in turn, so that a run of one level does not wait on one counter.
    tallies = np.zeros((levels + 1, 4), np.int64)
    for i in range(len(counted)):
        tallies[counted[i], index(i & 3)] += 1
    totals = np.empty(levels + 1, np.int64)
    for level in range(levels + 1):
        totals[level] = tallies[level, 0] + tallies[level, 1] + tallies[level, 2] + tallies[level, 3]
    return totals


@kernel
def merge(
    census: np.ndarray,
    loads: np.ndarray,
    capacity: float,
    of: np.ndarray,
    start: np.ndarray,
    span: np.ndarray,
    widths: np.ndarray,
) -> int:
    levels = len(census) - 1
    pixels = np.zeros(levels + 1)
    current, load = 0, 0.0
    for level in range(levels):
        if census[level] > 0:
            if load > 0 and load + loads[level] > capacity:
                current, load = current + 1, 0.0
            load += loads[level]
            widths[current] += 1
        of[level] = current
        pixels[current] += census[level]
    before = 0
    for level in range(levels):
        if level > 0 and of[level] != of[level - 1]:
            before = 0
        start[level] = before / max(pixels[of[level]], 1.0)
        span[level] = census[level] / max(pixels[of[level]], 1.0)
        before += census[level]
    of[levels] = -1
    return current + 1 if load > 0 else 0


@kernel
def place_between(
    values: np.ndarray, edges: np.ndarray, guide: np.ndarray, level: np.ndarray, fraction: np.ndarray
) -> None:
    """For levels of any widths. `guide` cuts the range evenly, and has the level at which each piece starts."""
    levels, lo, hi = len(edges) - 1, edges[0], edges[len(edges) - 1]
    per_piece = (len(guide) - 1) / (hi - lo)
    for i in range(len(values)):
        value = np.float64(values[i])
        if value != value:
            level[i], fraction[i] = levels, 0
            continue
        value = min(max(value, lo), hi)
        z = np.int64(guide[index(np.int64((value - lo) * per_piece))])
        while z < levels - 1 and value >= edges[index(z + 1)]:
            z += 1
        level[i], fraction[i] = z, (value - edges[index(z)]) / max(edges[index(z + 1)] - edges[index(z)], 1e-300)


@kernel
def soft_patches(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, lo: float, hi: float) -> np.ndarray:
    """The mean absolute difference of pixels `APART` in each patch whose mean is between `lo` and `hi`."""
    found, count = np.empty(len(rows) * len(columns)), 0
    sums = np.empty(values.shape[1])
    for top in rows:
        for x in range(len(sums)):
            sums[x] = 0
        for y in range(PATCH):
            line = values[top + y]
            for x in range(len(sums)):
                sums[x] += line[x]
        for left in columns:
            total = 0.0
            for x in range(PATCH):
                total += sums[index(left + x)]
            if not lo * PATCH**2 < total < hi * PATCH**2:
                continue
            down, across = 0.0, 0.0
            for a in range(PATCH - APART):
                for b in range(PATCH):
                    y, x = index(top + a), index(left + b)
                    down += abs(values[y, x] - values[y + index(APART), x])
                    y, x = index(top + b), index(left + a)
                    across += abs(values[y, x] - values[y, x + index(APART)])
            found[count] = (down + across) / (2 * PATCH * (PATCH - APART))
            count += 1
    return found[:count]
