"""Deflate streams, through ISA-L: reading gzip and zlib, and writing them in pieces that threads can make."""

import bz2
import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

from isal import isal_zlib

Packing = Literal["gzip", "zlib", "bzip2"]

GZIP_MARK = b"\x1f\x8b"
crc32 = isal_zlib.crc32

# Often only a header is wanted, so the first piece is small.
_FIRST_PIECE, _PIECE = 1 << 13, 1 << 18
# No name and no time, so that equal content gives equal files.
_HEADERS = {"gzip": GZIP_MARK + b"\x08\x00\x00\x00\x00\x00\x04\xff", "zlib": b"\x78\x01"}
_LAST_BLOCK = b"\x03\x00"


@contextmanager
def unpacked(path: str, packing: Packing | None, start: int = 0) -> Iterator[IO[bytes]]:
    """What the file `path` holds from byte `start` on. A packed stream is read forwards only."""
    with Path(path).open("rb") as file:
        file.seek(start)
        with bz2.open(file) if packing == "bzip2" else as_stream(_inflated(file)) if packing else file as stream:
            yield stream


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._left = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._left and (piece := next(self._pieces, None)) is not None:
            self._left = memoryview(piece)
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count


def as_stream(pieces: Iterator[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Pieces(pieces))


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    """A zlib stream, or the members of a gzip file. Whatever follows them is no part of the data."""
    packed, most = file.read(_FIRST_PIECE), _FIRST_PIECE
    while True:
        inflater = isal_zlib.decompressobj(31 if packed.startswith(GZIP_MARK) else 15)
        while not inflater.eof:
            piece, most = inflater.decompress(packed, most), _PIECE
            if not (piece or packed or inflater.eof):
                raise EOFError("its compressed data breaks off")
            yield piece
            packed = b"" if inflater.eof else inflater.unconsumed_tail or file.read(_PIECE)
        packed = inflater.unused_data + file.read(_PIECE)
        if not (packed := packed.lstrip(b"\0")).startswith(GZIP_MARK):  # Tapes pad each member with zeros.
            return


def deflated(content: Any) -> bytes:
    """A piece of a deflate stream that stands alone."""
    compressor, view = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15), memoryview(content).cast("B")
    # How ISA-L's fast loop begins a stream depends on the compressor's address, so equal input rarely gave other bytes.
    # Eight bytes are too few for that loop, and enough for the stream to have begun; one is not, and 64 are too many.
    first = compressor.compress(view[:8]) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
    return b"".join([first, compressor.compress(view[8:]), compressor.flush(isal_zlib.Z_FULL_FLUSH)])


def zlib_compressed(content: Any) -> bytes:
    return isal_zlib.compress(content, 2)


class Packer:
    """Joins `deflated` pieces to one ordinary gzip member or zlib stream."""

    def __init__(self, file: IO[bytes], packing: Packing) -> None:
        self._file, self._gzip = file, packing == "gzip"
        self._sum, self._size = int(not self._gzip), 0
        file.write(_HEADERS[packing])

    def add(self, content: Any, pieces: list[bytes]) -> None:
        self._file.writelines(pieces)
        self._sum = (crc32 if self._gzip else isal_zlib.adler32)(content, self._sum)
        self._size += memoryview(content).nbytes

    def finish(self) -> None:
        ending = struct.pack("<II", self._sum, self._size % 2**32) if self._gzip else struct.pack(">I", self._sum)
        self._file.write(_LAST_BLOCK + ending)
