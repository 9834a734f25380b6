"""Saying what a run waits for. The libraries of the stores have no common time limit, and some have none."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from whe_dask.runtime import after_fork, log

SILENCE_SECONDS = 30.0

# What each wait is for, and when it began.
_waits: dict[object, tuple[str, float]] = {}
_watchers: list[threading.Thread] = []


@after_fork
def _forget() -> None:
    _waits.clear()
    _watchers.clear()


@contextmanager
def waiting(what: str) -> Iterator[None]:
    if not _watchers:
        _watchers.append(watcher := threading.Thread(target=_watch, daemon=True))
        if _watchers[0] is watcher:  # Another thread may have come at the same moment.
            watcher.start()
    _waits[key := object()] = what, time.monotonic()
    try:
        yield
    finally:
        del _waits[key]


def _watch() -> None:
    """Name the oldest wait, and again whenever it has doubled."""
    said: tuple[object, float] = None, 0.0
    while True:
        time.sleep(1)
        if oldest := min(_waits.copy().values(), key=lambda wait: wait[1], default=None):
            seconds = time.monotonic() - oldest[1]
            if seconds > (2 * said[1] if said[0] == oldest else SILENCE_SECONDS):
                log.warning("Still waiting for %s, after %.0f s.", oldest[0], seconds)
                said = oldest, seconds
