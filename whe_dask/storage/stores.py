"""Zarr arrays: reading them by address, and encoding their files."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from http import HTTPStatus
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.api.asynchronous
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from whe_dask.errors import damaged
from whe_dask.storage import places
from whe_dask.storage.bounded import bounded
from whe_dask.storage.files import File
from whe_dask.storage.urls import Access, access

_METADATA = (*places.ZARR_METADATA, ".zattrs", ".zmetadata")


class _Inline(ThreadPoolExecutor):
    """Runs each call at once. asyncio takes no executor but of this base class."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **options))
        except Exception as error:
            future.set_exception(error)
        return future


class _Guarded(WrapperStore[Any]):
    """For servers that answer 403 for a key that is not there, as S3 does without the right to list."""

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().get(key, *arguments, **options)
        except Exception as error:
            if getattr(error, "status", None) != HTTPStatus.FORBIDDEN:
                raise
            # If the metadata is forbidden too by now, access has ended, and the chunk may well exist.
            if key.rpartition("/")[2] not in _METADATA and not any([await self.exists(name) for name in _METADATA]):
                raise
            return None


def open_store(place: str, archive: str = "") -> Any:
    """For reading. With `archive`, `place` is a path inside that zip file."""
    if archive:
        return StorePath(_run_here(ZipStore.open(archive, mode="r")), place.removeprefix(archive).strip("/"))
    if not places.is_url(place):
        return LocalStore(place, read_only=True)
    places.remote(place)  # For its message, should the file system's package be missing.
    address, _, query = access().signed(place).partition("?") if places.is_http(place) else (place, "", "")
    options = access().options_for(place) | ({"params": query} if query else {})
    store = FsspecStore.from_url(address, options, read_only=True)
    return _Guarded(store) if places.is_http(place) else store


class StoredArray:
    """Read like an array, and pickled as its address and access. If it is `complete`, every chunk must be there."""

    def __init__(self, place: str, archive: str = "", complete: bool = False, own: Access | None = None) -> None:
        self.place, self.archive, self.complete = place, archive, complete
        # A lazy array is read long after the call that opened it.
        self._access = own or access()
        self._opened: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.place, self.archive, self.complete, self._access)

    @property
    def array(self) -> Any:
        """Opened anew in a forked process, which must share neither a zip file nor a connection with its parent."""
        if os.getpid() not in self._opened:
            with self._access.granted():
                self._opened[os.getpid()] = bounded(zarr.open_array(open_store(self.place, self.archive), mode="r"))
        return self._opened[os.getpid()]

    def __getitem__(self, where: tuple[Any, ...]) -> np.ndarray:
        self.check(where)
        if places.is_url(self.place):  # Remote stores are tied to Zarr's own event loop.
            return self.array[where]
        return _run_here(self.array.async_array.getitem(where))

    def check(self, where: tuple[Any, ...]) -> None:
        """Zarr would read a chunk that is lost as the fill value."""
        if not self.complete:
            return
        array, numbers = self.array, []
        for side, size, n in zip(where, array.shards or array.chunks, array.shape, strict=True):
            indices = range(n)[side] if isinstance(side, slice) else range(side, side + 1)
            numbers.append(range(indices.start // size, -(-indices.stop // size)))
        for key in map(array.metadata.encode_chunk_key, product(*numbers)):
            if not self._size(f"{self.place}/{key}"):
                raise damaged(self.place, f"its file {key} is missing or empty")

    def _size(self, place: str) -> int:
        with suppress(FileNotFoundError, KeyError):
            if self.archive:
                return File(self.archive, place.removeprefix(self.archive).strip("/")).size
            if not places.is_url(place):
                return Path(place).stat().st_size
            with self._access.granted():
                system, path = places.remote(place)
            return int(system.size(path) != 0)
        return 0


def array_metadata(**options: Any) -> bytes:
    """The zarr.json of the array that `zarr.create_array` makes of `options`."""
    files: dict[str, Any] = {}
    _run_here(zarr.api.asynchronous.create_array(MemoryStore(files), **options))
    return bytes(files["zarr.json"].to_bytes())


def encoded(metadata: bytes, where: Any, values: np.ndarray) -> dict[str, bytes]:
    """The files, by name, that hold `values` at `where` in an array. They must fill whole chunks or shards."""
    files: dict[str, Any] = {"zarr.json": default_buffer_prototype().buffer.from_bytes(metadata)}

    async def write() -> None:
        array = await zarr.api.asynchronous.open_array(store=MemoryStore(files), zarr_format=3)
        # Every file is written, also for black, so that a missing one is known to be lost.
        await array.with_config({"write_empty_chunks": True}).setitem(where, values)

    _run_here(write())
    return {name: content.to_bytes() for name, content in files.items() if name != "zarr.json"}


def _has_loop() -> bool:
    with suppress(RuntimeError):
        return asyncio.get_running_loop().is_running()
    return False


def _run_here(operation: Coroutine[Any, Any, Any]) -> Any:
    """Have this thread do its own reading, decoding and writing.

    Zarr's blocking calls hand all that to one loop thread and a pool, which no count of workers would limit.
    """
    if _has_loop():
        with ThreadPoolExecutor(1) as other:  # Loops do not nest, and a notebook has one running.
            running = other.submit(_run_here, operation)
        return running.result()
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_Inline())
    try:
        return loop.run_until_complete(operation)
    finally:
        if left := asyncio.all_tasks(loop):  # After an error, the other chunks' work.
            for task in left:
                task.cancel()
            loop.run_until_complete(asyncio.gather(*left, return_exceptions=True))
        loop.close()
