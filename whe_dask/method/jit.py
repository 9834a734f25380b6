"""How the serial loops are compiled."""

import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from whe_dask.runtime import log

# numba tests every signed index for wrap-around, which costs a third of a tight loop; unsigned ones go straight in.
index = numba.uint64


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, cached on disk where a cache folder is writable.

    A kernel must not call one from another file: numba's cache would miss changes there.
    """
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


class _CompileNotice(event.Listener):
    """Explains the pause, once, when one of our kernels is not in the cache."""

    def __init__(self) -> None:
        self._unsaid = threading.Lock()

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("whe_dask.") and self._unsaid.acquire(False):
            log.info("Compiling inner loops for this machine. That takes some seconds; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing more needs saying."""


event.register("numba:compile", _CompileNotice())
