"""The loops that find what bone encloses, and that blend the head's curves in."""

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]

_FIXED_ONE = np.float32(1 << 29)


@kernel
def summarise(
    plane: np.ndarray, ends: tuple[np.float32, np.float32], rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """The mean and the highest value of each block, within `ends`. NaN is the lower end. Axes are the blocks' edges."""
    width, (lo, hi) = plane.shape[1], ends
    sums, tops = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(rows) - 1):
        sums[:], tops[:] = 0, lo
        for y in range(rows[row], rows[row + 1]):
            line = plane[y]
            for x in range(width):
                value = np.float32(line[x])
                value = value if value > lo else lo
                sums[x] += value if value < hi else hi
                tops[x] = value if value > tops[x] else tops[x]
        means, peaks, height = out[0, row], out[1, row], np.float32(rows[row + 1] - rows[row])
        for column in range(len(columns) - 1):
            start, stop = index(columns[column]), index(columns[column + 1])
            total, top = sums[start], tops[start]
            for x in range(start + index(1), stop):
                total += sums[x]
                top = tops[x] if tops[x] > top else top
            means[column], peaks[column] = total / (height * np.float32(columns[column + 1] - columns[column])), top


@kernel
def count_walls(is_bone: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """For each block: in how many of four directions bone comes before an open block. Straight ones, then slanted."""
    height, width = is_bone.shape
    walls, across = np.zeros((2, height, width), np.uint8), np.zeros((width, height), np.uint8)
    for slant in range(-1, 2):
        _down_and_up(is_bone, is_open, slant, walls[abs(slant)])
    _down_and_up(np.ascontiguousarray(is_bone.T), np.ascontiguousarray(is_open.T), np.int64(0), across)
    for y in range(height):
        for x in range(width):
            walls[0, index(y), index(x)] += across[index(x), index(y)]
    return walls


@inner
def _down_and_up(is_bone: np.ndarray, is_open: np.ndarray, slant: int | np.int64, walls: np.ndarray) -> None:
    """Along rays that move `slant` columns with each row."""
    height, width = walls.shape
    for backwards in range(2):
        rays = np.zeros(width + 2 * height, np.uint8)
        for step in range(height):
            y = height - 1 - step if backwards else step
            bone, gap, counts, behind = is_bone[y], is_open[y], walls[y], rays[height + slant * y :]
            for x in range(width):
                counts[x] += behind[x]
                behind[x] = np.uint8(bone[x]) | (behind[x] & np.uint8(not gap[x]))


@kernel
def without_rim(region: np.ndarray) -> np.ndarray:
    """The blocks of `region` whose eight neighbours are in it too."""
    inside, line = np.zeros(region.shape, np.bool_), np.empty(region.shape[1], np.bool_)
    for y in range(1, len(region) - 1):
        above, own, below, target = region[y - 1], region[y], region[y + 1], inside[y, 1:]
        for x in range(len(line)):
            line[x] = above[x] & own[x] & below[x]
        middle, right = line[1:], line[2:]
        for x in range(len(right)):
            target[x] = line[x] & middle[x] & right[x]
    return inside


@kernel
def measure_pieces(region: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The connected pieces of a `region` that does not touch the edges, numbered from 1.

    Also, by that number: how many blocks of each of the `kinds` a piece has, and its middle row and column.
    """
    pieces = np.zeros(region.shape, np.uint32)
    count = _number_pieces(region.ravel(), region.shape[1], pieces.ravel())
    sizes, middles = np.zeros(count + 1), np.zeros((count + 1, 2))
    counts = np.zeros((len(kinds), count + 1), np.int64)
    for y in range(region.shape[0]):
        for x in range(region.shape[1]):
            piece = pieces[y, x]
            if piece:
                sizes[piece] += 1
                middles[piece, 0] += y
                middles[piece, 1] += x
                for kind in range(len(kinds)):
                    counts[kind, piece] += kinds[kind, y, x]
    for each in range(1, count + 1):
        middles[each, 0] /= sizes[each]
        middles[each, 1] /= sizes[each]
    return pieces, counts, middles


@inner
def _number_pieces(inside: np.ndarray, width: int, pieces: np.ndarray) -> int:
    """Flood each piece from its first block. The rows lie end to end."""
    waiting, count = np.empty(len(inside), np.int64), 0
    for start in range(len(inside)):
        if inside[start] and not pieces[start]:
            count += 1
            pieces[start] = count
            waiting[0] = start
            left = 1
            while left:
                left -= 1
                at = waiting[index(left)]
                for beside in (at - width, at + width, at - 1, at + 1):
                    if inside[index(beside)] and not pieces[index(beside)]:
                        pieces[index(beside)] = count
                        waiting[index(left)] = beside
                        left += 1
    return count


@kernel
def to_cells(votes: np.ndarray, rows: Axis, columns: Axis, layer: np.ndarray) -> None:
    """Add each kind of the blocks' `votes` to a bin of `layer`. Axes have a block, a cell and the pixels in both."""
    for kind in range(len(votes)):
        lines = np.zeros((layer.shape[1], votes.shape[2]), np.float32)
        for i in range(len(rows[0])):
            source, target, pixels = votes[kind, rows[0][i]], lines[rows[1][i]], rows[2][i]
            for x in range(len(source)):
                target[x] += source[x] * pixels
        for y in range(len(lines)):
            source, cells = lines[y], layer[kind >> 1, y]
            for i in range(len(columns[0])):
                cells[columns[1][i], index(kind & 1)] += source[columns[0][i]] * columns[2][i]


@kernel
def blend_tables(table: np.ndarray, shares: np.ndarray, curves: np.ndarray) -> None:
    """Give each cell of `table` its `shares` of the brain's and the skull's curve."""
    for row in range(len(table)):
        for x in range(shares.shape[2]):
            greys, brain, skull = table[row, x], shares[0, row, x], shares[1, row, x]
            if brain or skull:
                for z in range(curves.shape[1]):
                    greys[z] += brain * (curves[0, z] - greys[z]) + skull * (curves[1, z] - greys[z])


@kernel
def blend_pixels(
    correction: np.ndarray,
    level: np.ndarray,
    fraction: np.ndarray,
    shares: np.ndarray,
    curves: np.ndarray,
    rows: Axis,
    columns: Axis,
) -> None:
    """The same for the `correction` of the base curve at each pixel. The axes are `neighbours`."""
    levels = curves.shape[1] - 1
    for y in range(level.shape[0]):
        for x in range(level.shape[1]):
            z = min(np.int64(level[y, x]), levels - 1)
            grey, change = (z + fraction[y, x]) / levels + correction[y, x] / _FIXED_ONE, 0.0
            for k in range(2):
                upper, lower, left, right = shares[k, rows[0][y]], shares[k, rows[1][y]], columns[0][x], columns[1][x]
                on_left = upper[left] + (lower[left] - upper[left]) * rows[2][y]
                on_right = upper[right] + (lower[right] - upper[right]) * rows[2][y]
                own = curves[k, z] + (curves[k, z + 1] - curves[k, z]) * fraction[y, x]
                change += (on_left + (on_right - on_left) * columns[2][x]) * (own - grey)
            correction[y, x] += np.int32(change * _FIXED_ONE)
