"""Running a graph on Dask's threaded or synchronous scheduler. `cluster` has the distributed one."""

from itertools import count
from typing import Any

from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import Resources, memory_limit, worker_count
from whe_dask.runtime import Progress, no_progress, thread_pool


class Executor:
    """Threads of this process."""

    is_local = True

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self.workers = resources.workers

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
        from dask.callbacks import local_callbacks

        done = count(1)

        def finished(key: tuple[str, int], *_: Any) -> None:
            if graph.is_counted(key):
                progress(graph.stage, next(done), len(graph.counted))

        progress(graph.stage, 0, len(graph.counted))
        with local_callbacks() as registered:  # Such as Dask's own Profiler and ProgressBar.
            callbacks = [*registered, (None, None, None, finished, None)]
            if self.threads == 1 or len(graph.calls) == 1:
                return list(dask.get(*graph.for_dask(), callbacks=callbacks))
            with thread_pool(self.threads) as pool:
                return list(dask.threaded.get(*graph.for_dask(), pool=pool, callbacks=callbacks))

    def close(self) -> None:
        """Release what `start` took. Threads live only as long as a graph."""
