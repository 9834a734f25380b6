"""Running a graph on Dask's threaded or synchronous scheduler. `processes` and `cluster` have the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from multiprocessing import current_process
from typing import Any

from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import PROCESS_BYTES, Resources, memory_limit, worker_count
from whe_dask.runtime import Progress, no_progress, thread_pool

# About what it takes to start a process and to load the libraries.
_PROCESSES_PAY_SECONDS = 2


class Executor:
    """Threads of this process."""

    is_local = True

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self.workers = resources.workers
        self._processes: Executor | None = None

    @staticmethod
    def of(workers: int | None = None) -> "Executor":
        """An executor with the default memory limit."""
        return Executor(Resources(memory_limit(None), worker_count(workers)))

    @property
    def threads(self) -> int:
        """How many tasks run at a time in this process."""
        return self.workers if self.is_local else 1

    def resources(self) -> Resources:
        return self._resources

    def start(self, workers: int) -> None:
        """Get ready to run `workers` tasks at a time."""
        self.workers = workers

    def check(self, paths: list[str]) -> None:
        """Make sure that the workers can see `paths`. Threads see what this process sees."""

    def run(self, graph: Graph, progress: Progress = no_progress) -> list[Any]:
        """The results of the graph's wanted tasks, in order. No task is still running here when this raises."""
        if not graph.wanted:
            return []
        import dask.threaded

        if self._processes:  # This graph counts on all the memory.
            self._processes.close()
            self._processes = None
        with self._callbacks(graph, progress) as callbacks:
            if self.threads == 1 or len(graph.calls) == 1:
                return list(dask.get(*graph.for_dask(), callbacks=callbacks))
            with thread_pool(self.threads) as pool:
                return list(dask.threaded.get(*graph.for_dask(), pool=pool, callbacks=callbacks))

    @contextmanager
    def _callbacks(self, graph: Graph, progress: Progress) -> Iterator[list[Any]]:
        """Those that are registered, such as Dask's own Profiler and ProgressBar, and one that tells `progress`."""
        from dask.callbacks import local_callbacks

        done = count(1)

        def finished(key: tuple[str, int], *_: Any) -> None:
            if graph.is_counted(key):
                progress(graph.stage, next(done), len(graph.counted))

        progress(graph.stage, 0, len(graph.counted))
        with local_callbacks() as registered:
            yield [*registered, (None, None, None, finished, None)]

    def for_python(self, seconds: float, task_bytes: int) -> "Executor":
        """The executor for short tasks that spend so many `seconds` in Python code, all told.

        That is one with a process for each worker, if that pays and the memory allows, and else this one.
        """
        resources = replace(self._resources, workers=self.workers, worker_bytes=PROCESS_BYTES)
        if self.threads == 1 or resources.room(self.workers, 0) < task_bytes or current_process().daemon:
            return self
        if self._processes is None and seconds >= _PROCESSES_PAY_SECONDS:
            from whe_dask.pipeline.execution.processes import Processes

            self._processes = Processes(resources)
        return self._processes or self

    def close(self) -> None:
        """Release what this has started. Threads live only as long as a graph."""
        if self._processes:
            self._processes.close()
