"""How the serial loops are compiled."""

import time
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
_SECONDS_BETWEEN_LINES = 2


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


class _CompileProgress(event.Listener):
    """Explains the pause when our kernels are not in the cache, and counts them. numba compiles one at a time."""

    def __init__(self) -> None:
        self._done, self._began, self._said = 0, 0.0, 0.0

    def on_start(self, started: Any) -> None:
        if _is_kernel(started) and not self._began:
            self._began = self._said = time.monotonic()
            log.info("Compiling about a dozen inner loops for this machine. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        if _is_kernel(ended):
            self._done += 1
            if (now := time.monotonic()) - self._said >= _SECONDS_BETWEEN_LINES:
                self._said = now
                log.info("Compiling: %d done after %.0f s.", self._done, now - self._began)


def _is_kernel(compiling: Any) -> bool:
    return bool(compiling.data["dispatcher"].py_func.__qualname__.endswith(_SIMD_STAMP))


event.register("numba:compile", _CompileProgress())
