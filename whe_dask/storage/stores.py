"""Zarr arrays: reading them by address, and encoding their files."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import astuple
from functools import cache
from http import HTTPStatus
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.api.asynchronous
from zarr.abc.store import Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, StorePath, ZipStore

from whe_dask.errors import WheError, damaged
from whe_dask.storage import places
from whe_dask.storage.bounded import bounded
from whe_dask.storage.files import File
from whe_dask.storage.remote import store_of
from whe_dask.storage.urls import REQUESTS_AT_ONCE, Access, access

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


class _Remote(Store):
    """The Zarr store at a URL, read through the few operations that every store has."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, place: str, own: Access) -> None:
        super().__init__(read_only=True)
        self._place, self._access = place, own

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remote) and other._place == self._place

    async def _asked(self, function: Callable[..., Any], key: str, *more: Any) -> Any:
        def ask() -> Any:
            with self._access.granted():
                return function(f"{self._place}/{key}".rstrip("/"), *more)

        return await asyncio.get_running_loop().run_in_executor(_waiters(os.getpid()), ask)

    def _read(self, url: str, part: Any) -> bytes | None:
        ends = (-part.suffix,) if isinstance(part, SuffixByteRequest) else astuple(part) if part else ()
        try:
            return store_of(url).read(url, *ends)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except WheError as error:
            # A web server may answer 403 for a file that is not there, as S3 does without the right to list.
            # But if the metadata is forbidden too by now, access has ended, and the chunk may well exist.
            is_forbidden = getattr(error.__context__, "status", None) == HTTPStatus.FORBIDDEN
            if is_forbidden and (places.split(url)[1] in _METADATA or places.has_zarr_metadata(self._place)):
                return None
            raise

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._asked(self._read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return bool(await self._asked(places.exists, key))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._asked(places.names, prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._asked(places.files_below, prefix):
            yield name.removeprefix(f"{self._place}/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Any) -> None:
        raise PermissionError("A source is never changed.")

    async def delete(self, key: str) -> None:
        raise PermissionError("A source is never changed.")


@cache
def _waiters(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, "whe")


def open_store(place: str, archive: str = "") -> Any:
    """For reading. With `archive`, `place` is a path inside that zip file."""
    if archive:
        return StorePath(_run_here(ZipStore.open(archive, mode="r")), place.removeprefix(archive).strip("/"))
    if not places.is_url(place):
        return LocalStore(place, read_only=True)
    return _Remote(place, access())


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
                return int(store_of(place).info(place).get("size") != 0)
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
