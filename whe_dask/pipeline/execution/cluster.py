"""Running graphs on dask.distributed: an existing cluster, or a local one."""

import dataclasses
import logging
import pickle
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from whe_dask import version as installed
from whe_dask.errors import ArgumentError, NoWorkersError, RunError, WheError, WorkerDiedError
from whe_dask.pipeline.execution import versions
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import ALLOCATOR, PROCESS_BYTES, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.storage import places
from whe_dask.storage.urls import Access, access
from whe_dask.storage.waiting import waiting
from whe_dask.version import VERSION

PATIENCE_SECONDS = 60.0
POLL_SECONDS = 1.0

_DIED = "It kills the worker that takes it, by too much memory or by a crash. The workers' logs say which."
_LOOPBACK = "127.0.0.1"
# Dask pauses a worker at this share of its limit.
_USABLE = 0.8
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"


class ClusterExecutor(Executor, ABC):
    """What all clusters share. A subclass says how to connect."""

    is_local = False

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources)
        self._owned = ExitStack()
        self._client: Any = None
        self._paths: tuple[str, ...] = ()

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
        self._paths = tuple(paths)
        inspect = versions.inspector(pickle.dumps(access() if paths else None))
        with _failures(), waiting("the answers of the scheduler and all workers"):
            versions.check_versions(self.client)
            answers = self.client.run(inspect, self._paths, VERSION, on_error="ignore")
            found = {f"Worker {name}": text for name, text in answers.items()}
            versions.refuse(found | {"The scheduler": self.client.run_on_scheduler(inspect, (), VERSION)})

    def run(self, graph: Graph, progress: Progress = no_progress) -> list[Any]:
        if graph.is_local or not graph.wanted:
            return super().run(graph, progress)
        results = self._results(graph, progress)
        # Dask blames all tasks that a worker had when it died. So each gets another try, by itself.
        for number in [at for at, each in enumerate(results) if isinstance(each, WorkerDiedError) and results[1:]]:
            alone = Graph(graph.stage, graph.shared, isolates=True, calls=[graph.calls[number]], wanted=[0])
            (results[number],) = self._results(alone, no_progress)
        return results

    def _results(self, graph: Graph, progress: Progress) -> list[Any]:
        """They are fetched as they come, or a worker that is lost would take its finished ones along."""
        progress(graph.stage, 0, len(graph.wanted))
        with _failures():
            futures = self.client.get(*graph.for_dask(partial(_if_fit, VERSION, self._paths, access())), sync=False)
            ended: SimpleQueue[Any] = SimpleQueue()
            try:
                for future in futures:
                    future.add_done_callback(ended.put)
                results: dict[Any, Any] = {}
                while len(results) < len(futures):
                    ready = [self._next(ended, graph.stage), *(ended.get() for _ in range(ended.qsize()))]
                    deadly = [future for future in ready if self._has_killed_workers(future, graph.isolates)]
                    sound = [future for future in ready if future not in deadly]
                    outcomes = [*self._gathered(sound, graph.stage), *(WorkerDiedError(_DIED) for _ in deadly)]
                    for future, result in zip([*sound, *deadly], outcomes, strict=True):
                        results[future.key] = result
                        future.release()
                        progress(graph.stage, len(results), len(futures))
                return [results[future.key] for future in futures]
            finally:
                for future in futures:
                    future.release()

    def _next(self, queue: "SimpleQueue[Any]", stage: str) -> Any:
        with waiting(f"the cluster ({stage})"):
            while True:
                with suppress(Empty):
                    return queue.get(timeout=POLL_SECONDS)
                self._await_workers("All workers are gone. Waiting for new ones.")

    def _gathered(self, futures: list[Any], stage: str) -> list[Any]:
        """Dask waits for ever for a result that went with the last worker. So another thread does that."""
        answer: SimpleQueue[list[Any] | BaseException] = SimpleQueue()

        def gather() -> None:
            try:
                answer.put(self.client.gather(futures))
            except BaseException as error:
                answer.put(error)

        threading.Thread(target=gather, daemon=True).start()
        if isinstance(results := self._next(answer, stage), BaseException):
            raise results
        return list(results)

    def _has_killed_workers(self, future: Any, may_kill: bool) -> bool:
        """Raises the task's error, if it has another than that it `may_kill`."""
        error = future.exception() if future.status == "error" else None
        if error and not isinstance(error, WheError):
            try:  # A worker that joined late may be to blame.
                self.check(list(self._paths))
            except ArgumentError as unfit:
                raise RunError(f"{unfit} The same command then continues.") from None
        if may_kill and isinstance(error, KilledWorker):
            return True
        if future.status not in ("finished", "lost"):
            future.result()
        return False

    def _await_workers(self, message: str) -> None:
        """Return once the cluster has a worker, or give up on it."""
        since = None
        while not self.client.nthreads():
            if since is None:
                log.warning(message)
                since = time.monotonic()
            if self._expects_workers():
                since = time.monotonic()
            elif time.monotonic() - since > PATIENCE_SECONDS:
                raise NoWorkersError(f"The cluster has no workers. {self._remedy()}")
            time.sleep(POLL_SECONDS / 4)

    def _expects_workers(self) -> bool:
        """Whether some are known to be on their way. Raises if none can come."""
        return False

    def _remedy(self) -> str:
        return "Start some, and the same command continues."

    def close(self) -> None:
        with suppress(OSError):
            self._owned.close()


class LocalProcesses(ClusterExecutor):
    """A LocalCluster of single-threaded workers that listens on loopback only."""

    def resources(self) -> Resources:
        return dataclasses.replace(self._resources, worker_bytes=PROCESS_BYTES)

    def start(self, workers: int) -> None:
        if self._client is not None and workers != self.workers:  # The next scan has another plan.
            self.close()
            self._client = None
        self.workers = workers

    def _connect(self) -> Any:
        environment = dask.config.get(_ENVIRONMENT) | ALLOCATOR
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
            if not isinstance(error, OSError):
                versions.check_schedulers_dask(self._where)
            raise ArgumentError(
                f"The scheduler {self._where} cannot be reached: {str(error).rstrip('.')}. Check that it runs there."
            ) from error

    def resources(self) -> Resources:
        with _failures(), waiting("the cluster's workers"):
            versions.check_versions(self.client)
            # An adaptive cluster starts workers only for a task that waits.
            demand = None if self.client.nthreads() else self.client.submit(int, pure=False)
            self._await_workers("Waiting for the cluster's first worker.")
            del demand
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [_USABLE * worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        threads = [worker["nthreads"] for worker in workers] or [1]
        limits += [self._resources.memory] if self._memory_chosen or not limits else []
        return Resources(int(min(limits)), sum(threads), fixed_threads=max(threads))


def _if_fit(version: str, paths: tuple[str, ...], own: Access, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task, unless this worker would fail `check`. It may have joined after that."""
    with own.granted():
        _check_here(version, paths)
        return function(*arguments)


@lru_cache(maxsize=4)
def _check_here(version: str, paths: tuple[str, ...]) -> None:
    if version != installed.VERSION or not all(map(places.exists, paths)):
        raise RuntimeError("a worker has another version of whe-dask, or cannot see the source or the work folder")


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (KilledWorker, CancelledError, CommClosedError) as error:
        cause = "workers keep dying on one task" if isinstance(error, KilledWorker) else "the connection was lost"
        raise RunError(f"The cluster failed: {cause}. Check its logs; the same command then continues.") from error
