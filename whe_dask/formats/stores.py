"""Zarr arrays by address, for working stores and results alike."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from whe_dask.formats import places
from whe_dask.formats.reader import Box, Reader, reading


class _Inline(ThreadPoolExecutor):
    """Runs each call at once. asyncio takes no executor but of this base class."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **options))
        except Exception as error:
            future.set_exception(error)
        return future


def open_store(place: str, read_only: bool) -> Any:
    if not places.is_url(place):
        return LocalStore(place, read_only=read_only)
    places.remote(place)  # For its message, should the file system's package be missing.
    return FsspecStore.from_url(place, read_only=read_only)


class StoredArray:
    """Indexed like an array, and pickled as no more than its address."""

    def __init__(self, place: str, read_only: bool = False) -> None:
        self.place, self.read_only = place, read_only

    @classmethod
    def create(cls, place: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any, **options: Any) -> Any:
        """Create the array unless an interrupted run did. Working stores are short-lived, so not compressed."""
        if not places.exists(f"{place}/zarr.json"):
            options = {"compressors": None, "chunk_key_encoding": {"name": "default", "separator": "."}, **options}
            zarr.create_array(open_store(place, False), shape=shape, chunks=chunks, dtype=dtype, **options)
        return cls(place)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.place, self.read_only)

    @cached_property
    def array(self) -> Any:
        array = zarr.open_array(open_store(self.place, self.read_only), mode="r" if self.read_only else "r+")
        # Looking for empty chunks takes longer than writing them.
        return array.with_config({"write_empty_chunks": True})

    def __getitem__(self, where: Any) -> np.ndarray:
        return _run_here(self.array.async_array.getitem(where)) if self._can_run_here() else self.array[where]

    def __setitem__(self, where: Any, values: np.ndarray) -> None:
        if self._can_run_here():
            _run_here(self.array.async_array.setitem(where, values))
        else:
            self.array[where] = values

    def _can_run_here(self) -> bool:
        """Remote stores are tied to Zarr's own event loop, and loops do not nest."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            return not places.is_url(self.place)
        return False


def _run_here(operation: Coroutine[Any, Any, Any]) -> Any:
    """Have this thread do its own reading, decoding and writing.

    Zarr's blocking calls hand all that to one loop thread and a pool, which no count of workers would limit.
    """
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


class ZarrReader(Reader):
    """A Zarr array with a role for each axis: 0 to 2 for space, "frame", "channel", or "unit" for one of length 1."""

    def __init__(self, stored: StoredArray, roles: tuple[int | str, ...]) -> None:
        self.stored, self.roles = stored, roles
        sizes, chunks = (dict(zip(roles, each, strict=True)) for each in (stored.array.shape, stored.array.chunks))
        self.shape = tuple(sizes.get(axis, 1) for axis in range(3))
        self.grain = tuple(min(chunks.get(axis, 1), sizes.get(axis, 1)) for axis in range(3))
        self.frames = sizes.get("frame", 1)
        self.channels = (sizes["channel"],) if "channel" in sizes else ()
        self.dtype = np.dtype(stored.array.dtype).newbyteorder("=")

    @classmethod
    def create(cls, place: str, like: Reader, dtype: Any, chunks: tuple[int, ...]) -> "ZarrReader":
        """A working store for the frames of `like`."""
        shape = (like.frames, *like.shape, *like.channels)
        stored = StoredArray.create(place, shape, (1, *chunks, *like.channels), dtype)
        return cls(stored, ("frame", 0, 1, 2, "channel")[: len(shape)])

    def read(self, frame: int, box: Box) -> np.ndarray:
        with reading(self.stored.place):
            values = self.stored[self._where(frame, box)].astype(self.dtype, copy=False)
        spatial = [role for role in self.roles if isinstance(role, int)]
        values = values.transpose(*np.argsort(spatial), *range(len(spatial), values.ndim))
        return values if len(spatial) == 3 else values[None]

    def write(self, frame: int, box: Box, values: np.ndarray) -> None:
        """Fill whole chunks of a store from `create`."""
        self.stored[self._where(frame, box)] = values

    def _where(self, frame: int, box: Box) -> tuple[Any, ...]:
        named = {"frame": frame, "channel": slice(None), "unit": 0}
        return tuple(box[role] if isinstance(role, int) else named[role] for role in self.roles)
