"""One run at a time on a target. A dead run's lock does not count."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from whe_dask.errors import TargetError
from whe_dask.formats import places

LEASE_SECONDS = 60


def _busy(target: str) -> TargetError:
    return TargetError(f"Another run is writing {target}. Wait for it, or choose another target.")


@contextmanager
def file_lock(place: str, target: str) -> Iterator[Callable[[], None]]:
    """The operating system's lock, which ends with its process. Yields a check that it is still held."""
    from filelock import FileLock, Timeout

    path = Path(place)
    path.touch()
    lock = FileLock(place, blocking=False)
    try:
        before = path.stat().st_ino
        lock.acquire()
    except (Timeout, FileNotFoundError):
        raise _busy(target) from None

    def confirm() -> None:
        # A run removes its lock file when it ends, so the file that was locked may not be the one that is there now.
        if not path.exists() or path.stat().st_ino != before:
            raise _busy(target)

    try:
        confirm()
        try:
            yield confirm
        finally:
            with suppress(OSError):
                path.unlink()
    finally:
        lock.release()


@contextmanager
def lease(place: str, target: str) -> Iterator[Callable[[], None]]:
    """For object stores, which have no locks: a file that its holder keeps renewing."""
    system, path = places.remote(place)
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "run": uuid.uuid4().hex}

    def holder() -> dict[str, object]:
        return dict(json.loads(places.read(place) or "{}"))

    def content() -> bytes:
        return json.dumps({**mine, "time": time.time()}).encode()

    def confirm() -> None:
        if holder().get("run") != mine["run"]:
            raise _busy(target)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError, TargetError):
                confirm()
                places.write(place, content())

    if (other := holder()) and _is_dead(other, mine["host"]):
        system.rm_file(path)
    try:
        system.pipe_file(path, content(), mode="create")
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
            system.rm_file(path)


def _is_dead(holder: dict, host: object) -> bool:
    expired = time.time() - holder["time"] > LEASE_SECONDS
    return bool(expired or (holder["host"] == host and not psutil.pid_exists(holder["pid"])))
