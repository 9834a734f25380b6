"""Makes up for what Wine 8 does unlike Windows. The Windows Python loads this file as its `sitecustomize`."""

import _winapi
import errno
import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

ERROR_PRIVILEGE_NOT_HELD = 1314
TICKS_PER_SECOND = 64


def refuse_symbolic_link(source: str, target: str, *_: object, **__: object) -> NoReturn:
    """Windows refuses an ordinary user. Wine would report success, and make nothing."""
    raise OSError(errno.EINVAL, "A required privilege is not held", source, ERROR_PRIVILEGE_NOT_HELD, target)


@dataclass(frozen=True)
class TickingClock:
    """Windows's clocks advance in ticks. `distributed` waits for two equal readings, which Wine's never give."""

    fine: Callable[[], float]

    def __call__(self) -> float:
        return math.floor(self.fine() * TICKS_PER_SECOND) / TICKS_PER_SECOND


os.symlink = refuse_symbolic_link
time.time, time.monotonic = TickingClock(time.time), TickingClock(time.monotonic)
# These two call functions that Wine lacks. The standard library has another way for each.
del _winapi.CopyFile2
sys.modules["_wmi"] = None
