"""Random access to compressed streams: unpack once into a nameless temporary file, and share that."""

import io
import os
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import IO, Any

from whe_dask.errors import RunError
from whe_dask.runtime import after_fork, checkpoint
from whe_dask.storage import places

_KEPT = 4
_PIECE = 1 << 20

_lock = threading.RLock()
_spools: OrderedDict[tuple[Any, ...], "_Spool"] = OrderedDict()


@after_fork
def _unlock() -> None:
    global _lock
    _lock = threading.RLock()


class _Spool:
    def __init__(self, pieces: Iterable[bytes]) -> None:
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
        for piece in pieces:
            checkpoint()
            try:
                self.file.write(piece)
            except OSError as error:
                folder = tempfile.gettempdir()
                raise RunError(f"Unpacking into {folder} failed: {error.strerror}. Set TMPDIR elsewhere.") from error
        self.size = self.file.tell()
        self.file.flush()

    def read(self, offset: int, count: int) -> bytes:
        # A forked process shares the file's own position with its parent, so that must not be used.
        if hasattr(os, "pread"):
            return os.pread(self.file.fileno(), count, offset)
        with self.lock:
            self.file.seek(offset)
            return self.file.read(count)

    def __del__(self) -> None:
        self.file.close()


class _View(io.RawIOBase):
    """A position of its own in a spool."""

    def __init__(self, spool: _Spool) -> None:
        self._spool, self._position = spool, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._spool.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = self._spool.read(self._position, min(len(buffer), _PIECE))
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)


def spooled(path: str, part: str, unpack: Callable[[], Iterable[bytes]]) -> IO[bytes]:
    """Open the unpacked `part` of the file `path`. The last few stay unpacked for as long as the file is unchanged."""
    key = (path, part, places.status_stamp(path))
    with _lock:
        spool = _spools.pop(key, None) or _Spool(unpack())
        _spools[key] = spool
        while len(_spools) > _KEPT:
            _spools.popitem(last=False)
    return io.BufferedReader(_View(spool))
