"""The loops that tint greys."""

from typing import Any

import numpy as np

from whe_dask.method.fast.jit import index, inner, kernel

# The first value, white, and for each whole number from that value on: what the tint adds to red, green and blue.
Palette = tuple[np.float32, np.float32, np.ndarray]


@inner
def _place(value: Any, start: np.float32, last: np.float32) -> Any:
    """The row of a palette. NaN has the first."""
    at = np.float32(value) - start + np.float32(0.5)
    at = at if at > np.float32(0) else np.float32(0)
    return np.int32(at if at < last else last)


@kernel
def paint(values: np.ndarray, greys: np.ndarray, palette: Palette, out: np.ndarray) -> None:
    """As `colour.tinted` does it. The arrays are flat, and `out` has three items for each pixel."""
    start, white, added = palette
    zero, one, least, last = np.float32(0), np.float32(1), np.float32(1e-20), np.float32(len(added) - 1)
    half = np.float32(out.dtype.type(0.5) == 0) / np.float32(2)
    for i in range(len(values)):
        at, grey = index(_place(values[i], start, last)), min(max(np.float32(greys[i]), zero), white)
        r, g, b = added[at, 0], added[at, 1], added[at, 2]
        share = min(one, min((white - grey) / max(max(r, g), max(b, least)), grey / max(-min(r, g), max(-b, least))))
        out[index(3 * i)] = min(max(grey + share * r, zero), white) + half
        out[index(3 * i + 1)] = min(max(grey + share * g, zero), white) + half
        out[index(3 * i + 2)] = min(max(grey + share * b, zero), white) + half


@kernel
def paint_bytes(values: np.ndarray, greys: np.ndarray, start: np.float32, colours: np.ndarray, out: np.ndarray) -> None:
    """The same from `colours`, which has for each row of the palette and each grey the three bytes and a zero."""
    last, offsets = np.float32(len(colours) // 256 - 1), np.empty(512, np.uint32)
    words = out[: len(values) // 4 * 12].view(np.uint32)
    for first in range(0, len(values), len(offsets)):
        count = min(len(offsets), len(values) - first)
        for x in range(count):
            offsets[x] = (_place(values[index(first + x)], start, last) << np.int32(8)) + greys[index(first + x)]
        for x in range(count // 4):  # Four pixels are three words.
            a, b = colours[offsets[index(4 * x)]], colours[offsets[index(4 * x + 1)]]
            c, d = colours[offsets[index(4 * x + 2)]], colours[offsets[index(4 * x + 3)]]
            at = 3 * (first // 4 + x)
            words[index(at)], words[index(at + 1)], words[index(at + 2)] = (
                a | b << 24,
                b >> 8 | c << 16,
                c >> 16 | d << 8,
            )
        for x in range(count // 4 * 4, count):
            for channel in range(3):
                out[3 * (first + x) + channel] = colours[offsets[x]] >> 8 * channel
