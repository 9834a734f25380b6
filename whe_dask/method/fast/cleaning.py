"""The loops of `edges.cleaned`. They work on 16-bit numbers, of which a vector holds twice as many."""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel

Ends = tuple[int, int]

# The width of each ramp; and 1/25 in units of 2⁻¹⁵.
_RAMP_HU, _A_25TH = 1 << 7, 1311


@inner
def _short(number: Any) -> Any:
    return np.int16(number)


@kernel
def whole_hounsfield(plane: np.ndarray, offset: np.float32, ends: Ends, out: np.ndarray) -> None:
    """The stored values less `offset`, rounded and within `ends`. NaN is the lower end."""
    lowest, highest, values, flat = np.float32(ends[0]), np.float32(ends[1]), plane.reshape(-1), out.reshape(-1)
    for i in range(len(values)):
        value = np.float32(values[i]) - offset
        value = value if value > lowest else lowest
        flat[i] = np.int32(np.floor((value if value < highest else highest) + np.float32(0.5)))


@kernel
def clean(plane: np.ndarray, down: Ends, across: Ends, starts: tuple[int, int, int], fat: int, out: np.ndarray) -> None:
    """Neighbours lie so many pixels `down` and `across`. `starts` are where the ramps of tissue, air and calm begin."""
    (height, width), flat, target = plane.shape, plane.reshape(-1), out.reshape(-1)
    tissue, air, calm, top = _short(starts[0]), _short(starts[1]), _short(starts[2]), _short(fat)
    zero, one, margin = _short(0), _short(_RAMP_HU), index(across[1])
    near_left, near_right, right = index(across[1] - across[0]), index(across[1] + across[0]), index(2 * across[1])
    # Those of each column of five. Sums may wrap around: only their differences count, and only where those are small.
    size = width + 2 * across[1]
    lows, highs, sums = np.empty(size, np.int16), np.empty(size, np.int16), np.empty(size, np.int16)
    for y in range(height):
        own, first, last = (
            index(y * width),
            index(max(y - down[1], 0) * width),
            index(min(y + down[1], height - 1) * width),
        )
        above, below = index(max(y - down[0], 0) * width), index(min(y + down[0], height - 1) * width)
        for column in range(width):
            x = index(column)
            a, b, c, d, e = flat[first + x], flat[above + x], flat[own + x], flat[below + x], flat[last + x]
            lows[margin + x], highs[margin + x], sums[margin + x] = (
                min(a, b, c, d, e),
                max(a, b, c, d, e),
                a + b + c + d + e,
            )
        for at in range(across[1]):
            for beyond, end in ((at, across[1]), (size - 1 - at, size - 1 - across[1])):
                lows[beyond], highs[beyond], sums[beyond] = lows[end], highs[end], sums[end]
        for column in range(width):
            x = index(column)
            p, q, r, s, value = x + near_left, x + margin, x + near_right, x + right, flat[own + x]
            lo, hi = (
                min(lows[x], lows[p], lows[q], lows[r], lows[s]),
                max(highs[x], highs[p], highs[q], highs[r], highs[s]),
            )
            to_mean = _short(sums[x] + sums[p] + sums[q] + sums[r] + sums[s] - 25 * value)
            on_edge = min(max(min(_short(hi - tissue), _short(air - lo)), zero), one if value < top else zero)
            side = min(hi, top) if _short(value + value) > _short(lo + min(hi, zero)) else lo
            is_calm = min(max(_short(calm - _short(hi - lo)), zero), one)
            change = _scaled(_short(side - value), on_edge) + _scaled(
                _short((to_mean * _A_25TH + 0x4000) >> 15), is_calm
            )
            target[own + x] = value + change


@inner
def _scaled(difference: Any, share: Any) -> Any:
    """Rounded, for a `share` of `_RAMP_HU`."""
    return _short((np.int32(difference) * np.int32(share) + _RAMP_HU // 2) >> 7)
