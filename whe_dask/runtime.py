"""What long-running code shares with whoever started it: the log, progress and cancellation."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

log = logging.getLogger("whe_dask")

# Called with the name of a stage, the steps done and the steps in all.
Progress = Callable[[str, int, int], None]

_thread = threading.local()


class Cancelled(BaseException):
    """Ends a task whose run has stopped. Like KeyboardInterrupt, it passes `except Exception`."""


def after_fork(function: Callable[[], None]) -> Callable[[], None]:
    """Have `function` run in every forked child, which inherits open files, and locks that nobody will release."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


def no_progress(stage: str, done: int, total: int) -> None:
    """The progress callback that shows nothing."""


def obey(stop: threading.Event) -> None:
    """Make `checkpoint` on this thread raise once `stop` is set."""
    _thread.stop = stop


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Its threads share this one's context, and `checkpoint` on them raises once the block has ended."""
    stop, context = threading.Event(), copy_context()

    def start() -> None:
        obey(stop)
        for variable, value in context.items():
            variable.set(value)

    pool = ThreadPoolExecutor(threads, "whe", start)
    try:
        yield pool
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def checkpoint() -> None:
    """Give up here if the run has stopped, so that Ctrl-C need not wait for a whole task."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled
