"""A scan or its picture as the array of a napari layer."""

import copy
import math
from functools import lru_cache
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.method.colour import brightness
from whe_dask.viewing.cuts import Shown
from whe_dask.viewing.scan import Cuttable


class LayerData:
    """`cuttable` as an array for a layer, with its axes in `order` and those in `flips` reversed.

    While `waits` is off, a cut that is not ready is black, and does not hold up the caller.
    A tint is a last axis; of other colours only the brightness is shown.
    """

    def __init__(
        self, cuttable: Cuttable, order: tuple[int, ...], flips: tuple[int, ...], shown: Shown | None = None
    ) -> None:
        self.cuttable, self.order, self.flips, self.shown, self.waits = cuttable, order, flips, shown, True
        reader = cuttable.reader
        self._framed = reader.frames > 1
        self._colours = (3,) if cuttable.tint else ()
        self.shape = (*(reader.frames,) * self._framed, *(reader.shape[axis] for axis in order), *self._colours)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.dtype = self._in_unit(np.zeros(0, cuttable.dtype)).dtype
        self._cut = lru_cache(maxsize=2)(cuttable.cut)

    def _in_unit(self, values: np.ndarray) -> np.ndarray:
        return self.shown.in_unit(values) if self.shown else values

    def __deepcopy__(self, memo: Any) -> "LayerData":
        """For "Duplicate layer". The voxels are never changed, so they are shared."""
        return copy.copy(self)

    def is_ready(self, plane: int) -> bool:
        return self.cuttable.is_ready(self.order[plane])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, where: Any) -> Any:
        """Takes whole numbers and slices."""
        keys = list(where) if isinstance(where, tuple) else [where]
        at = next((at for at, key in enumerate(keys) if key is ...), len(keys))
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(keys) + (at < len(keys)))
        picks: list[Any] = [np.atleast_1d(np.arange(n)[key]) for n, key in zip(self.shape, keys, strict=True)]
        frames, space = picks[0] if self._framed else [0], picks[self._framed :][:3]
        stored = {
            axis: self.cuttable.reader.shape[axis] - 1 - pick if at in self.flips else pick
            for at, (axis, pick) in enumerate(zip(self.order, space, strict=True))
        }
        # Across the axis with the fewest cuts, but one that is ready if that takes only one.
        along = min(range(3), key=lambda axis: (len(stored[axis]) > 1, not self.cuttable.is_ready(axis), axis))
        out = np.zeros((len(frames), *(len(stored[axis]) for axis in range(3)), *self._colours), self.dtype)
        if self.waits or self.cuttable.is_ready(along):
            rest = np.ix_(*(stored[axis] for axis in range(3) if axis != along))
            for own, frame in zip(np.moveaxis(out, along + 1, 1), frames, strict=True):
                for target, index in zip(own, stored[along], strict=True):
                    plane = self._cut(int(frame), along, int(index))
                    target[...] = plane[rest] if self._colours else self._in_unit(brightness(plane[None])[0][rest])
        out = np.moveaxis(out, [axis + 1 for axis in self.order], (1, 2, 3))[slice(None) if self._framed else 0]
        out = out[..., picks[-1]] if self._colours else out
        return out[tuple(slice(None) if isinstance(key, slice) else 0 for key in keys)]


class LabelData(LayerData):
    """napari takes only whole numbers for labels."""

    def _in_unit(self, values: np.ndarray) -> np.ndarray:
        return np.rint(np.nan_to_num(values)).astype(np.int32)

    def __setitem__(self, where: Any, values: Any) -> None:
        raise ArgumentError("These labels are only shown. To paint, make a new labels layer.")
