"""Working memory that serves one slice after another."""

import math
from typing import Any

import numpy as np


class Scratch:
    """Arrays by name. Asking for a name again takes its memory from whoever had it, so one thread owns a scratch.

    Fresh memory for each slice costs a third of the mapping in page faults wherever the allocator returns it to the
    system at once, as it does in Dask's workers.
    """

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}

    def empty(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory.pop(name, None)
            self._memory[name] = np.empty(size, np.uint8)
        return self._memory[name][:size].view(dtype).reshape(shape)

    def zeros(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        array = self.empty(name, shape, dtype)
        array.fill(0)
        return array
