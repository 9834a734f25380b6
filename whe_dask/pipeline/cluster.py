"""Running graphs on dask.distributed: an existing cluster, a local one, or one from dask-jobqueue."""

import dataclasses
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.comm import CommClosedError

from whe_dask.errors import ArgumentError, RunError
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.graph import Graph
from whe_dask.pipeline.resources import PROCESS_BYTES, Resources
from whe_dask.runtime import Progress, log
from whe_dask.version import VERSION

_LOOPBACK = "127.0.0.1"
# Dask pauses a worker at this share of its limit.
_USABLE = 0.8
_WAIT_SECONDS = 60
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# Dask has glibc hand back every freed chunk at once, to be faulted in again. These are glibc's own highest values.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 32 << 20, "MALLOC_TRIM_THRESHOLD_": 64 << 20}
_QUEUES = {name.lower(): name for name in ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor", "Local")}


class ClusterExecutor(Executor, ABC):
    """What all clusters share. A subclass says how to connect."""

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources)
        self._owned = ExitStack()
        self._client: Any = None

    @abstractmethod
    def _connect(self) -> Any:
        """A client."""

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = self._connect()
        return self._client

    def _own_client(self, address: Any) -> Any:
        return self._owned.enter_context(Client(address, set_as_default=False))

    def check(self, paths: list[str]) -> None:
        """Make sure that the scheduler and every worker have this version, and that the workers see `paths`."""

        # Nested, so that it is sent by value and runs where whe-dask is missing.
        def inspect(paths: list[str], version: str) -> str | None:
            try:
                from whe_dask.formats.places import exists
                from whe_dask.version import VERSION as installed
            except ImportError as error:
                return f"cannot import whe-dask ({error}). Install whe-dask {version} there"
            if installed != version:
                return f"has whe-dask {installed}. Install {version} there"
            for path in paths:
                try:
                    if not exists(path):
                        return f"cannot see {path}. Use a shared file system or an object store"
                except Exception as error:
                    return f"cannot reach {path} ({error}). Give it the same access as this process"
            return None

        with _failures():
            found = {f"Worker {name}": text for name, text in self.client.run(inspect, paths, VERSION).items()}
            found["The scheduler"] = self.client.run_on_scheduler(inspect, [], VERSION)
        if problems := [f"{name} {text}." for name, text in sorted(found.items()) if text]:
            raise ArgumentError(" ".join(problems[:5]) + (f" And {len(problems) - 5} more." if problems[5:] else ""))

    def run(self, graph: Graph, progress: Progress) -> list[Any]:
        if not graph.keys:
            return []
        progress(graph.stage, 0, len(graph.keys))
        with _failures():
            futures = self.client.get(graph.tasks, graph.keys, sync=False)
            try:
                for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
                    if future.status not in ("finished", "lost"):
                        future.result()
                    progress(graph.stage, done, len(futures))
                return list(self.client.gather(futures))
            finally:
                for future in futures:
                    future.release()

    def _local_threads(self) -> int:
        return 1  # The plan leaves this process no room for more.

    def close(self) -> None:
        with suppress(OSError):
            self._owned.close()


class LocalProcesses(ClusterExecutor):
    """A LocalCluster of single-threaded workers that listens on loopback only."""

    def resources(self) -> Resources:
        return dataclasses.replace(self._resources, worker_bytes=PROCESS_BYTES)

    def start(self, workers: int) -> None:
        if self._client is not None and workers != self.workers:  # The next volume of a batch has another plan.
            self.close()
            self._client = None
        self.workers = workers

    def _connect(self) -> Any:
        environment = dask.config.get(_ENVIRONMENT) | _ALLOCATOR
        with dask.config.set({_ENVIRONMENT: environment}):
            cluster = LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                memory_limit=0,  # The plan keeps the limit, for all processes together.
                silence_logs=logging.CRITICAL,
            )
        return self._own_client(self._owned.enter_context(cluster))


class ExistingCluster(ClusterExecutor):
    """A cluster that runs already: a client, or a scheduler's address.

    Its workers' own memory limits count, and that of `resources` only if the user chose it or they have none.
    """

    def __init__(self, resources: Resources, where: Any, memory_chosen: bool) -> None:
        super().__init__(resources)
        self._where, self._memory_chosen = where, memory_chosen

    def _connect(self) -> Any:
        if isinstance(self._where, Client):
            return self._where
        try:
            return self._own_client(self._where)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ArgumentError(
                f"The scheduler {self._where} cannot be reached: {str(error).rstrip('.')}. Check that it runs there."
            ) from error

    def resources(self) -> Resources:
        with _failures():
            if not self.client.nthreads():
                log.info("Waiting for the cluster's first worker.")
                try:
                    self.client.wait_for_workers(1, timeout=self._patience())
                except TimeoutError:
                    raise RunError("The cluster has no workers. Start some, and run this again.") from None
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [_USABLE * worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        threads = [worker["nthreads"] for worker in workers] or [1]
        limits += [self._resources.memory] if self._memory_chosen or not limits else []
        return Resources(int(min(limits)), sum(threads), fixed_threads=max(threads))

    def _patience(self) -> float | None:
        return _WAIT_SECONDS


class QueuedCluster(ExistingCluster):
    """Jobs on a batch system, as the `[cluster]` table of a config file describes them."""

    def _connect(self) -> Any:
        cluster, jobs = jobqueue_cluster(self._where)
        self._owned.enter_context(cluster)
        cluster.scale(jobs=jobs)
        return self._own_client(cluster)

    def _patience(self) -> float | None:
        return None  # A queue may take hours.


def jobqueue_cluster(table: Any) -> tuple[Any, int]:
    """A cluster that has submitted nothing yet, and the number of jobs to ask for."""
    options = dict(table) if isinstance(table, dict) else {}
    kind, jobs = str(options.pop("type", "")).lower(), options.pop("jobs", 1)
    if kind not in _QUEUES or not isinstance(jobs, int) or jobs < 1:
        raise ArgumentError(f"[cluster] needs a type, one of {', '.join(_QUEUES)}, and jobs of 1 or more.")
    try:
        return getattr(import_module(f"dask_jobqueue.{kind}"), f"{_QUEUES[kind]}Cluster")(**options), jobs
    except ImportError as error:
        raise ArgumentError("[cluster] needs dask-jobqueue. Install it with pip.") from error
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentError(f"dask-jobqueue refuses [cluster]: {str(error).rstrip('.')}. Correct that.") from error


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (KilledWorker, CancelledError, CommClosedError) as error:
        cause = "workers keep dying on one task" if isinstance(error, KilledWorker) else "the connection was lost"
        raise RunError(f"The cluster failed: {cause}. Check its logs; the same command then continues.") from error
