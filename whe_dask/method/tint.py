"""The tint as a table, from which the compiled loops paint."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from whe_dask.checks import TintPoints
from whe_dask.method.colour import hues
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.fast.tables import Palette, paint


@lru_cache(maxsize=8)
def palette_for(tint: TintPoints, offset: float, dtype: Any) -> Palette | None:
    """For stored values that are the tint's plus `offset`, and a result of `dtype`. None without a tint."""
    if not tint:
        return None
    first, white = math.floor(tint[0][0]), 1 if np.dtype(dtype).kind == "f" else 255
    added = white * hues(tint, np.arange(first, math.ceil(tint[-1][0]) + 1))
    return np.float32(first + offset), np.float32(white), np.pad(added, ((0, 0), (0, 1))).astype(np.float32)


@contextmanager
def tinting(palette: Palette | None, values: np.ndarray, buffers: Buffers, out: np.ndarray) -> Iterator[np.ndarray]:
    """Where to write the greys of a slice with these `values`. They end up in `out`, tinted if there is a palette."""
    greys = out if palette is None else buffers.empty("untinted", out.shape[:2], out.dtype)
    yield greys
    if palette is not None:
        paint(values, greys, palette, out)
