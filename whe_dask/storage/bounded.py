"""Zarr arrays whose chunks cannot unpack to much more than they should. Zarr itself checks only afterwards."""

import bz2
import dataclasses
import lzma
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from isal import isal_zlib
from numcodecs.abc import Codec
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec

_SLACK_BYTES = 16 << 20
_ZSTD_MARK, _ZSTD_BLOCK = b"\x28\xb5\x2f\xfd", 1 << 17
_INFLATERS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: isal_zlib.decompressobj(31),
    "zlib": isal_zlib.decompressobj,
    "bz2": bz2.BZ2Decompressor,
    "lzma": lzma.LZMADecompressor,
}


def _zstd_size(packed: memoryview, most: int) -> int:
    """What its frames state. For one that states nothing, a bound from its blocks, which may be a sixteenth full."""
    size = at = 0
    while packed[at : at + 4] == _ZSTD_MARK and size <= most:
        flags = packed[at + 4]
        is_single, stated_bytes = flags >> 5 & 1, (flags >> 5 & 1, 2, 4, 8)[flags >> 6]
        at += 6 - is_single + (0, 1, 2, 4)[flags & 3] + stated_bytes
        size, head = size + int.from_bytes(packed[at - stated_bytes : at], "little"), 0
        while not head & 1 and at < len(packed) and size <= most:
            head = int.from_bytes(packed[at : at + 3], "little")
            kind, length = head >> 1 & 3, head >> 3
            at += 3 + (1 if kind == 1 else length)
            size += 0 if stated_bytes else _ZSTD_BLOCK // 16 if kind == 2 else length
        at += flags & 4
    return size


def _inflated_size(name: str, packed: Any, most: int) -> int:
    size = 0
    while len(packed) and size <= most:
        inflater = _INFLATERS[name]()
        size += len(inflater.decompress(packed, most + 1 - size))
        packed = inflater.unused_data.lstrip(b"\0") if inflater.eof else b""
    return size


def check(name: str, content: Any, expected: int) -> None:
    packed, most = memoryview(content).cast("B"), 2 * expected + _SLACK_BYTES
    name, size = name.removeprefix("numcodecs."), 0
    if name == "zstd":
        size = _zstd_size(packed, most)
    elif name in ("blosc", "lz4"):
        (size,) = struct.unpack_from("<I", packed, 4 if name == "blosc" else 0)
    elif name in _INFLATERS:
        size = _inflated_size(name, packed, most)
    if size > most:
        raise ValueError(f"a chunk of {expected:,} bytes would unpack to more than {most:,}")


@dataclasses.dataclass(frozen=True)
class _Check(BytesBytesCodec):
    """Stands before the codec `name` in decoding."""

    name: str
    expected: int
    is_fixed_size = True

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        check(self.name, chunk_data.as_numpy_array(), self.expected)
        return chunk_data

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return input_byte_length


class _Checked(Codec):
    """The same for Zarr 2, around its compressor."""

    codec_id = "whe-checked"

    def __init__(self, inner: Any, expected: int) -> None:
        self.inner, self.expected = inner, expected

    def encode(self, buf: Any) -> Any:
        return self.inner.encode(buf)

    def decode(self, buf: Any, out: Any = None) -> Any:
        check(self.inner.codec_id, buf, self.expected)
        return self.inner.decode(buf, out)


def _with_checks(codecs: Any, expected: int) -> tuple[Any, ...]:
    found = []
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            codec = dataclasses.replace(codec, codecs=_with_checks(codec.codecs, expected))
        found.append(codec)
        if isinstance(codec, BytesBytesCodec) and (name := str(codec.to_dict()["name"])) != "crc32c":
            found.append(_Check(name, expected))
    return tuple(found)


def bounded(array: Any) -> Any:
    """`array`, for reading."""
    metadata, expected = array.metadata, math.prod(array.chunks) * np.dtype(array.dtype).itemsize
    if metadata.zarr_format == 3:
        metadata = dataclasses.replace(metadata, codecs=_with_checks(metadata.codecs, expected))
    elif metadata.compressor is not None:
        metadata = dataclasses.replace(metadata, compressor=_Checked(metadata.compressor, expected))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))
