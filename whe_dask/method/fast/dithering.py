"""Floyd–Steinberg error diffusion."""

import numpy as np

from whe_dask.method.fast.jit import index, kernel

# A pixel waits for its left neighbour and for three above. With many rows under way, each two pixels behind the one
# above, one step's pixels are independent and make a vector. The result is that of the plain row-by-row order.
_ROWS = 64


@kernel
def diffuse(values: np.ndarray, top: float, out: np.ndarray) -> None:
    """Round the plane `values` to whole numbers from 0 to `top`. NaN passes no error on, and becomes `top + 1`."""
    height, width = values.shape
    real = values.dtype.type
    above_left, above, above_right, left = real(1 / 16), real(5 / 16), real(3 / 16), real(7 / 16)
    zero, limit = real(0), real(top)
    source, target = values.reshape(-1), out.reshape(-1)
    front, whole = np.empty(_ROWS, values.dtype), np.empty(_ROWS, np.int32)
    # The errors of this step and of the three before. Item 0 is the last row of the band above, kept in `edge`.
    errors, edge = np.zeros((4, _ROWS + 16), values.dtype), np.zeros(width + 2 * _ROWS + 1, values.dtype)
    for first in range(0, height, _ROWS):
        rows = min(_ROWS, height - first)
        errors[:] = 0
        errors[2, 0] = edge[0]
        for step in range(width + 2 * rows - 2):
            now, one, two, three = step & 3, (step + 3) & 3, (step + 2) & 3, (step + 1) & 3
            start, stop, base = max(0, (step - width + 2) // 2), min(rows, step // 2 + 1), first * width + step
            errors[one, 0] = edge[step + 1]
            for row in range(_ROWS):
                front[row] = np.nan
            for row in range(start, stop):
                front[index(row)] = source[index(base + row * (width - 2))]
            errors_now, back_one, back_two, back_three = errors[now], errors[one], errors[two], errors[three]
            for row in range(_ROWS):
                value = front[row] + back_three[row] * above_left + back_two[row] * above
                value = value + back_one[row] * above_right + back_one[row + 1] * left
                rounded = np.rint(value)
                errors_now[row + 1] = value - rounded if value == value else zero
                whole[row] = np.int32(min(max(rounded, zero), limit) if value == value else limit + real(1))
            for row in range(start, stop):
                target[index(base + row * (width - 2))] = whole[index(row)]
            if stop == _ROWS:
                edge[step - 2 * _ROWS + 2] = errors_now[_ROWS]
