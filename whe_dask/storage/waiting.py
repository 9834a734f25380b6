"""Saying what a run waits for, and giving up on a silent store. The stores' libraries have no common time limit."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from whe_dask.errors import SilentStoreError
from whe_dask.runtime import after_fork, checkpoint, log

T = TypeVar("T")

SILENCE_SECONDS = 30.0
GIVE_UP_SECONDS = 120.0

# A store has answered if it raises one of these.
ANSWERS = (FileNotFoundError, FileExistsError, PermissionError)

# What each wait is for, and when it began.
_waits: dict[object, tuple[str, float]] = {}
_watchers: list[threading.Thread] = []
# When each store last answered, and until when it is not asked again.
_answered: dict[str, float] = {}
_given_up: dict[str, float] = {}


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


def unless_silent(store: str, request: Callable[[], T], probe: Callable[[], object]) -> T:
    """What `request` returns. Raises if the `store` answers nothing at all for `GIVE_UP_SECONDS`.

    A long transfer or listing is no silence. So halfway, the store is asked something small as a `probe`.
    """
    started = probed = time.monotonic()
    answer = _in_background(store, request)
    while not wait([answer], GIVE_UP_SECONDS / 40).done:
        checkpoint()
        now, heard = time.monotonic(), max(started, _answered.get(store, started))
        if now - heard > GIVE_UP_SECONDS:
            raise give_up(store)
        if now - max(heard, probed) > GIVE_UP_SECONDS / 2:
            probed = now
            _in_background(store, probe)
    return answer.result()


def give_up(store: str) -> SilentStoreError:
    """The error for a silent store. For a while, `check_not_given_up` raises it too."""
    _given_up[store] = time.monotonic() + GIVE_UP_SECONDS / 4
    return _silent(store)


def check_not_given_up(store: str) -> None:
    """Raise at once for a store that has just been found silent, so that a run does not wait again as it tidies up."""
    if time.monotonic() < _given_up.get(store, 0):
        raise _silent(store)


def _silent(store: str) -> SilentStoreError:
    return SilentStoreError(
        f"{store} has given no answer for {GIVE_UP_SECONDS:g} seconds. Check the connection, and run the same command."
    )


def _in_background(store: str, request: Callable[[], T]) -> Future[T]:
    """Its thread may be left waiting, so it must not keep the process alive."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)
        if isinstance(answer.exception(), (type(None), *ANSWERS)):
            _answered[store] = time.monotonic()

    threading.Thread(target=copy_context().run, args=[ask], daemon=True).start()
    return answer
