"""Running a graph on Dask's multiprocessing scheduler, for tasks that Python's lock would keep from running at once.

loky starts the processes. Unlike `multiprocessing`, it does not run the user's script again in each of them.
"""

import gc
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import dask.multiprocessing
import loky
import psutil

from whe_dask.imports import skip_needless_imports
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import ALLOCATOR, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.storage.urls import Access, access

# So many tasks travel to a process together.
_TASKS_AT_ONCE = 16
_WATCH_SECONDS = 0.2
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", **ALLOCATOR}


class Processes(Executor):
    """Tasks must be fit to run twice: if a process dies or cannot start, threads run the whole graph."""

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources)
        self._pool: Any = None
        self._is_broken = False

    def run(self, graph: Graph, progress: Progress = no_progress) -> list[Any]:
        if graph.wanted and not self._is_broken:
            try:
                return self._in_processes(graph, progress)
            except (BrokenExecutor, NotImplementedError, OSError) as error:
                log.warning("Worker processes have failed (%s), so threads go on.", type(error).__name__)
                self._is_broken = True
                self.close()
        return super().run(graph, progress)

    def _in_processes(self, graph: Graph, progress: Progress) -> list[Any]:
        if self._pool is None:
            self._pool = loky.ProcessPoolExecutor(
                self.workers, initializer=_prepare, initargs=(os.getpid(),), env=_ENVIRONMENT
            )
        tasks, keys = graph.for_dask(partial(_with_access, access()))
        with self._callbacks(graph, progress) as callbacks:
            options = {"optimize_graph": False, "chunksize": _TASKS_AT_ONCE, "callbacks": callbacks}
            return list(dask.multiprocessing.get(tasks, keys, pool=self._pool, func_dumps=pickle.dumps, **options))

    def close(self) -> None:
        """The tasks that have begun are short, and end first."""
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None


def _with_access(own: Access, function: Callable[..., Any], *arguments: Any) -> Any:
    with own.granted():
        return function(*arguments)


def _prepare(parent: int) -> None:
    """Set up a worker process. Ctrl-C is for its parent, and it ends with that."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")  # Libraries quote the header values that they warn about.
    log.disabled = True
    skip_needless_imports()
    gc.set_threshold(100_000)
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)
