"""Floyd–Steinberg error diffusion."""

import numpy as np

from whe_dask.method.jit import index, kernel

# A pixel waits for its left neighbour. With several rows under way, each two pixels behind the one above,
# the processor has other work meanwhile. The result is that of the plain row-by-row order.
_ROWS = 8


@kernel
def diffuse(values: np.ndarray, top: float, out: np.ndarray) -> None:
    """Round the plane `values` to whole numbers from 0 to `top`. NaN passes no error on and leaves `out` as it is."""
    height, width = values.shape
    errors = np.zeros((_ROWS + 1, width + 2), values.dtype)
    real = values.dtype.type
    above_left, above, above_right, left = real(1 / 16), real(5 / 16), real(3 / 16), real(7 / 16)
    zero, limit = real(0), real(top)
    for first in range(0, height, _ROWS):
        rows = min(_ROWS, height - first)
        for step in range(width + 2 * rows):
            for row in range(max(0, (step - width + 2) // 2), min(rows, step // 2 + 1)):
                column = step - 2 * row
                y, x, up, here = index(first + row), index(column), index(row), index(row + 1)
                value = values[y, x] + errors[up, x] * above_left + errors[up, index(column + 1)] * above
                value = value + errors[up, index(column + 2)] * above_right + errors[here, x] * left
                if value == value:
                    rounded = np.rint(value)
                    errors[here, index(column + 1)] = value - rounded
                    out[y, x] = np.int32(min(max(rounded, zero), limit))
                else:
                    errors[here, index(column + 1)] = zero
        for column in range(width + 2):
            errors[0, column] = errors[rows, column]


def quantise(result: np.ndarray, dtype: str) -> np.ndarray:
    """Turn a float32 plane in 0..1 into the output type; integers use their whole range. Overwrites `result`."""
    if dtype == "float32":
        return result
    top = float(np.iinfo(dtype).max)
    result *= np.float32(top)
    out = np.empty(result.shape, dtype)
    diffuse(result, top, out)
    return out
