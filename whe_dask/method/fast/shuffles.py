"""The loops around FFTW's transforms: reordering, transposing, and mixing frequencies.

Complex numbers that are only moved travel as 64-bit integers.
"""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel
from whe_dask.method.fast.simd import load, pair_picker, picker, prefetch, repeat, store

# Columns on either side of the gains, which `_mix` reads but does not use.
MARGIN = 8
# A batch of rows is transformed in strips, because most strips of one level are empty and need no transform.
STRIPS = 8

_evens, _odds_backwards = pair_picker(0, 2, 4, 6), pair_picker(7, 5, 3, 1)
_first_half_restored, _second_half_restored = pair_picker(0, 7, 1, 6), pair_picker(2, 5, 3, 4)
_zip_evens, _zip_odds = pair_picker(0, 4, 2, 6), pair_picker(1, 5, 3, 7)
_fronts, _backs = pair_picker(0, 1, 4, 5), pair_picker(2, 3, 6, 7)
_backwards = pair_picker(3, 2, 1, 0)
_swapped = picker(1, 0, 3, 2, 5, 4, 7, 6)
_doubled, _doubled_backwards = picker(0, 0, 1, 1, 2, 2, 3, 3), picker(3, 3, 2, 2, 1, 1, 0, 0)


@kernel
def _load_rows(planes: np.ndarray, order: np.ndarray, buffer: np.ndarray, start: int, count: int) -> bool:
    """Copy `count` rows, taken in `order` within each plane, with even samples first and odd ones backwards after.

    Returns whether any sample is other than 0.
    """
    height, n = planes.shape[1:]
    sums, seen = repeat(0, 0), False
    for row in range(count):
        plane, y = divmod(start + row, height)
        source, target = (plane * height + order[y]) * n, row * buffer.shape[1]
        ahead = (order[min(y + 2, height - 1)] - order[y]) * n  # The processor does not foresee jumps between rows.
        for k in range(0, n // 8 * 4, 4):
            prefetch(planes, source + ahead + 2 * k)
            a, b = load(planes, source + 2 * k), load(planes, source + 2 * k + 4)
            store(buffer, target + k, _evens(a, b))
            store(buffer, target + n - 4 - k, _odds_backwards(a, b))
            sums = sums + (a * a + b * b)
        for x in range(n & -8, n):
            value = planes[plane, order[y], x]
            buffer[row, n - 1 - x // 2 if x % 2 else x // 2] = value
            seen |= value != 0
    lanes = np.empty(8, np.float32)
    store(lanes, 0, sums)
    for lane in lanes:
        seen |= lane != 0
    return seen


@kernel
def _store_rows(planes: np.ndarray, order: np.ndarray, buffer: np.ndarray, start: int, count: int) -> None:
    """The inverse of `_load_rows`."""
    height, n = planes.shape[1:]
    for row in range(count):
        plane, y = divmod(start + row, height)
        target, source = (plane * height + order[y]) * n, row * buffer.shape[1]
        ahead = (order[min(y + 2, height - 1)] - order[y]) * n  # The processor does not foresee jumps between rows.
        for k in range(0, n // 8 * 4, 4):
            prefetch(planes, target + ahead + 2 * k)
            evens, odds = load(buffer, source + k), load(buffer, source + n - 4 - k)
            store(planes, target + 2 * k, _first_half_restored(evens, odds))
            store(planes, target + 2 * k + 4, _second_half_restored(evens, odds))
        for x in range(n & -8, n):
            planes[plane, order[y], x] = buffer[row, n - 1 - x // 2 if x % 2 else x // 2]


@inner
def _transpose_tile(source: np.ndarray, reads: tuple[int, ...], target: np.ndarray, writes: tuple[int, ...]) -> None:
    a, b, c, d = load(source, reads[0]), load(source, reads[1]), load(source, reads[2]), load(source, reads[3])
    a, b, c, d = _zip_evens(a, b), _zip_odds(a, b), _zip_evens(c, d), _zip_odds(c, d)
    store(target, writes[0], _fronts(a, c))
    store(target, writes[1], _fronts(b, d))
    store(target, writes[2], _backs(a, c))
    store(target, writes[3], _backs(b, d))


@kernel
def _transpose(
    columns: np.ndarray, height: int, places: np.ndarray, buffer: np.ndarray, start: int, count: int, inwards: bool
) -> None:
    """Copy between `count` rows of `buffer` and `columns` (plane, column, row); column k is kept at `places[k]`."""
    n, stride, width = len(places), columns.shape[2], buffer.shape[1]
    row = 0
    while row < count:
        plane, y = divmod(start + row, height)
        run = min(count - row, height - y)
        tiled_n, tiled_run = n & -4, run & -4
        base = plane * columns.shape[1] * stride + y
        for k in range(0, tiled_n, 4):
            a, b = base + places[k] * stride, base + places[k + 1] * stride
            c, d = base + places[k + 2] * stride, base + places[k + 3] * stride
            for j in range(0, tiled_run, 4):
                at = (row + j) * width + k
                in_columns, in_buffer = (a + j, b + j, c + j, d + j), (at, at + width, at + 2 * width, at + 3 * width)
                if inwards:
                    _transpose_tile(columns, in_columns, buffer, in_buffer)
                else:
                    _transpose_tile(buffer, in_buffer, columns, in_columns)
        for k in range(0 if tiled_run < run else tiled_n, n):
            for j in range(tiled_run if k < tiled_n else 0, run):
                if inwards:
                    buffer[index(row + j), index(k)] = columns[index(plane), index(places[k]), index(y + j)]
                else:
                    columns[index(plane), index(places[k]), index(y + j)] = buffer[index(row + j), index(k)]
        row += run


@kernel
def _clear(buffer: np.ndarray, start: int, stop: int) -> None:
    for row in range(start, stop):
        for x in range(buffer.shape[1]):
            buffer[row, x] = 0


@kernel
def filter_planes(
    execute: Any,
    plans: np.ndarray,
    planes: np.ndarray,
    gains: np.ndarray,
    tables: tuple[np.ndarray, ...],
    buffers: tuple[np.ndarray, ...],
) -> None:
    """Filter `planes` in place, as many at a time as `columns` holds: along the rows, along the columns, and back.

    There is a pair of `plans` for each strip of the rows' buffers, and then one for each batch of `columns`.
    """
    order, places, across, along = tables
    samples, spectra, columns, column_spectra, mixed = buffers
    height, per_plane, strip_size = len(order), columns.shape[1], len(samples) // STRIPS
    for first in range(0, len(planes), len(columns)):
        group = planes[first : first + len(columns)]
        for start in range(0, len(group) * height, len(samples)):
            count = min(len(samples), len(group) * height - start)
            for strip, row in enumerate(range(0, count, strip_size)):
                if _load_rows(group, order, samples[row:], start + row, min(strip_size, count - row)):
                    execute(plans[strip, 0])
                else:
                    _clear(spectra, row, row + strip_size)
            _transpose(columns, height, places, spectra, start, count, False)
        for batch, start in enumerate(range(0, len(group) * per_plane, len(mixed))):
            count = min(len(mixed), len(group) * per_plane - start)
            execute(plans[STRIPS + batch, 0])
            _mix(column_spectra, mixed, gains, across, along, first * per_plane + start, count)
            _clear(mixed, count, len(mixed))
            execute(plans[STRIPS + batch, 1])
        for start in range(0, len(group) * height, len(samples)):
            count = min(len(samples), len(group) * height - start)
            _transpose(columns, height, places, spectra, start, count, True)
            for strip in range(-(-count // strip_size)):
                execute(plans[strip, 1])
            _store_rows(group, order, samples, start, count)


@kernel
def _mix(
    spectra: np.ndarray,
    out: np.ndarray,
    gains: np.ndarray,
    across: np.ndarray,
    along: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Apply DCT `gains` to FFT `spectra`: each frequency takes in its three mirror images.

    Rows come in pairs, frequency k beside n − k, and row 0 is number `start` of the endlessly repeated `gains`.
    `across` has the twiddle of each pair, and `along` that of each item in a row, as `_butterfly` takes it.
    Four items are done at once, so both buffers must have room before and after each row. Each butterfly doubles
    the values; the gains make up for that.
    """
    n, width = gains.shape[1] - 2 * MARGIN, spectra.shape[1]
    for row in range(0, count, 2):
        pair, gain = (start + row) // 2 % len(across), (start + row) % len(gains) * gains.shape[1] + MARGIN
        spectra[row, n], spectra[row + 1, n] = spectra[row, 0], spectra[row + 1, 0]
        cos, sin = repeat(across[pair].real, across[pair].real), repeat(-across[pair].imag, across[pair].imag)
        for k in range(0, n // 2 + 1, 4):
            at, opposite = row * width + k, row * width + n - k - 3
            low, high = load(spectra, at), load(spectra, at + width)
            low_mirror, high_mirror = load(spectra, opposite), load(spectra, opposite + width)
            if pair > 0:  # Frequencies 0 and n/2 are their own mirror images.
                low, high = _butterfly(low, high, cos, sin)
                low_mirror, high_mirror = _butterfly(low_mirror, high_mirror, cos, sin)
            twiddle, below = (load(along, 2 * k), load(along, along.shape[1] + 2 * k)), gain + gains.shape[1]
            low, low_mirror = _filtered(low, low_mirror, twiddle, load(gains, gain + k), load(gains, gain + n - k - 3))
            high, high_mirror = _filtered(
                high, high_mirror, twiddle, load(gains, below + k), load(gains, below + n - k - 3)
            )
            if pair > 0:
                low, high = _inverse_butterfly(low, high, cos, sin)
                low_mirror, high_mirror = _inverse_butterfly(low_mirror, high_mirror, cos, sin)
            store(out, opposite, low_mirror)
            store(out, opposite + width, high_mirror)
            store(out, at, low)
            store(out, at + width, high)


@kernel
def filter_cells(
    execute: Any, plans: np.ndarray, layer: np.ndarray, gains: np.ndarray, twiddles: tuple[np.ndarray, np.ndarray]
) -> None:
    """Filter a `layer` of (row, column, bin) in place."""
    execute(plans[0, 0])
    _weigh_frequencies(layer, gains, twiddles)
    execute(plans[0, 1])


@kernel
def _weigh_frequencies(layer: np.ndarray, gains: np.ndarray, twiddles: tuple[np.ndarray, np.ndarray]) -> None:
    """Multiply the DCT of a transformed `layer` by `gains`. All bins of a frequency are one vector."""
    (height, width), bins, stride = gains.shape, layer.shape[2], layer.shape[1] * layer.shape[2]
    for y in range(height // 2 + 1):
        y_mirror, down = (height - y) % height, twiddles[0][y]
        y_cos, y_sin = repeat(down.real, down.real), repeat(-down.imag, down.imag)
        for x in range(width // 2 + 1):
            x_mirror, across = (width - x) % width, twiddles[1][x]
            x_cos, x_sin = repeat(across.real, across.real), repeat(-across.imag, across.imag)
            at_a, at_b = y * stride + x * bins, y * stride + x_mirror * bins
            at_c, at_d = y_mirror * stride + x * bins, y_mirror * stride + x_mirror * bins
            for_a, for_b = repeat(gains[y, x], gains[y, x]), repeat(gains[y, x_mirror], gains[y, x_mirror])
            for_c = repeat(gains[y_mirror, x], gains[y_mirror, x])
            for_d = repeat(gains[y_mirror, x_mirror], gains[y_mirror, x_mirror])
            for z in range(0, bins, 8):
                a, b = _butterfly(load(layer, at_a + z), load(layer, at_b + z), x_cos, x_sin)
                c, d = _butterfly(load(layer, at_c + z), load(layer, at_d + z), x_cos, x_sin)
                (a, c), (b, d) = _butterfly(a, c, y_cos, y_sin), _butterfly(b, d, y_cos, y_sin)
                a, c = _inverse_butterfly(a * for_a, c * for_c, y_cos, y_sin)
                b, d = _inverse_butterfly(b * for_b, d * for_d, y_cos, y_sin)
                (a, b), (c, d) = _inverse_butterfly(a, b, x_cos, x_sin), _inverse_butterfly(c, d, x_cos, x_sin)
                store(layer, at_d + z, d)
                store(layer, at_c + z, c)
                store(layer, at_b + z, b)
                store(layer, at_a + z, a)


@inner
def _butterfly(a: Any, b: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
    """`a ± twiddle · b`. `cos` has the twiddle's real part twice, and `sin` its imaginary part negated and plain."""
    turned = b * cos + _swapped(b, b) * sin
    return a + turned, a - turned


@inner
def _inverse_butterfly(a: Any, b: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
    difference = a - b
    return a + b, difference * cos - _swapped(difference, difference) * sin


@inner
def _filtered(values: Any, mirrors: Any, twiddle: Any, gains: Any, mirror_gains: Any) -> tuple[Any, Any]:
    """Filter along a row. The mirror images and their gains are in the order of memory, which is backwards."""
    a, b = _butterfly(values, _backwards(mirrors, mirrors), twiddle[0], twiddle[1])
    a, b = a * _doubled(gains, gains), b * _doubled_backwards(mirror_gains, mirror_gains)
    a, b = _inverse_butterfly(a, b, twiddle[0], twiddle[1])
    return a, _backwards(b, b)
