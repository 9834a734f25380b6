"""How a batch's tasks share the machine."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from whe_dask.formats import registry
from whe_dask.pipeline.execution.resources import MB, Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.storage import places

# What an ordinary 512² scan needs; with less for each, fewer run side by side.
_ROOM_FOR_A_VOLUME = 120 * MB
# Larger scans spend most of their time in compiled code, where threads do as well with less memory.
_SMALL_SCAN_BYTES = 4 * MB
_SAMPLED_SCANS = 20


def side_by_side(resources: Resources) -> int:
    """How many scans are worked on at a time."""
    workers = resources.workers
    while workers > 1 and not resources.fixed_threads and resources.room(workers, 0) < _ROOM_FOR_A_VOLUME:
        workers -= 1
    return workers


def executor_for(sources: Sequence[Sequence[str]], seconds_each: float, executor: Executor) -> Executor:
    """The executor for a task on each source, which is given by its files. Many small ones get processes."""
    sample = sources[:: max(1, len(sources) // _SAMPLED_SCANS)]
    # Other processes would not know a format that the user has registered.
    if registry.is_extended() or not all(map(_is_small, sample)):
        return executor
    return executor.for_python(len(sources) * seconds_each, _ROOM_FOR_A_VOLUME)


def _is_small(paths: Sequence[str]) -> bool:
    if any(map(places.is_url, paths)):  # There the time goes into waiting.
        return False
    with suppress(OSError):
        return sum(Path(file).stat().st_size for path in paths for file in places.files_below(path)) < _SMALL_SCAN_BYTES
    return False
