"""Working memory that serves one slice after another."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# Enough for a slice of 512 × 512. Larger ones take so long that fresh memory hardly adds to it.
_KEPT_BYTES = 8 << 20

_thread = threading.local()


class Buffers:
    """Arrays by name. Asking for a name again takes its memory from whoever had it, so each thread has its own.

    Fresh memory for each slice costs a third of the mapping in page faults wherever the allocator returns it to the
    system at once, as it does in Dask's workers.
    """

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}

    @staticmethod
    @contextmanager
    def borrowed() -> Iterator["Buffers"]:
        """This thread's own, so that a program that maps one slice at a time reuses them too."""
        buffers = vars(_thread).pop("buffers", None) or Buffers()
        yield buffers
        if sum(map(len, buffers._memory.values())) <= _KEPT_BYTES:
            _thread.buffers = buffers

    def empty(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory.pop(name, None)
            self._memory[name] = np.empty(size, np.uint8)
        return self._memory[name][:size].view(dtype).reshape(shape)

    def plain(self, plane: np.ndarray, inside: np.ndarray | None) -> np.ndarray:
        """`plane` as the loops take it: int16 or float32 in C order, with NaN where it is not `inside`."""
        dtype = np.int16 if inside is None and np.can_cast(plane.dtype, np.int16) else np.float32
        if inside is None and plane.dtype == dtype and plane.flags.c_contiguous and plane.flags.writeable:
            return plane
        values = self.empty("plain", plane.shape, dtype)
        with np.errstate(over="ignore"):
            values[...] = plane
        if inside is not None:
            np.copyto(values, np.nan, where=~inside)
        return values

    def zeros(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        array = self.empty(name, shape, dtype)
        array.fill(0)
        return array
