"""The tint as a table, from which the compiled loops paint."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from whe_dask.checks import TintPoints
from whe_dask.method import edges
from whe_dask.method.colour import hues
from whe_dask.method.fast import cleaning, painting
from whe_dask.method.fast.buffers import Buffers
from whe_dask.settings import HOUNSFIELD_RANGE, Settings

_WHOLE_RANGE = tuple(map(int, HOUNSFIELD_RANGE))
# A table of colours takes a kilobyte for each value.
_MOST_ROWS = 8192


class Tint:
    """For stored values that are the tint's plus `offset`, and pixels that are `spacing` millimetres apart."""

    def __init__(self, settings: Settings, offset: float, spacing: tuple[float, ...]) -> None:
        first, white = math.floor(settings.tint[0][0]), 1 if np.dtype(settings.dtype).kind == "f" else 255
        added = white * _added(settings.tint)
        self._offset, self._steps = offset, tuple(map(edges.neighbour_steps, spacing)) if settings.tint_edges else None
        self._palette = (
            np.float32(first if self._steps else first + offset),
            np.float32(white),
            added.astype(np.float32),
        )
        self._has_table = white == 255 and len(added) <= _MOST_ROWS
        self._points = settings.tint

    def followed(self, values: np.ndarray, buffers: Buffers) -> np.ndarray:
        """The values that a slice's colours follow: its own, or cleaned ones in HU."""
        if self._steps is None:
            return values
        whole, cleaned = (buffers.empty(name, values.shape, np.int16) for name in ("whole", "cleaned"))
        cleaning.whole_hounsfield(values, np.float32(self._offset), _WHOLE_RANGE, whole)
        cleaning.clean(whole, *self._steps, (edges.TISSUE[0], edges.AIR[0], edges.CALM[0]), edges.FAT, cleaned)
        return cleaned

    def paint(self, values: np.ndarray, greys: np.ndarray, buffers: Buffers, out: np.ndarray) -> None:
        assert out.flags.c_contiguous
        pixels = self.followed(values, buffers).reshape(-1), greys.reshape(-1)
        if self._has_table:
            painting.paint_bytes(*pixels, self._palette[0], _colours(self._points), out.reshape(-1))
        else:
            painting.paint(*pixels, self._palette, out.reshape(-1))


def _added(tint: TintPoints) -> np.ndarray:
    """What it adds to red, green and blue at each whole number from its first point to its last, as shares of white."""
    return hues(tint, np.arange(math.floor(tint[0][0]), math.ceil(tint[-1][0]) + 1))


@lru_cache(maxsize=2)
def _colours(tint: TintPoints) -> np.ndarray:
    """The table of `paint_bytes`. Looking a colour up takes half the time of working it out."""
    added = (255 * _added(tint)).astype(np.float32)
    rows, greys = np.arange(len(added), dtype=np.int16).repeat(256), np.tile(np.arange(256, dtype=np.uint8), len(added))
    painted, colours = np.empty((len(rows), 3), np.uint8), np.zeros((len(rows), 4), np.uint8)
    painting.paint(rows, greys, (np.float32(0), np.float32(255), added), painted.reshape(-1))
    colours[:, :3] = painted
    return colours.view(np.uint32).reshape(-1)


@lru_cache(maxsize=8)
def tint_for(settings: Settings, offset: float, spacing: tuple[float, ...]) -> Tint | None:
    """None without a tint."""
    return Tint(settings, offset, spacing) if settings.tint else None


@contextmanager
def tinting(tint: Tint | None, values: np.ndarray, buffers: Buffers, out: np.ndarray) -> Iterator[np.ndarray]:
    """Where to write the greys of a slice with these `values`. They end up in `out`, tinted if there is a tint."""
    greys = out if tint is None else buffers.empty("untinted", out.shape[:2], out.dtype)
    yield greys
    if tint is not None:
        tint.paint(values, greys, buffers, out)
