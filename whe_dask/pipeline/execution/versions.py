"""Whether a cluster has the software that its tasks need."""

import asyncio
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import distributed

from whe_dask.errors import ArgumentError
from whe_dask.runtime import log

_MOST_NAMED = 5


def refuse(problems: dict[str, str | None]) -> None:
    """Raise if anything is wrong with the scheduler or with a worker, by their names."""
    if found := [f"{name} {text}." for name, text in sorted(problems.items()) if text]:
        more = f" And {len(found) - _MOST_NAMED} more." if found[_MOST_NAMED:] else ""
        raise ArgumentError(" ".join(found[:_MOST_NAMED]) + more)


def check_versions(client: Any) -> None:
    """Refuse another Python, which a function's bytecode would crash. Another Dask often works, so that only warns.

    No code is sent for this.
    """
    found, python = client.get_versions(), "{}.{}".format(*sys.version_info)
    named = {"The scheduler": found["scheduler"], **{f"Worker {name}": own for name, own in found["workers"].items()}}
    pythons = {name: ".".join(own["host"]["python"].split(".")[:2]) for name, own in named.items()}
    remedy = f"but this is Python {python}. Use the same on the client and the cluster"
    refuse({name: f"runs Python {own}, {remedy}" for name, own in pythons.items() if own != python})
    if other := next((f"{name} {text}." for name, own in named.items() if (text := _other_dask(own))), None):
        log.warning(other, extra={"once": True})


def check_schedulers_dask(address: str) -> None:
    """Refuse a scheduler that turned the client away, if it has another Dask."""

    async def ask() -> Any:
        access = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=access) as scheduler:
            return await scheduler.versions()

    problem = None
    with suppress(Exception), ThreadPoolExecutor(1) as thread:  # This thread may have a loop, as in a notebook.
        problem = _other_dask(thread.submit(lambda: asyncio.run(ask())).result())
    refuse({f"The scheduler {address}": problem})


def _other_dask(versions: dict[str, Any]) -> str | None:
    theirs, ours = versions["packages"]["distributed"], distributed.__version__
    return None if theirs == ours else f"has Dask {theirs}, but this is Dask {ours}. Install the same on both"


def inspector(packed_access: bytes) -> Callable[[tuple[str, ...], str], str | None]:
    """A function that says why a process is unfit, given the paths that it must see and the version of whe-dask.

    It is nested, so that it is sent by value and runs where whe-dask is missing. The access to the stores is pickled
    apart for the same reason, and is no argument because Dask logs those.
    """

    def inspect(paths: tuple[str, ...], version: str) -> str | None:
        try:
            from whe_dask.version import VERSION

            if version != VERSION:
                return f"has whe-dask {VERSION}. Install {version} there"
            from pickle import loads

            from whe_dask.errors import public
            from whe_dask.storage.places import exists
        except ImportError as error:
            return f"cannot import whe-dask ({error}). Install whe-dask {version} there"
        for path in paths:
            try:
                with loads(packed_access).granted():
                    if not exists(path):
                        return (
                            f"cannot see {path}. Put the source and the target on a file system that the workers "
                            "share, or in an object store, and give their URLs; or leave out the scheduler"
                        )
            except Exception as error:
                return public(f"cannot reach {path} ({error}). Give it credentials, or give storage_options")
        return None

    return inspect
