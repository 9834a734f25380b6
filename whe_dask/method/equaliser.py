"""The method, bound to one grid and one set of settings."""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from whe_dask.method.blocks import Blockwise
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.grid import Grid
from whe_dask.method.resolving import Resolved
from whe_dask.method.tables import Tables, suits_tables
from whe_dask.method.way import Way
from whe_dask.settings import Settings


@dataclass(frozen=True)
class Equaliser:
    """Small and picklable; its `way` has the steps.

    With `inverted`, low values come out bright.
    """

    grid: Grid
    resolved: Resolved
    inverted: bool

    @classmethod
    def of(
        cls, resolved: Resolved, shape: tuple[int, ...], spacing: tuple[float, ...], inverted: bool = False
    ) -> "Equaliser":
        """For a volume of `shape` (slices, rows, columns)."""
        settings = resolved.settings
        axes = slice(-3 if settings.mode == "volume" and settings.clip_limit and settings.strength else -2, None)
        # Rounded, so that a scan gives the same bytes whether its format keeps spacings as text or as float32.
        rounded = tuple(float(f"{np.float32(step):.6g}") for step in spacing[axes])
        return cls(Grid.tile(tuple(shape[axes]), rounded, resolved.downscale), resolved, inverted)

    @property
    def levels(self) -> int:
        return self.resolved.levels

    @property
    def dtype(self) -> str:
        return self.resolved.settings.dtype

    @property
    def channels(self) -> tuple[int, ...]:
        return self.resolved.settings.channels

    @property
    def weighs_volume(self) -> bool:
        return len(self.grid.cells) == 3

    @cached_property
    def way(self) -> Way[Any]:
        """The quicker one that these settings can take."""
        given = self.resolved.settings, self.resolved.offset, self.grid
        return _tables(*given, self.inverted) if suits_tables(*given) else self.blockwise

    @cached_property
    def blockwise(self) -> Blockwise:
        """For whoever shares a slice's levels among tasks, or among several limits."""
        return Blockwise(self.resolved.settings, self.resolved.offset, self.grid, self.inverted)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


# They take milliseconds to make. The other way is not kept, as its spectrum can be large.
_tables = lru_cache(maxsize=8)(Tables)


def load_kernels(settings: Settings) -> None:
    """Map a tiny image, so that numba loads or compiles the kernels that `settings` need."""
    plane = np.eye(4, dtype=np.int16)
    small = settings.updated({"mode": "slice", "levels": 4, "downscale": min(settings.downscale or 2, 2)})
    way = Equaliser.of(Resolved.of(small, (0, 1), plane.shape, True), plane.shape, (1, 1)).way
    way.map_slice(way.place(plane, None, Buffers()), way.empty(*plane.shape))
