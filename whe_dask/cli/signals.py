"""Ctrl-C, and a queue's or a container's request to stop."""

import os
import signal
import threading
from contextlib import suppress
from typing import NoReturn

INTERRUPTED = 130
MESSAGE = "Interrupted. The same command continues from the finished slabs."

_SECONDS_TO_TIDY_UP = 5
_SHOW_CURSOR = "\x1b[?25h"

_is_stopping = threading.Event()


def handle_signals() -> None:
    """From now on, the first signal lets the run tidy up. A second one ends the process at once.

    So do a few seconds after SIGTERM, which nobody sends twice. Tidying up may wait for a store that does not answer.
    """
    signal.signal(signal.SIGTERM, _stop)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # A shell's background jobs ignore it.
        signal.signal(signal.SIGINT, _stop)


def _stop(number: int, _: object) -> NoReturn:
    if _is_stopping.is_set():
        _end_now()
    _is_stopping.set()
    if number == signal.SIGTERM:
        timer = threading.Timer(_SECONDS_TO_TIDY_UP, _end_now)
        timer.daemon = True
        timer.start()
    raise KeyboardInterrupt


def _end_now() -> NoReturn:
    """Like a kill, from which every run can continue."""
    with suppress(OSError):  # The progress bars have hidden the cursor.
        os.write(2, f"{_SHOW_CURSOR if os.isatty(2) else ''}\n{MESSAGE}\n".encode())
    os._exit(INTERRUPTED)
