"""From the user's options to an executor."""

import json
import os
from contextlib import closing
from pathlib import Path
from typing import Any

from whe_dask.config import read_toml
from whe_dask.errors import ArgumentError
from whe_dask.pipeline.execution.resources import Resources, memory_limit, worker_count
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.storage.places import PathLike


def open_executor(
    memory: str | float | None,
    workers: int | None,
    client: Any,
    scheduler: PathLike | None,
    config: PathLike | None,
    dry_run: bool,
) -> "closing[Executor]":
    """Nothing is started or connected to until it is needed. A dry run submits no jobs: it plans for threads."""
    resources = Resources(memory_limit(memory), worker_count(workers))
    if client is not None and scheduler is not None:
        raise ArgumentError("Both a client and a scheduler were given. Give one of them.")
    where = None if scheduler is None else os.fspath(scheduler)
    if where is not None and where.lower() in ("local", "threads"):
        where = where.lower()
    table = None
    if where is not None and where.lower().endswith(".toml"):
        table = read_toml(where).get("cluster", {})
    elif where is None and client is None and config is not None:
        table = read_toml(config).get("cluster")
    if (dry_run and table is not None) or (client is None and table is None and where in (None, "threads")):
        return closing(Executor(resources))

    from whe_dask.pipeline.execution import cluster

    if table is not None:
        from whe_dask.pipeline.execution.queues import QueuedCluster

        return closing(QueuedCluster(resources, table, memory is not None))
    if where == "local":
        return closing(cluster.LocalProcesses(resources))
    if where is None and not isinstance(client, cluster.Client):
        raise ArgumentError(f"client is a {type(client).__name__}, but it must be a distributed.Client.")
    return closing(cluster.ExistingCluster(resources, client if where is None else _address(where), memory is not None))


def _address(where: str) -> str:
    """An address as it is, or the one in a scheduler file. Dask itself would wait for ever for a missing file."""
    if "://" in where or where.rpartition(":")[2].isdigit():
        return where
    try:
        return str(json.loads(Path(where).expanduser().read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ArgumentError(
            f"{where} is not a scheduler file. Give local, an address such as tcp://host:8786, "
            "the file of `dask scheduler --scheduler-file`, or a .toml file with a [cluster] table."
        ) from error
