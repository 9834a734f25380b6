"""pyFFTW's plans, made so that they repeat to the last bit, and run from compiled loops.

`FFTW.execute` gives up the GIL and takes it back. A slice takes tens of thousands of short transforms, so threads that
called it would keep putting each other to sleep. Kernels call pyFFTW's C entry point, `FFTW.execute_nogil`, instead.
"""

import ctypes
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyfftw

from whe_dask.runtime import after_fork

# Where `execute_nogil` stands among the methods that pyfftw.pxd declares for the class, in each release tested.
# A wrong guess would crash, so other releases go through Python, which takes a third longer with the preset paper.
_SLOTS = {"0.15.0": 4, "0.15.1": 4}

_planning = threading.Lock()


@after_fork
def _unlock() -> None:
    global _planning
    _planning = threading.Lock()


def entry_point(version: str) -> Any:
    """`FFTW.execute_nogil` as a C function of a plan's address, or None if this `version` of pyFFTW is not known."""
    slot = _SLOTS.get(version)
    capsule = getattr(pyfftw.FFTW, "__pyx_vtable__", None)
    if slot is None or capsule is None:
        return None
    unpack = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    methods = unpack(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None)
    return ctypes.CFUNCTYPE(None, ctypes.c_size_t)(methods[slot])


_execute = entry_point(pyfftw.__version__)


class Plans:
    """Complex FFTs along some `axes`, for one thread.

    Each of `ends` is (samples, spectra, filtered spectra). It gets two plans: 0 leads from the samples to the spectra,
    and 1 from the filtered spectra back to the samples.
    """

    def __init__(self, ends: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], axes: tuple[int, ...]) -> None:
        plan = partial(pyfftw.FFTW, axes=axes, flags=["FFTW_ESTIMATE"])
        with _without_wisdom():
            pairs = [(plan(a, b), plan(c, a, direction="FFTW_BACKWARD")) for a, b, c in ends]
        self._plans = np.array(pairs, object)
        self._addresses = np.array([[id(each) for each in pair] for pair in pairs], np.uintp)

    def __getitem__(self, number: int) -> Sequence[pyfftw.FFTW]:
        return self._plans[number]

    def drive(self, loop: Any, *arguments: Any) -> None:
        """Run the kernel `loop(execute, plans, *arguments)`, in which `execute(plans[i, j])` runs a plan.

        With an unknown pyFFTW, `loop` runs as Python. So it may call kernels, but nothing from simd.py.
        """
        if _execute is None:
            loop.py_func(pyfftw.FFTW.execute, self._plans, *arguments)
        else:
            loop(_execute, self._addresses, *arguments)


@contextmanager
def _without_wisdom() -> Iterator[None]:
    # Measured plans differ from run to run in their last bits, and dithering turns those into other bytes.
    # Wisdom that the host program measured would leak into estimated plans, so it is set aside meanwhile.
    # A plan from nothing takes milliseconds and holds the GIL, so plans that are alike belong in one such block.
    with _planning:
        wisdom = pyfftw.export_wisdom()
        pyfftw.forget_wisdom()
        try:
            yield
        finally:
            pyfftw.import_wisdom(wisdom)
