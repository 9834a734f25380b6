"""Applying a function to every slice of some volumes on one grid."""

import tempfile
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from whe_dask.formats.reader import Reader, cut
from whe_dask.pipeline.budget import needs_copy, usual_slab
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import Resources, memory_limit, worker_count
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import Journal
from whe_dask.pipeline.stages import copying
from whe_dask.runtime import Progress, checkpoint

# The functions work in float64 with many temporaries.
_BYTES_PER_PIXEL = 200


class Slicewise:
    """A context in which `readers` can be read slab by slab; those that could not are copied to a temporary folder."""

    def __init__(self, readers: list[Reader], progress: Progress) -> None:
        self.readers, self._progress = list(readers), progress
        shape, memory = readers[0].shape, memory_limit(None)
        self._slab = usual_slab(shape)
        affordable = max(1, memory // (2 * _BYTES_PER_PIXEL * shape[1] * shape[2] * max(1, self._slab // 8)))
        self._executor = Executor(Resources(memory, min(worker_count(None), affordable)))

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory(prefix="whe-")
        try:
            for index, reader in enumerate(self.readers):
                if needs_copy(reader, self._slab):
                    place = f"{self._folder.name}/{index}"
                    copy, _ = copying.working_copy(reader, place, self._slab, Journal(), self._executor, self._progress)
                    self.readers[index] = copy
        except BaseException:
            self._folder.cleanup()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def map(self, stage: str, function: Callable[[list[np.ndarray]], Any]) -> list[Any]:
        """`function` of each slice's planes, one from each reader, frame after frame."""
        graph = Graph(stage, (self.readers, function))
        for frame in range(self.readers[0].frames):
            for slices in cut(self.readers[0].shape[0], self._slab):
                graph.add(_apply, frame, slices)
        return [result for slab in self._executor.run(graph, self._progress) for result in slab]


def _apply(shared: tuple[list[Reader], Callable[[list[np.ndarray]], Any]], frame: int, slices: range) -> list[Any]:
    readers, function = shared
    results = []
    for planes in zip(*(reader.slab(frame % reader.frames, slices) for reader in readers), strict=True):
        checkpoint()
        results.append(function(list(planes)))
    return results
