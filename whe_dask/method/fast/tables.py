"""The loops of the way by tables: placing pixels, counting them, making each cell's tone curve, and looking up.

A pixel is one float32, its position on the level axis. Those outside the image lie at `levels + 1`.
A table has the shape (rows of cells, levels + 3, columns of cells + 1): the grey at the lower edge of each level,
then white, then black twice for what is outside. Its last column only makes room for loading pairs.
"""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import load, load_pairs, picker, store

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]
# A stored value, white, and for each whole number from that value on: what the tint adds to red, green and blue, and 0.
Palette = tuple[np.float32, np.float32, np.ndarray]

_evens, _odds = picker(0, 2, 4, 6, 8, 10, 12, 14), picker(1, 3, 5, 7, 9, 11, 13, 15)


@kernel
def place_reals(
    plane: np.ndarray, start: np.float32, density: np.float32, pieces: np.ndarray, levels: int, out: np.ndarray
) -> None:
    """`pieces` cut the values from `start` on, `density` to a unit, so finely that none holds two edges of levels.

    Each has the nearest edge, that edge's position, and the slopes below and above it.
    """
    width, last, top, zero = plane.shape[1], np.float32(len(pieces) - 1), np.float32(levels), np.float32(0)
    offsets, spare = np.zeros(width + 8, np.uint32), np.zeros((5, width + 8), np.float32)
    values, beyond, position, below, above = spare[0], spare[1], spare[2], spare[3], spare[4]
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
    offsets, first, last = np.empty(plane.shape[1], np.uint32), np.int32(start), np.int32(len(positions) - 1)
    for y in range(len(plane)):
        line, target = plane[y], out[y]
        for x in range(len(offsets)):
            offsets[x] = min(max(np.int32(np.int32(line[x]) - first), np.int32(0)), last)
        for x in range(len(offsets)):
            target[x] = positions[offsets[x]]


@kernel
def count(
    position: np.ndarray, weights: np.ndarray, first: int, rows: Axis, columns: Axis, share: float, layer: np.ndarray
) -> None:
    """Add `share` of a slice to `layer`, which has the pairs of levels from `first` on. Axes are `lanes`.

    Pixels are counted in whole numbers, for as long as they stay in one lane of rows. Weights come afterwards.
    """
    levels, width, span = len(weights), position.shape[1], 2 * layer.shape[2]
    lane_of, after, before = columns
    # For each pair of levels: the counters of the cells, then those of the borders, with a spare one in front.
    stride, outside = np.int32(2 * span + 2), np.int32(levels + (levels & 1))
    counters, places = np.zeros((outside // 2 + 1, stride), np.uint32), np.empty(width, np.uint32)
    flat, top, quarter = counters.reshape(-1), np.int32(levels), width // 4
    worth, sums = np.zeros((outside // 2, span), np.float32), np.empty(span, np.float32)
    for z in range(levels):
        worth[z >> 1, z & 1 :: 2] = weights[z] * share
    has_borders = lane_of.max() >= layer.shape[2]
    for y in range(len(position)):
        line = position[y]
        for x in range(width):
            whole = np.int32(line[x])
            level = outside if whole > top else np.int32(whole - np.int32(whole == top))
            places[x] = np.int32(np.int32(level >> 1) * stride) + np.int32(level & 1) + np.int32(2 * lane_of[x])
        # Four cells in turn, so that a run of one level does not wait on one counter.
        a, b, c, d = places, places[quarter:], places[2 * quarter :], places[3 * quarter :]
        for x in range(quarter):
            flat[a[x]] += 1
            flat[b[x]] += 1
            flat[c[x]] += 1
            flat[d[x]] += 1
        for x in range(4 * quarter, width):
            flat[places[x]] += 1
        lane = rows[0][y]
        if y + 1 < len(position) and rows[0][y + 1] == lane:
            continue
        row = lane - layer.shape[1] - 1
        for pair in range(len(layer)):
            own, weight = counters[first + pair], worth[first + pair]
            for i in range(span):
                sums[i] = np.float32(np.int32(own[i]))
            if has_borders:
                left, right = own[span:], own[span + 2 :]
                for i in range(span):
                    sums[i] += np.float32(np.int32(left[i])) * before[i] + np.float32(np.int32(right[i])) * after[i]
            if row < 0:
                _add(layer[pair, lane].reshape(-1), sums, weight, np.float32(1))
            else:
                _add(layer[pair, row].reshape(-1), sums, weight, rows[1][2 * row])
                _add(layer[pair, row + 1].reshape(-1), sums, weight, rows[2][2 * row + 2])
        flat[:] = 0


@inner
def _add(target: np.ndarray, sums: np.ndarray, weight: np.ndarray, share: np.float32) -> None:
    for i in range(len(target)):
        target[i] += sums[i] * weight[i] * share


@kernel
def tabulate(layer: np.ndarray, caps: np.ndarray, table: np.ndarray) -> None:
    """From local histograms to tone curves: scale each to a sum of 1, clip it to `caps`, and spread the rest."""
    levels, cells, zero = table.shape[1] - 3, layer.shape[2], np.float32(0)
    both, scale, rest = np.empty(2 * cells, np.float32), np.empty(2 * cells, np.float32), np.empty(cells, np.float32)
    for row in range(len(table)):
        own = table[row]
        both[:] = 0
        for pair in range(len(layer)):
            shares = layer[pair, row].reshape(-1)
            for i in range(2 * cells):
                both[i] += shares[i]
        for x in range(cells):
            scale[2 * x] = scale[2 * x + 1] = np.float32(1) / max(both[2 * x] + both[2 * x + 1], np.float32(1e-20))
        own[0] = 0
        for pair in range(len(layer)):
            shares, even_cap, odd_cap = layer[pair, row].reshape(-1), caps[2 * pair], caps[2 * pair + 1]
            for i in range(2 * cells):
                both[i] = max(shares[i] * scale[i], zero)
            below, even, odd = own[2 * pair], own[2 * pair + 1], own[2 * pair + 2]
            for x in range(cells):
                total = below[x] + min(both[2 * x], even_cap)
                even[x], odd[x] = total, total + min(both[2 * x + 1], odd_cap)
        for x in range(cells):
            rest[x] = (np.float32(1) - own[levels, x]) / np.float32(levels)
        for z in range(levels):
            greys = own[z]
            for x in range(cells):
                greys[x] += rest[x] * np.float32(z)
            greys[cells] = 0
        own[levels] = 1
        own[levels + 1 :] = 0


@kernel
def look_up(
    position: np.ndarray,
    table: np.ndarray,
    rows: Axis,
    columns: Axis,
    ends: tuple[float, float],
    out: np.ndarray,
    tint: tuple[np.ndarray, Palette] | None,
) -> None:
    """Interpolate `table` at each pixel; the axes are `neighbours`. A table's 0 and 1 become the two `ends`.

    Whole numbers are rounded. What is outside the image becomes 0. With a `tint`, which is the slice's values and a
    palette, `out` has a last axis of red, green and blue.
    """
    width, stride, inside = position.shape[1], np.int32(table.shape[2]), (table.shape[1] - 2) * table.shape[2]
    lowest, highest, rise = np.float32(min(ends)), np.float32(max(ends)), np.float32(ends[1] - ends[0])
    half = np.float32(out.dtype.type(0.5) == 0) / np.float32(2)
    flat, size = table.reshape(len(table), -1), table[0].size
    blended, start, step = np.zeros(size, np.float32), np.empty(inside, np.float32), np.empty(inside, np.float32)
    offsets, spare = np.zeros(width + 8, np.uint32), np.zeros((3, width + 8), np.float32)
    fractions, rightness, greys = spare[0], spare[1], spare[2]
    rightness[:width] = columns[2]
    target_rows, mixed = out.reshape(len(out), -1), np.zeros((3, width + 8), np.float32)
    left, loaded, top = columns[0], -1, np.float32(table.shape[1] - 3)
    for y in range(len(position)):
        if rows[0][y] != loaded:
            loaded = rows[0][y]
            upper, lower = flat[loaded], flat[min(loaded + 1, len(table) - 1)]
            for i in range(inside):
                start[i], step[i] = np.float32(ends[0]) + upper[i] * rise, (lower[i] - upper[i]) * rise
        lowerness, line, target = rows[2][y], position[y], target_rows[y]
        for i in range(inside):
            blended[i] = start[i] + step[i] * lowerness
        for x in range(width):
            z = np.int32(min(line[x], top + np.float32(1)))
            offsets[x], fractions[x] = np.int32(z * stride) + np.int32(left[x]), line[x] - np.float32(z)
        for x in range(0, width, 8):
            across = load(rightness, x)
            low, high = _across(blended, offsets, x, 0, across), _across(blended, offsets, x, stride, across)
            store(greys, x, low + (high - low) * load(fractions, x))
        if tint is None:
            for x in range(width):
                target[x] = min(max(greys[x], lowest), highest) + half
        else:
            _paint_row(tint[0][y], greys, tint[1], offsets, mixed, target)


@inner
def _across(table: np.ndarray, offsets: np.ndarray, x: int, shift: Any, rightness: Any) -> Any:
    """Between two neighbouring cells, for eight pixels."""
    a, b = load_pairs(table, offsets, x, shift), load_pairs(table, offsets, x + 4, shift)
    left = _evens(a, b)
    return left + (_odds(a, b) - left) * rightness


@kernel
def paint(values: np.ndarray, greys: np.ndarray, palette: Palette, out: np.ndarray) -> None:
    """Tint `greys` that `look_up` could not tint by itself, because they were dithered or made block by block."""
    width = values.shape[1]
    offsets, mixed = np.zeros(width + 8, np.uint32), np.zeros((3, width + 8), np.float32)
    for y in range(len(values)):
        _paint_row(values[y], greys[y], palette, offsets, mixed, out[y].reshape(-1))


@inner
def _paint_row(
    values: np.ndarray, greys: np.ndarray, palette: Palette, offsets: np.ndarray, mixed: np.ndarray, out: np.ndarray
) -> None:
    """As `colour.tinted` does it. `offsets` and `mixed` are working memory."""
    (start, white, added), red, green, blue = palette, mixed[0], mixed[1], mixed[2]
    zero, one, least, last = np.float32(0), np.float32(1), np.float32(1e-20), np.float32(len(added) - 1)
    half = np.float32(out.dtype.type(0.5) == 0) / np.float32(2)
    for x in range(len(values)):
        at = np.float32(values[x]) - start + np.float32(0.5)
        at = at if at > zero else zero
        offsets[x] = np.int32(np.int32(at if at < last else last) << np.int32(2))
    for x in range(0, len(values), 8):
        a, b = load_pairs(added, offsets, x, 0), load_pairs(added, offsets, x + 4, 0)
        store(red, x, _evens(a, b))
        store(green, x, _odds(a, b))
        store(blue, x, _evens(load_pairs(added, offsets, x, 2), load_pairs(added, offsets, x + 4, 2)))
    for x in range(len(values)):
        grey = min(max(np.float32(greys[x]), zero), white)
        grey = np.floor(grey + half) if half else grey
        r, g, b = red[x], green[x], blue[x]
        share = min(one, min((white - grey) / max(max(r, g), max(b, least)), grey / max(-min(r, g), max(-b, least))))
        red[x] = min(max(grey + share * r, zero), white) + half
        green[x] = min(max(grey + share * g, zero), white) + half
        blue[x] = min(max(grey + share * b, zero), white) + half
    for x in range(len(values)):
        out[index(3 * x)], out[index(3 * x + 1)], out[index(3 * x + 2)] = red[x], green[x], blue[x]
