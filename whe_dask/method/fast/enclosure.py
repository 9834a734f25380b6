"""The loops that find what bone encloses, and that blend the head's curves in."""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import larger, load, load_numbers, repeat, smaller, store

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]
Ends = tuple[int, int]
Places = tuple[np.ndarray, np.ndarray]

_VECTOR_BYTES = 32
_FIXED_ONE = np.float32(1 << 29)


@kernel
def summarise(
    plane: np.ndarray, ends: tuple[np.float32, np.float32], rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """The mean and the highest value of each block, within `ends`. NaN is the lower end.

    The axes are the blocks' edges. The `plane` is at least eight pixels wide.
    """
    width, low, high, blocks = plane.shape[1], repeat(ends[0], ends[0]), repeat(ends[1], ends[1]), len(columns) - 1
    least, most, starts, pixels = width, 0, np.zeros(blocks, np.uint32), np.zeros(blocks, np.float32)
    for column in range(blocks):
        pixels[column] = own = columns[column + 1] - columns[column]
        least, most = min(least, own), max(most, own)
    stride = width + most + 8
    for column in range(blocks):
        starts[column] = (columns[column + 1] - columns[column] - least) * stride + columns[column]
    sums, tops = np.zeros(stride, np.float32), np.zeros(stride, np.float32)
    # The runs of each width from every pixel on are quicker to make, as vectors, than those of the blocks alone.
    run_sums = np.zeros((most - least + 1) * stride, np.float32)
    run_tops = np.zeros(len(run_sums), np.float32)
    for row in range(len(rows) - 1):
        for start in range(0, width, 8):
            x, total, top = min(start, width - 8), repeat(0, 0), low
            for y in range(rows[row], rows[row + 1]):
                values = larger(load_numbers(plane, y * width + x), low)
                total, top = total + smaller(values, high), larger(values, top)
            store(sums, x, total)
            store(tops, x, top)
        for x in range(0, width, 8):
            run_sum, run_top = repeat(0, 0), low
            for run in range(1, most + 1):
                run_sum, run_top = run_sum + load(sums, x + run - 1), larger(load(tops, x + run - 1), run_top)
                if run >= least:
                    store(run_sums, (run - least) * stride + x, run_sum)
                    store(run_tops, (run - least) * stride + x, run_top)
        means, peaks, height = out[0, row], out[1, row], np.float32(rows[row + 1] - rows[row])
        for column in range(blocks):
            means[column], peaks[column] = run_sums[starts[column]], run_tops[starts[column]]
        for column in range(blocks):
            means[column] /= height * pixels[column]


def classify(means: np.ndarray, peaks: np.ndarray, tissue: int, soft: Ends, bone: Ends) -> np.ndarray:
    """Whether each block is tissue, soft, bone and open. A soft one is bone only above the second end of `bone`."""
    kinds = np.empty((4, means.size), np.bool_)
    _classify(means.ravel(), peaks.ravel(), np.array([tissue, *soft, *bone], means.dtype), kinds)
    return kinds.reshape(4, *means.shape)


@kernel
def _classify(means: np.ndarray, peaks: np.ndarray, limits: np.ndarray, kinds: np.ndarray) -> None:
    above, lowest, highest, bony, too_bony = limits[0], limits[1], limits[2], limits[3], limits[4]
    for i in range(len(means)):
        mean, peak = means[i], peaks[i]
        is_soft = (mean >= lowest) & (mean <= highest) & (peak <= too_bony)
        is_bone = (not is_soft) & (peak > bony)
        kinds[0, i], kinds[1, i], kinds[2, i], kinds[3, i] = mean > above, is_soft, is_bone, (mean < lowest) & ~is_bone


def count_walls(is_bone: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """For each block: in how many of four directions bone comes before an open block. Straight ones, then slanted."""
    walls = np.zeros((2, is_bone.size), np.uint8)
    _count_walls(is_bone.ravel(), is_open.ravel(), is_bone.shape[1], walls)
    return walls.reshape(2, *is_bone.shape)


@kernel
def _count_walls(is_bone: np.ndarray, is_open: np.ndarray, width: int, walls: np.ndarray) -> None:
    """The rows lie end to end, with a margin of open blocks before and after."""
    count, margin = len(is_bone), width + 2 * _VECTOR_BYTES
    size = -(-count // _VECTOR_BYTES) * _VECTOR_BYTES
    bone, passes = np.zeros(size + 2 * margin, np.uint8), np.zeros(size + 2 * margin, np.uint8)
    seen, through = np.zeros(len(bone), np.uint8), np.zeros(len(bone), np.uint8)
    for i in range(count):
        bone[index(margin + i)], passes[index(margin + i)] = is_bone[i], not is_open[i]
    for direction in range(9):
        down, across = direction // 3 - 1, direction % 3 - 1
        if not (down or across) or (across and width == 1):
            continue
        step, kind = down * width + across, index(down * down * across * across)
        for i in range(margin, margin + size, _VECTOR_BYTES):
            store(seen, i, load(bone, i - step))
            store(through, i, load(passes, i - step))
        if across:  # No ray comes from beyond the side.
            for i in range(margin + (width - 1 if across < 0 else 0), margin + count, width):
                seen[index(i)] = through[index(i)] = 0
        _follow_rays(seen, through, margin, size, step)
        for i in range(count):
            walls[kind, index(i)] += seen[index(margin + i)]


@inner
def _follow_rays(seen: np.ndarray, through: np.ndarray, start: int, size: int, step: int) -> None:
    """Carry `seen` on, `step` after `step`, into blocks that let it `through`. That is used up."""
    way = _VECTOR_BYTES if step > 0 else -_VECTOR_BYTES
    first, last = (start, start + size - way) if step > 0 else (start + size + way, start)
    while abs(step) < _VECTOR_BYTES:  # A vector cannot wait for itself, so short steps are doubled.
        for i in range(last, first - way, -way):
            own = load(through, i)
            store(seen, i, load(seen, i) | (own & load(seen, i - step)))
            store(through, i, own & load(through, i - step))
        step *= 2
    for i in range(first, last + way, way):
        store(seen, i, load(seen, i) | (load(through, i) & load(seen, i - step)))


def mark(means: np.ndarray, is_soft: np.ndarray, walls: np.ndarray, values: Ends, directions: int) -> tuple[Any, ...]:
    """The marks of brain.py: closed, walled, thick, closed with a brain's `values`, deep, sheltered and exposed.

    Also how many blocks are closed, deep and sheltered.
    """
    marks = np.zeros((7, means.size), np.bool_)
    lowest, highest = np.array(values, means.dtype)
    _mark(means.ravel(), is_soft.ravel(), walls.reshape(2, -1), means.shape[1], lowest, highest, directions, marks)
    return marks.reshape(7, *means.shape), tuple(np.count_nonzero(marks[kind]) for kind in (0, 4, 5))


@kernel
def _mark(
    means: np.ndarray,
    soft: np.ndarray,
    walls: np.ndarray,
    width: int,
    lowest: float,
    highest: float,
    directions: int,
    marks: np.ndarray,
) -> None:
    closed, walled, thick, closed_brain = marks[0], marks[1], marks[2], marks[3]
    deep, sheltered, exposed, straight, slanted = marks[4], marks[5], marks[6], walls[0], walls[1]
    # The last four marks begin as other things: a brain's values, the core, the plain blocks, and those two deep.
    for i in range(len(soft)):
        closed_brain[i] = soft[i] & (means[i] > lowest) & (means[i] < highest)
    _without_rim(closed_brain, width, sheltered)
    _without_rim(soft, width, thick)
    _without_rim(thick, width, exposed)
    _without_rim(exposed, width, deep)
    for i in range(len(soft)):
        closed[i], walled[i] = soft[i] & (straight[i] == 4), soft[i] & (straight[i] >= 3)
    for i in range(len(soft)):
        closed_brain[i], exposed[i] = closed_brain[i] & closed[i], sheltered[i] & ~walled[i]
    for i in range(len(soft)):
        sheltered[i] &= np.uint8(straight[i] + slanted[i]) >= np.uint8(directions)
        deep[i] &= sheltered[i]


@inner
def _without_rim(region: np.ndarray, width: int, inside: np.ndarray) -> None:
    """Mark as `inside` the blocks of `region` whose eight neighbours are in it too. Its rows lie end to end."""
    for i in range(width + 1, len(region) - width - 1):
        kept = True
        for middle in (i - width, i, i + width):
            kept &= region[index(middle - 1)] & region[index(middle)] & region[index(middle + 1)]
        inside[index(i)] = kept
    for i in range(0, len(region), width):
        inside[index(i)] = inside[index(i + width - 1)] = False


def measure_pieces(region: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The connected pieces of a `region` that does not touch the edges, numbered from 1.

    Also, by that number: how many blocks of each of the `kinds` a piece has, and its middle row and column.
    """
    pieces = np.zeros(region.shape, np.uint32)
    sums = np.zeros((3 + len(kinds), 1 + _number_pieces(region.ravel(), region.shape[1], pieces.ravel())), np.int64)
    _sum_pieces(pieces, kinds, sums)
    return pieces, sums[3:], (sums[1:3] / np.maximum(sums[0], 1)).T


@kernel
def _sum_pieces(pieces: np.ndarray, kinds: np.ndarray, sums: np.ndarray) -> None:
    """For each piece, add up its blocks, their rows, their columns, and those of each kind."""
    for y in range(pieces.shape[0]):
        for x in range(pieces.shape[1]):
            piece = pieces[y, x]
            if piece:
                sums[0, piece] += 1
                sums[1, piece] += y
                sums[2, piece] += x
                for kind in range(len(kinds)):
                    sums[3 + kind, piece] += kinds[kind, y, x]


@kernel
def _number_pieces(inside: np.ndarray, width: int, pieces: np.ndarray) -> int:
    """Flood each piece from its first block. The rows lie end to end."""
    waiting, count = np.zeros(len(inside), np.uint32), 0
    for start in range(len(inside)):
        if inside[start] and not pieces[start]:
            count += 1
            pieces[start] = count
            waiting[0] = start
            left = 1
            while left:
                left -= 1
                at = np.int64(waiting[index(left)])
                for beside in (at - width, at + width, at - 1, at + 1):
                    if inside[index(beside)] and not pieces[index(beside)]:
                        pieces[index(beside)] = count
                        waiting[index(left)] = beside
                        left += 1
    return count


@kernel
def to_cells(votes: np.ndarray, rows: Axis, columns: Axis, layer: np.ndarray, places: Places) -> None:
    """Add each kind of the blocks' `votes` to a bin of `layer`. Axes have a block, a cell and the pixels in both."""
    for kind in range(len(votes)):
        lines = np.zeros((len(layer), votes.shape[2]), np.float32)
        for i in range(len(rows[0])):
            source, target, pixels = votes[kind, rows[0][i]], lines[rows[1][i]], rows[2][i]
            for x in range(len(source)):
                target[x] += source[x] * pixels
        for y in range(len(lines)):
            source, cells = lines[y], layer[places[0][y]]
            for i in range(len(columns[0])):
                cells[index(places[1][columns[1][i]]), index(kind)] += source[columns[0][i]] * columns[2][i]


@kernel
def from_cells(layer: np.ndarray, places: Places, kinds: int) -> np.ndarray:
    """The first bins of `layer`, each as a plane of cells."""
    planes = np.empty((kinds, len(places[0]), len(places[1])), np.float32)
    for kind in range(kinds):
        for y, row in enumerate(places[0]):
            for x, column in enumerate(places[1]):
                planes[kind, y, x] = layer[index(row), index(column), kind]
    return planes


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
