"""Random access to compressed streams: unpack once into a nameless temporary file, and share that."""

import io
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import IO, Any

from whe_dask.errors import RunError
from whe_dask.formats import places

_KEPT = 4

_lock = threading.RLock()
_spools: OrderedDict[tuple[Any, ...], "_Spool"] = OrderedDict()


class _Spool:
    def __init__(self, pieces: Iterable[bytes]) -> None:
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
        for piece in pieces:
            try:
                self.file.write(piece)
            except OSError as error:
                folder = tempfile.gettempdir()
                raise RunError(f"Unpacking into {folder} failed: {error.strerror}. Set TMPDIR elsewhere.") from error
        self.size = self.file.tell()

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
        with self._spool.lock:
            self._spool.file.seek(self._position)
            count = self._spool.file.readinto(buffer)
        self._position += count
        return count


def spooled(path: str, part: str, unpack: Callable[[], Iterable[bytes]]) -> IO[bytes]:
    """Open the unpacked `part` of the file `path`. The last few stay unpacked for as long as the file is unchanged."""
    key = (path, part, *places.stamps(path))
    with _lock:
        spool = _spools.pop(key, None) or _Spool(unpack())
        _spools[key] = spool
        while len(_spools) > _KEPT:
            _spools.popitem(last=False)
    return io.BufferedReader(_View(spool))
