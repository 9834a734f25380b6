"""The loop that takes some slices through the steps of the method."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whe_dask.method.blood import flattens_blood
from whe_dask.method.colour import brightness, recolour
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.head import shows_head
from whe_dask.method.layers import Layers
from whe_dask.method.levels import Levelled
from whe_dask.method.masks import Mask
from whe_dask.method.tally import tally
from whe_dask.method.way import Fetch, OnLevels, P
from whe_dask.runtime import checkpoint

_EVERY = 4


@dataclass(frozen=True)
class Slab:
    """Some slices in memory, with their mask."""

    equaliser: Equaliser
    values: np.ndarray
    mask: Mask[np.ndarray] = field(default_factory=Mask)
    # The share of each slice that is inside the mask, as far as they have been levelled.
    _shares: dict[int, float] = field(default_factory=dict, init=False)
    # Those of them that got the head's curves.
    _brains: set[int] = field(default_factory=set, init=False)

    def plane(self, index: int) -> np.ndarray:
        """The values that are mapped: the brightness of colour, and air in place of bright padding."""
        return self.equaliser.resolved.unpadded(brightness(self.values[index : index + 1])[0])

    def inside(self, index: int, plane: np.ndarray) -> np.ndarray | None:
        return self.mask.inside(index, plane, self.equaliser.grid.spacing[-2:], self.equaliser.resolved.body_above)

    def _masked(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        checkpoint()
        plane = self.plane(index)
        inside = self.inside(index, plane)
        self._shares[index] = 1.0 if inside is None else np.count_nonzero(inside) / inside.size
        return plane, inside

    def levelled(self, index: int) -> Levelled:
        """For `Equaliser.blockwise`."""
        return self.equaliser.blockwise.place(*self._masked(index), Buffers())

    def placed(self, index: int, buffers: Buffers | None = None) -> OnLevels:
        return self._noted(index, self.equaliser.way.place(*self._masked(index), buffers or Buffers()))

    def _noted(self, index: int, placed: P) -> P:
        if placed.head is not None:
            self._brains.add(index)
        return placed

    def tally(self, result: np.ndarray, start: int) -> np.ndarray:
        """As the slices from `start` on. Settings that do harm to a head look for one too, in every few slices."""
        resolved, brains, spacing = self.equaliser.resolved, self._brains, self.equaliser.grid.spacing[-2:]
        if flattens_blood(resolved.settings):
            brains = {
                at for at in range(0, len(self.values), _EVERY) if shows_head(self.plane(at), spacing, resolved.offset)
            }
        inside = sum(self._shares.values()) / len(self.values)
        return tally(self.values, result, resolved, inside, [start + at for at in brains])

    def __iter__(self) -> Iterator[OnLevels]:
        """Each slice is valid until the next."""
        with Buffers.borrowed() as buffers:
            yield from (self.placed(index, buffers) for index in range(len(self.values)))

    def survey(self) -> Any:
        return self.equaliser.way.survey(self)

    def mapped(self, out: np.ndarray | None = None) -> np.ndarray:
        """Slice by slice, and straight into `out` unless the source has colour."""
        if out is None or self.values.ndim == 4:
            out = self.equaliser.way.empty(*self.values.shape[:3])
        for placed, target in zip(self, out, strict=True):
            self.equaliser.way.map_slice(placed, target)
        return recolour(self.values, out)

    def finished(self, corrections: tuple[np.ndarray, ...]) -> np.ndarray:
        """The same from `corrections` that other tasks made: as many for each slice, in order."""
        blockwise = self.equaliser.blockwise
        out, parts = blockwise.empty(*self.values.shape[:3]), len(corrections) // len(self.values)
        for index, target in enumerate(out):
            first, *others = corrections[index * parts : (index + 1) * parts]
            blockwise.finish(self._noted(index, self.levelled(index)), sum(others, first), target)
        return recolour(self.values, out)

    def looked_up(self, steps: Layers, start: int, fetch: Fetch) -> np.ndarray:
        """In volume mode, as the slices from `start` on."""
        slices = range(start, start + len(self.values))
        with Buffers.borrowed() as buffers:
            return recolour(self.values, steps.look_up(slices, lambda z: self.placed(z - start, buffers), fetch))
