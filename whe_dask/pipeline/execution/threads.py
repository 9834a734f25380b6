"""Running a graph on Dask's threads, or in turn where there is one worker. `cluster` has the distributed one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from whe_dask.pipeline.execution.graph import Graph, Step
from whe_dask.pipeline.execution.resources import Resources, memory_limit, worker_count
from whe_dask.runtime import Progress, thread_pool


class Executor:
    """Threads of this process."""

    is_local = True

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self.workers = resources.workers

    @staticmethod
    def of(workers: int | None = None) -> "Executor":
        """With the default memory."""
        return Executor(Resources(memory_limit(None), worker_count(workers)))

    def resources(self) -> Resources:
        return self._resources

    def start(self, workers: int) -> None:
        """Get ready to run `workers` tasks at a time."""
        self.workers = workers

    def check(self, paths: list[str]) -> None:
        """Make sure that the workers can see `paths`. Threads see what this process sees."""

    def run(self, graph: Graph, progress: Progress) -> list[Any]:
        """The results of the graph's keys. No task is still running when this raises."""
        if not graph.wanted:
            return []
        steps = iter(range(1, graph.steps + 1))
        progress(graph.stage, 0, graph.steps)
        if self.workers == 1 or graph.steps == 1:
            results: dict[int, Any] = {}
            for number, (function, arguments) in enumerate(graph.calls):
                given = [results.pop(each.number) if isinstance(each, Step) else each for each in arguments]
                results[number] = function(graph.shared, *given)
                progress(graph.stage, next(steps), graph.steps)
            return [results[number] for number in graph.wanted]

        import dask.threaded

        def finished(key: Any, *_: Any) -> None:
            if isinstance(key, tuple):
                progress(graph.stage, next(steps), graph.steps)

        with thread_pool(self.workers) as pool:
            return list(dask.threaded.get(*graph.for_dask(), pool=pool, callbacks=[(None, None, None, finished, None)]))

    def in_order(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`, on threads of this process and a few items ahead: for the two ends of a gzip stream."""
        if self._local_threads() == 1:
            yield from map(function, items)
            return
        pending: deque[Future[Any]] = deque()
        with thread_pool(self._local_threads()) as pool:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > self._local_threads():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    @contextmanager
    def meanwhile(self, function: Callable[[], None] | None) -> Iterator[None]:
        """Run `function` beside the block, if there is a thread to spare."""
        with thread_pool(1) as pool:
            future = pool.submit(function) if function and self._local_threads() > 1 else None
            yield
            if future:
                future.result()

    def _local_threads(self) -> int:
        return self.workers

    def close(self) -> None:
        """Release what `start` took. Threads live only as long as a graph."""
