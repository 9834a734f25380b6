"""How the serial loops are compiled."""

import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import resources
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from whe_dask.runtime import log

# numba tests every signed index for wrap-around, which costs a third of a tight loop; unsigned ones go straight in.
index = numba.uint64

_SIMD_STAMP = f"{zlib.crc32(resources.files(__package__).joinpath('simd.py').read_bytes()):08x}"


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, cached on disk where a cache folder is writable.

    A kernel may use simd.py, but nothing else from another file: numba's cache would miss changes there.
    """
    # numba names the cache's files after this, so a change to simd.py leads to new ones.
    function.__qualname__ += f"_{_SIMD_STAMP}"
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):
        compiled.enable_caching()
    compiled.compile = partial(_compile_despite_cache, compiled.compile)
    return compiled


# For what only kernels call. It needs no way in from Python and no cache of its own, and so compiles sooner.
inner = register_jitable(error_model="numpy")


def _compile_despite_cache(compile: Callable[[Any], Any], signature: Any) -> Any:
    """If the cache's disk is full, numba raises, but keeps what it compiled."""
    try:
        return compile(signature)
    except OSError:
        return compile(signature)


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
