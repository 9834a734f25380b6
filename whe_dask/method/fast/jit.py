"""How the serial loops are compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NoReturn

import numba
from numba.core.errors import NumbaError
from numba.extending import register_jitable

from whe_dask.errors import ArgumentError
from whe_dask.method.fast.compiling import explain_compiling, note_damaged_cache

# numba tests every signed index for wrap-around, which costs a third of a tight loop; unsigned ones go straight in.
index = numba.uint64

_SIMD_STAMP = f"{zlib.crc32(resources.files(__package__).joinpath('simd.py').read_bytes()):08x}"


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, cached on disk where a cache folder is writable.

    A kernel may use simd.py, but nothing else from another file: numba's cache would miss changes there.

    Every NumPy function that it uses is compiled too, for each type. Assigning to a slice takes over two seconds, and
    `max` of an array half of one. So the usual presets' kernels use loops, and `np.zeros` with one axis.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse
    # numba names the cache's files after this, so a change to simd.py leads to new ones.
    function.__qualname__ += f"_{_SIMD_STAMP}"
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):
        compiled.enable_caching()
    compiled.compile = partial(_compile_despite_cache, compiled, compiled.compile)
    return compiled


# For what only kernels call. It needs no way in from Python and no cache of its own, and so compiles sooner.
inner = register_jitable(error_model="numpy")


def _compile_despite_cache(dispatcher: Any, compile: Callable[[Any], Any], signature: Any) -> Any:
    """What numba's `compile` gives, even if the cache is full or damaged."""
    try:
        return compile(signature)
    except NumbaError:
        raise
    except Exception:
        # If the cache's disk is full, numba raises, but keeps what it compiled. Otherwise a file did not load.
        if signature not in dispatcher.signatures and dispatcher.stats.cache_path:
            note_damaged_cache()
            for file in Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.py_func.__qualname__}-*.nb[ic]"):
                file.unlink(missing_ok=True)
    with suppress(OSError):
        compile(signature)
    return compile(signature)


def _refuse(*_: Any) -> NoReturn:
    raise ArgumentError("NUMBA_DISABLE_JIT is set, but whe maps only with compiled code. Unset that variable.")


_refuse.py_func = _refuse  # type: ignore[attr-defined]

explain_compiling(lambda dispatcher: dispatcher.py_func.__qualname__.endswith(_SIMD_STAMP))
