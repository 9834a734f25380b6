"""Compiling the inner loops before any scan needs them."""

import logging
from itertools import product
from typing import Any

import numpy as np

from whe_dask.config import presets
from whe_dask.pipeline.arrays import tone_map
from whe_dask.runtime import Progress, log, no_progress

# Each of these leads through loops of its own.
_VARIANTS: tuple[dict[str, Any], ...] = (
    {},
    {"mode": "volume"},
    {"mask": "body"},
    {"dtype": "uint16", "tint": ()},
    {"dtype": "float32"},
)
_TYPES = ("int16", "float64")
_PIXEL_MM = 3


def warm_up(preset: str | None = None, progress: Progress = no_progress) -> None:
    """Fill numba's cache for one `preset`, or for all presets and the defaults."""
    jobs = list(product([preset] if preset else [*presets(), None], _VARIANTS, _TYPES))
    log.addFilter(_is_about_compiling)
    try:
        for done, (name, variant, dtype) in enumerate(jobs, 1):
            tone_map(_head().astype(dtype), spacing=(_PIXEL_MM,) * 3, preset=name, workers=1, **variant)
            progress("Warming up", done, len(jobs))
    finally:
        log.removeFilter(_is_about_compiling)


def _is_about_compiling(record: logging.LogRecord) -> bool:
    return record.getMessage().startswith("Compiling")


def _head() -> np.ndarray:
    """Two slices, in HU, of a brain in a skull. The presets for CT have loops that only a head needs."""
    y, x = np.ogrid[-32:32, -32:32]
    radius = np.hypot(y, x) * _PIXEL_MM
    plane = np.select([radius < 70, radius < 78, radius < 84], [30, 1200, 40], -1000) + (3 * y + 7 * x) % 11
    return np.stack([plane, plane])
