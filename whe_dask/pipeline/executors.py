"""Running a graph on Dask's local schedulers. `cluster` has the distributed one."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.local
import dask.threaded

from whe_dask.pipeline.graph import Graph
from whe_dask.pipeline.resources import Resources
from whe_dask.runtime import Progress, obey


class Executor:
    """Threads of this process."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self.workers = resources.workers

    def resources(self) -> Resources:
        return self._resources

    def start(self, workers: int) -> None:
        """Get ready to run `workers` tasks at a time."""
        self.workers = workers

    def check(self, paths: list[str]) -> None:
        """Make sure that the workers can see `paths`. Threads see what this process sees."""

    def run(self, graph: Graph, progress: Progress) -> list[Any]:
        """The results of the graph's keys. No task is still running when this raises."""
        if not graph.keys:
            return []
        steps = iter(range(1, graph.steps + 1))
        progress(graph.stage, 0, graph.steps)

        def finished(key: Any, *_: Any) -> None:
            if key != graph.shared_key:
                progress(graph.stage, next(steps), graph.steps)

        callbacks = [(None, None, None, finished, None)]
        if self.workers == 1 or graph.steps == 1:
            return list(dask.local.get_sync(graph.tasks, graph.keys, callbacks=callbacks))
        with _pool(self.workers) as pool:
            return list(dask.threaded.get(graph.tasks, graph.keys, pool=pool, callbacks=callbacks))

    def in_order(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`, on threads of this process and a few items ahead: for the two ends of a gzip stream."""
        if self._local_threads() == 1:
            yield from map(function, items)
            return
        pending: deque[Future[Any]] = deque()
        with _pool(self._local_threads()) as pool:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > self._local_threads():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    @contextmanager
    def meanwhile(self, function: Callable[[], None] | None) -> Iterator[None]:
        """Run `function` beside the block, if there is a thread to spare."""
        with _pool(1) as pool:
            future = pool.submit(function) if function and self._local_threads() > 1 else None
            yield
            if future:
                future.result()

    def _local_threads(self) -> int:
        return self.workers

    def close(self) -> None:
        """Release what `start` took. Threads live only as long as a graph."""


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, "whe", obey, (stop,))
    try:
        yield pool
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
