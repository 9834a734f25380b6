"""Telling the user why a run pauses while numba compiles."""

import json
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event

from whe_dask.runtime import log

_SECONDS_BETWEEN_LINES = 2
# It lies in numba's cache, and says for what that was last filled.
_RECORD = "whe-compiled-for.json"

_is_cache_damaged = threading.Event()


def note_damaged_cache() -> None:
    _is_cache_damaged.set()


def explain_compiling(is_ours: Callable[[Any], bool]) -> None:
    """From now on, log why and for how long the functions are compiled whose dispatcher `is_ours`."""
    event.register("numba:compile", _CompileProgress(is_ours))


class _CompileProgress(event.Listener):
    """numba compiles one function at a time, and tells its listeners only if the cache did not have it."""

    def __init__(self, is_ours: Callable[[Any], bool]) -> None:
        self._is_ours, self._done, self._began, self._said = is_ours, 0, 0.0, 0.0

    def on_start(self, started: Any) -> None:
        if self._is_ours(dispatcher := started.data["dispatcher"]) and not self._began:
            self._began = self._said = time.monotonic()
            log.info(_announcement(dispatcher.stats.cache_path))

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended.data["dispatcher"]):
            self._done += 1
            if (now := time.monotonic()) - self._said >= _SECONDS_BETWEEN_LINES:
                self._said = now
                log.info("Compiling: %d done after %.0f s.", self._done, now - self._began)


def _announcement(cache: str | None) -> str:
    """The message that compiling begins, with the reason. Notes in the folder `cache` what it is compiled for."""
    if not cache:
        return (
            "Compiling about a dozen inner loops, as every run will, because no cache folder is writable. "
            "Set NUMBA_CACHE_DIR to one that is."
        )
    record, before, now = Path(cache, _RECORD), None, _circumstances()
    with suppress(OSError, ValueError, TypeError):
        before = dict(json.loads(record.read_bytes()))
    with suppress(OSError):
        record.write_bytes(json.dumps(now).encode())
    if _is_cache_damaged.is_set():
        reason = "a file in the cache was damaged"
    elif before is None:
        return "Compiling about a dozen inner loops for this machine. Later runs reuse them."
    elif changed := [name for name in now if before.get(name) != now[name]]:
        reason = f"{changed[0]} has changed"
    else:
        reason = "no earlier run needed them for these settings and this type of voxels"
    return f"Compiling inner loops again, because {reason}. Later runs reuse them."


def _circumstances() -> dict[str, str]:
    """What numba's cache depends on, by the name that a message gives it."""
    return {
        "Python": "{}.{}".format(*sys.version_info),
        "numba": numba.__version__,
        "whe-dask": str(max((file.stat().st_mtime for file in Path(__file__).parent.glob("*.py")), default=0)),
        "the processor": llvmlite.binding.get_host_cpu_name(),
    }
