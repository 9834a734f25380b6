"""Removing the temporary files that killed runs have left."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from whe_dask.errors import WheError
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.listing import joined


@contextmanager
def sweeping(
    folders: Iterable[str], names_in: Callable[[str], list[str]] = places.names, guard: Guard | None = None
) -> Iterator[None]:
    """After the block, remove the temporary files in `folders` that were there before it and have not changed.

    Another run may be writing there too, but it would have finished such a file by then, or added to it.
    """
    found: dict[str, list[tuple[str, str]]] = {}
    for folder in folders:
        with suppress(OSError, WheError):
            paths = (joined(folder, name) for name in names_in(folder) if places.is_partial(name))
            found |= {path: _signature(path) for path in paths}
    yield
    for path, signature in found.items():
        with suppress(OSError, WheError):
            if guard:
                guard.check(path)
            if _signature(path) == signature:
                places.remove(path)


def _signature(path: str) -> list[tuple[str, str]]:
    return [] if not places.is_url(path) and Path(path).is_symlink() else list(places.stamps(path))
