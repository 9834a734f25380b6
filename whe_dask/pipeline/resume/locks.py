"""One run at a time on a target. A dead run's lock does not count."""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from whe_dask.errors import TargetError
from whe_dask.storage import places

LEASE_SECONDS = 60

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
# A lease is created and then filled, which cannot take longer than this.
_FILLING_SECONDS = 0.5


def _busy(target: str) -> TargetError:
    return TargetError(f"Another run is writing {target}. Wait for it, or choose another target.")


@contextmanager
def locked(place: str, target: str) -> Iterator[Callable[[], None]]:
    """Hold the lock file `place`. Yields a check that it is still held.

    The operating system's lock ends with its process. Where there is none, as on object stores and some cluster file
    systems, a lease takes its place.
    """
    descriptor = None if places.is_url(place) else _flock(place, target)
    with _lease(place, target) if descriptor is None else _held(descriptor, place, target) as confirm:
        yield confirm


def _flock(place: str, target: str) -> int | None:
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(place, os.O_RDWR | os.O_CREAT, 0o666)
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


@contextmanager
def _held(descriptor: int, place: str, target: str) -> Iterator[Callable[[], None]]:
    def confirm() -> None:
        # A run removes its lock file when it ends, so the file that was locked may not be the one that is there now.
        if not places.exists(place) or not os.path.samestat(Path(place).stat(), os.fstat(descriptor)):
            raise _busy(target)

    try:
        confirm()
        try:
            yield confirm
        finally:
            with suppress(OSError, TargetError):
                confirm()
                places.remove(place)
    finally:
        os.close(descriptor)


@contextmanager
def _lease(place: str, target: str) -> Iterator[Callable[[], None]]:
    """A file that its holder keeps renewing."""
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "run": uuid.uuid4().hex}

    def content() -> bytes:
        return json.dumps({**mine, "time": time.time()}).encode()

    def confirm() -> None:
        if _holder(place).get("run") != mine["run"]:
            raise _busy(target)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError, TargetError):
                confirm()
                places.write(place, content())

    if places.exists(place):
        time.sleep(0 if _holder(place) else _FILLING_SECONDS)
        if _is_dead(_holder(place), mine["host"]):
            places.remove(place)
    try:
        _create(place, content())
    except FileExistsError:
        raise _busy(target) from None
    released = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        released.set()
        renewer.join()
        with suppress(OSError, TargetError):
            confirm()
            places.remove(place)


def _create(place: str, content: bytes) -> None:
    if places.is_url(place):
        system, path = places.remote(place)
        system.pipe_file(path, content, mode="create")
        return
    with Path(place).open("xb") as file:
        file.write(content)


def _holder(place: str) -> dict[str, Any]:
    with suppress(ValueError, TypeError, KeyError):
        holder = json.loads(places.read(place) or "")
        return {name: holder[name] for name in ("host", "pid", "run", "time")}
    return {}


def _is_dead(holder: dict[str, Any], host: object) -> bool:
    if not holder or time.time() - holder["time"] > LEASE_SECONDS:
        return True
    return bool(holder["host"] == host and not psutil.pid_exists(holder["pid"]))
