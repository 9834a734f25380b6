"""One run at a time on a target. A dead run's lock does not count, and neither does a lost task's.

A run that is itself a cluster's task has a lock token: a file that exists for as long as its client wants it. A cluster
gives a task out again when it has lost the worker, which may live on. So a lock is taken over from a holder with the
same token, or with one that is gone, and that holder can then no longer confirm it.
"""

import errno
import itertools
import json
import os
import random
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from whe_dask.errors import TakenOverError, TargetError, WheError, writing
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.guard import permit
from whe_dask.storage.remote import store_of

LEASE_SECONDS = 60

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
# A lease is created and then filled, which cannot take longer than this.
_FILLING_SECONDS = 0.5
_QUIET_ATTEMPTS, _LONGEST_PAUSE_SECONDS = 8, 2


@dataclass(frozen=True)
class Lock:
    """`confirm` raises unless it is still held. If it `was_taken_over`, its last holder may still be working."""

    confirm: Callable[[], None]
    was_taken_over: bool


class _BusyError(TargetError):
    """Another run holds the lock."""


def _busy(target: str) -> TargetError:
    return _BusyError(f"Another run is writing {target}. Wait for it, or choose another target.")


@contextmanager
def waiting_for(place: str, target: str) -> Iterator[None]:
    """Hold the lock file `place`, as soon as no other run does."""
    with ExitStack() as stack:
        for attempt in itertools.count():
            with suppress(_BusyError), writing(target):
                stack.enter_context(locked(place, target))
                break
            if attempt == _QUIET_ATTEMPTS:
                log.info("Waiting for another run to finish with %s.", target)
            # At random, so that runs which met once do not meet again.
            time.sleep(random.uniform(0.5, 1) * min(0.05 * 2 ** min(attempt, _QUIET_ATTEMPTS), _LONGEST_PAUSE_SECONDS))
        yield


@contextmanager
def locked(place: str, target: str, token: str | None = None) -> Iterator[Lock]:
    """Hold the lock file `place`.

    The operating system's lock ends with its process. Where there is none, as on object stores and some cluster file
    systems, a lease takes its place.
    """

    def check_token() -> None:
        if token and places.read(token) is None:
            raise TakenOverError(f"The run that asked for {target} has ended.")

    def confirm() -> None:
        check_token()
        if not is_held():
            raise TakenOverError(f"Another attempt has taken over {target}. Run it again.") if token else _busy(target)

    check_token()
    permit(place if places.is_url(place) else places.real(place))
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "run": uuid.uuid4().hex, "ticket": token}
    other = _holder(place).get("ticket")
    if is_lost := bool(other and (other == token or places.read(other) is None)):
        places.remove(place)
    descriptor = None if places.is_url(place) else _flock(place, target)
    with _lease(place, target, mine) if descriptor is None else _held(descriptor, place, target, mine) as is_held:
        yield Lock(confirm, is_lost)


def _flock(place: str, target: str) -> int | None:
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = places.open_descriptor(place, os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        is_empty = not os.fstat(descriptor).st_size
        os.close(descriptor)
        if error.errno not in _NO_LOCKS:
            raise _busy(target) from None
        if is_empty:  # Made just now, and not another run's lease.
            places.remove(place)
        return None
    return descriptor


def _signed(holder: dict[str, Any]) -> bytes:
    return json.dumps({**holder, "time": time.time()}).encode()


@contextmanager
def _held(descriptor: int, place: str, target: str, mine: dict[str, Any]) -> Iterator[Callable[[], bool]]:
    def is_held() -> bool:
        # A run removes its lock file when it ends, so the file that was locked may not be the one that is there now.
        with suppress(FileNotFoundError):
            return os.path.samestat(Path(place).stat(), os.fstat(descriptor))
        return False

    try:
        if not is_held():
            raise _busy(target)
        try:
            os.ftruncate(descriptor, 0)
            if mine["ticket"]:
                os.write(descriptor, _signed(mine))
            yield is_held
        finally:
            with suppress(OSError, WheError):
                if is_held():
                    places.remove(place)
    finally:
        os.close(descriptor)


@contextmanager
def _lease(place: str, target: str, mine: dict[str, Any]) -> Iterator[Callable[[], bool]]:
    """A file that its holder keeps renewing."""

    def is_held() -> bool:
        return bool(_holder(place).get("run") == mine["run"])

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(Exception):  # Each store has errors of its own, and may answer again next time.
                if is_held():
                    places.write(place, _signed(mine))

    if places.read(place) is not None:
        time.sleep(0 if _holder(place) else _FILLING_SECONDS)
        if _is_dead(_holder(place), mine["host"]):
            places.remove(place)
    try:
        _create(place, _signed(mine))
    except FileExistsError:
        if not is_held():  # A request that was sent again may have met its own first try.
            raise _busy(target) from None
    released = threading.Event()
    renewer = threading.Thread(target=copy_context().run, args=[renew], daemon=True)
    renewer.start()
    try:
        yield is_held
    finally:
        released.set()
        renewer.join()
        with suppress(Exception):
            if is_held():
                places.remove(place)


def _create(place: str, content: bytes) -> None:
    if places.is_url(place):
        store_of(place).create(place, content)
        return
    with Path(place).open("xb") as file:
        file.write(content)


def _holder(place: str) -> dict[str, Any]:
    with suppress(ValueError, TypeError, KeyError):
        holder = json.loads(places.read(place) or "")
        return {name: holder[name] for name in ("host", "pid", "run", "time")} | {"ticket": holder.get("ticket")}
    return {}


def _is_dead(holder: dict[str, Any], host: object) -> bool:
    if not holder or time.time() - holder["time"] > LEASE_SECONDS:
        return True
    return bool(holder["host"] == host and not psutil.pid_exists(holder["pid"]))
