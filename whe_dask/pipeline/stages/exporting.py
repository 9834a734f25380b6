"""Where tasks write their slabs, and what then makes those a result."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from whe_dask.formats.description import Output, Result, Sink
from whe_dask.formats.reader import WorkReader
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.plan import export_chunks
from whe_dask.runtime import Progress, checkpoint


def export_axis(output: Output, volume: Volume) -> int | None:
    """The axis along which a single file is written. None for a folder."""
    return None if output.is_folder else volume.axes.index(0) if output.in_stored_order else 0


def open_sink(output: Output, result: Result) -> Sink:
    """A folder takes the slabs as they come. For a single file they are gathered in the work folder first."""
    if output.sink:
        return output.sink(result)
    reader = result.like.reader
    chunks = export_chunks(reader.shape, result.slab, export_axis(output, result.like) or 0)
    return WorkReader(f"{result.place}-slabs", reader, result.dtype, chunks)


def finish(output: Output, result: Result, sink: Sink, executor: Executor, progress: Progress) -> None:
    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        items = list(items)
        for done, each in enumerate(executor.in_order(function, items), 1):
            checkpoint()
            yield each
            progress("Writing", done, len(items))

    if isinstance(sink, WorkReader):
        result = replace(result, like=result.like.replace(reader=sink))
    if output.finish:
        output.finish(result, mapper)
