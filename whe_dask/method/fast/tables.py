"""The loops of the way by tables: placing pixels, counting them, making each cell's tone curve, and looking up.

A pixel is one float32, its position on the level axis. Those outside the image lie at `levels + 1`.
A layer has the shape (rows of cells, columns of cells, levels), with the levels padded to a multiple of eight. Its
`places` say in which of its rows and columns each row and column of cells lies.
A table has the shape (rows of cells, columns of cells + 1, levels + 3): the grey at the lower edge of each level,
then white, then black twice for what is outside. Its last column only makes room for loading neighbours.
"""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import larger, load, load_numbers, load_pairs, picker, repeat, smaller, store

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]
Places = tuple[np.ndarray, np.ndarray]

_evens, _odds = picker(0, 2, 4, 6, 8, 10, 12, 14), picker(1, 3, 5, 7, 9, 11, 13, 15)
_up_1, _up_2 = picker(8, 0, 1, 2, 8, 4, 5, 6), picker(8, 8, 0, 1, 8, 8, 4, 5)
_carried, _last = picker(8, 8, 8, 8, 3, 3, 3, 3), picker(7, 7, 7, 7, 7, 7, 7, 7)


@kernel
def place_reals(
    plane: np.ndarray, start: np.float32, density: np.float32, pieces: np.ndarray, levels: int, out: np.ndarray
) -> None:
    """`pieces` cut the values from `start` on, `density` to a unit, so finely that none holds two edges of levels.

    Each has the nearest edge, that edge's position, and the slopes below and above it.
    """
    width, last, top, zero = plane.shape[1], np.float32(len(pieces) - 1), np.float32(levels), np.float32(0)
    room = width + 8
    offsets, values, beyond = np.zeros(room, np.uint32), np.zeros(room, np.float32), np.zeros(room, np.float32)
    position, below, above = np.zeros(room, np.float32), np.zeros(room, np.float32), np.zeros(room, np.float32)
    for y in range(len(plane)):
        line, target = plane[y], out[y]
        for x in range(width):
            value = np.float32(line[x]) - start
            at = value * density
            at = at if at > zero else zero
            values[x], offsets[x] = value, np.int32(np.int32(at if at < last else last) << np.int32(2))
        for x in range(0, width, 8):
            a, b = load_pairs(pieces, offsets, x, 0), load_pairs(pieces, offsets, x + 4, 0)
            store(beyond, x, load(values, x) - _evens(a, b))
            store(position, x, _odds(a, b))
            a, b = load_pairs(pieces, offsets, x, 2), load_pairs(pieces, offsets, x + 4, 2)
            store(below, x, _evens(a, b))
            store(above, x, _odds(a, b))
        for x in range(width):
            step, down, up = beyond[x], below[x], above[x]
            at = position[x] + step * (down if step < zero else up)
            at = at if at > zero else zero
            at = at if at < top else top
            target[x] = at if step == step else top + np.float32(1)


@kernel
def place_whole_numbers(plane: np.ndarray, start: int, positions: np.ndarray, out: np.ndarray) -> None:
    """`positions` are those of the numbers from `start` on."""
    offsets, first, last = np.zeros(plane.shape[1], np.uint32), np.int32(start), np.int32(len(positions) - 1)
    for y in range(len(plane)):
        line, target = plane[y], out[y]
        for x in range(len(offsets)):
            offsets[x] = min(max(np.int32(np.int32(line[x]) - first), np.int32(0)), last)
        for x in range(len(offsets)):
            target[x] = positions[offsets[x]]


@kernel
def count(
    position: np.ndarray, levels: int, weights: np.ndarray, rows: Axis, columns: Axis, layer: np.ndarray, places: Places
) -> None:
    """Add a slice to `layer`. Axes are `lanes`.

    Pixels are counted in whole numbers, for as long as they stay in one lane of rows. Weights come afterwards.
    """
    width, height, cells, padded = position.shape[1], len(places[0]), len(places[1]), layer.shape[2]
    lane_of, after, before = columns
    # The counters of the cells, a spare lane, and those of the borders. Each lane ends with one for what is outside.
    stride, outside, top, quarter = np.int32(padded + 8), np.int32(padded), np.int32(levels), width // 4
    starts, at, has_borders = np.zeros(width, np.uint32), np.zeros(width, np.uint32), False
    for x in range(width):
        starts[x], has_borders = lane_of[x] * stride, has_borders or lane_of[x] >= cells
    flat = np.zeros((2 * cells + 2 if has_borders else cells) * stride, np.uint32)
    for y in range(len(position)):
        line = position[y]
        for x in range(width):
            whole = np.int32(line[x])
            at[x] = np.int32(starts[x]) + (outside if whole > top else np.int32(whole - np.int32(whole == top)))
        # Four cells in turn, so that a run of one level does not wait on one counter.
        for x in range(quarter):
            flat[at[index(x)]] += 1
            flat[at[index(x + quarter)]] += 1
            flat[at[index(x + 2 * quarter)]] += 1
            flat[at[index(x + 3 * quarter)]] += 1
        for x in range(4 * quarter, width):
            flat[at[x]] += 1
        lane = rows[0][y]
        if y + 1 < len(position) and rows[0][y + 1] == lane:
            continue
        is_border = lane > height
        for side in range(1 + is_border):
            row = lane - height - 1 + side if is_border else lane
            share = _all(rows[2][row] if side else rows[1][row] if is_border else np.float32(1))
            for cell in range(cells):
                target, own = (places[0][row] * layer.shape[1] + places[1][cell]) * padded, cell * stride
                left, from_left, from_right = own + cells * stride, _all(before[cell]), _all(after[cell])
                for z in range(0, padded, 8):
                    found = load_numbers(flat, own + z)
                    if has_borders:
                        found = found + load_numbers(flat, left + z) * from_left
                        found = found + load_numbers(flat, left + stride + z) * from_right
                    store(layer, target + z, load(layer, target + z) + found * load(weights, z) * share)
        for i in range(len(flat)):
            flat[i] = 0


@inner
def _all(number: Any) -> Any:
    return repeat(number, number)


@inner
def _running_sums(values: Any) -> Any:
    zero = _all(np.float32(0))
    values = values + _up_1(values, zero)
    values = values + _up_2(values, zero)
    return values + _carried(values, zero)


@kernel
def tabulate(layer: np.ndarray, places: Places, caps: np.ndarray, table: np.ndarray) -> None:
    """From local histograms to tone curves: scale each to a sum of 1, clip it to `caps`, and spread the rest."""
    levels, padded, cells = table.shape[2] - 3, layer.shape[2], len(places[1])
    zero, one, least = _all(np.float32(0)), _all(np.float32(1)), _all(np.float32(1e-20))
    spread, sums = np.zeros(padded, np.float32), np.zeros(cells * padded, np.float32)
    scales = np.zeros(8 * cells, np.float32)
    for z in range(padded):
        spread[z] = (z + 1) / levels
    for row in range(len(table)):
        start = places[0][row] * layer.shape[1]
        for cell in range(cells):
            source, total = (start + places[1][cell]) * padded, zero
            for z in range(0, padded, 8):
                total = total + load(layer, source + z)
            total = _running_sums(total)
            store(scales, 8 * cell, one / larger(_last(total, total), least))
        for cell in range(cells):
            source, scale, below = (start + places[1][cell]) * padded, load(scales, 8 * cell), zero
            for z in range(0, padded, 8):
                own = _running_sums(smaller(larger(load(layer, source + z) * scale, zero), load(caps, z)))
                store(sums, cell * padded + z, below + own)
                below = below + _last(own, own)
        greys = table[row]
        for cell in range(cells):
            rest = _all(np.float32(1) - sums[cell * padded + levels - 1])
            for z in range(0, padded, 8):  # The padding spills into the next cell, which comes later.
                store(greys, cell * (levels + 3) + 1 + z, load(sums, cell * padded + z) + rest * load(spread, z))
            greys[cell, 0], greys[cell, levels], greys[cell, levels + 1], greys[cell, levels + 2] = 0, 1, 0, 0
        for z in range(levels + 3):
            greys[cells, z] = 0


@kernel
def look_up(
    position: np.ndarray,
    table: np.ndarray,
    rows: Axis,
    columns: Axis,
    ends: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Interpolate `table` at each pixel; the axes are `neighbours`. A table's 0 and 1 become the two `ends`.

    Whole numbers are rounded. What is outside the image becomes 0.
    """
    width, stride = position.shape[1], np.int32(table.shape[2])
    first, last = np.float32(ends[0]), np.float32(ends[1])
    lowest, highest, rise = min(first, last), max(first, last), last - first
    half = np.float32(out.dtype.type(0.5) == 0) / np.float32(2)
    size, room, loaded, top = table.shape[1] * table.shape[2], width + 8, -1, np.float32(stride - 3)
    blended, start, step = np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(size, np.float32)
    fractions, rightness, greys = np.zeros(room, np.float32), np.zeros(room, np.float32), np.zeros(room, np.float32)
    offsets, left = np.zeros(room, np.uint32), np.zeros(width, np.uint32)
    for x in range(width):
        left[x], rightness[x] = columns[0][x] * stride, columns[2][x]
    for y in range(len(position)):
        if rows[0][y] != loaded:
            loaded = rows[0][y]
            upper, lower = table[loaded].ravel(), table[min(loaded + 1, len(table) - 1)].ravel()
            for i in range(size):
                start[i], step[i] = first + upper[i] * rise, (lower[i] - upper[i]) * rise
            for i in range(stride - 2, size, stride):
                start[i] = start[i + 1] = 0
        lowerness, line, target = rows[2][y], position[y], out[y]
        for i in range(size):
            blended[i] = start[i] + step[i] * lowerness
        for x in range(width):
            z = np.int32(min(line[x], top + np.float32(1)))
            offsets[x], fractions[x] = z + np.int32(left[x]), line[x] - np.float32(z)
        for x in range(0, width, 8):
            within = load(fractions, x)
            on_left, on_right = _grey(blended, offsets, x, 0, within), _grey(blended, offsets, x, stride, within)
            store(greys, x, on_left + (on_right - on_left) * load(rightness, x))
        for x in range(width):
            target[x] = min(max(greys[x], lowest), highest) + half


@inner
def _grey(table: np.ndarray, offsets: np.ndarray, x: int, shift: Any, fractions: Any) -> Any:
    """Between the edges of a level, for eight pixels."""
    a, b = load_pairs(table, offsets, x, shift), load_pairs(table, offsets, x + 4, shift)
    low = _evens(a, b)
    return low + (_odds(a, b) - low) * fractions
