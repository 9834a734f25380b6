"""Finding the label maps that an earlier release put on the wrong voxels."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from whe_dask.batch.discover.tree import Role
from whe_dask.batch.examine import VOXELS_AT_ONCE
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import Made, Record
from whe_dask.errors import SourceError, WheError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.placing import on_grid_of
from whe_dask.formats.resampling import as_labels
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.files import run_job
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import Staging

MISPLACED = "An earlier release had put this label map on other voxels than it belongs on."

# The only release that placed label maps on their scans by a guess.
_GUESSING_RELEASE = "0.4.0"


def misplaced_labels(
    items: list[Item], records: Iterable[Record], executor: Executor, progress: Progress
) -> list[Record]:
    """The records of converted label maps whose voxels are not those that their item would give now."""
    by_source = defaultdict(list)
    for record in records:
        if record.release == _GUESSING_RELEASE and record.kind is Made.CONVERSION and record.earlier is None:
            by_source[record.source, record.series].append(record)
    graph, suspects = Graph("Checking earlier label maps", None, isolates=True), []
    for item in (each for each in items if each.role is Role.LABEL and each.destinations):
        for record in by_source[item.entry.paths[0], item.entry.series]:
            # One without a scan may have taken the format of another's.
            if record.target in item.destinations or not item.scans:
                graph.add(_is_misplaced, item, record)
                suspects.append(record)
    verdicts = executor.run(graph, progress)
    return [record for record, verdict in zip(suspects, verdicts, strict=True) if verdict is True]


def _is_misplaced(_: None, item: Item, record: Record) -> bool:
    """False also if that cannot be told. The batch then treats it as any other result."""
    with suppress(WheError), Staging() as staging:
        if digest(item.entry.paths, Listing(), record.content) != record.content:
            return False
        old = open_source(record.target, Choice(uneven="keep"))
        try:
            return not _are_equal(as_labels(old), as_labels(_as_it_would_be(item, record, staging.root)))
        except SourceError:  # It is on another grid, or is refused now.
            return True
    return False


def _as_it_would_be(item: Item, record: Record, folder: str) -> Volume:
    """The label map as this release would write it. That may take a file in `folder`."""
    if not (item.job and item.job.target == record.target):
        return open_source(item.entry.source, item.entry.narrowing(Choice(uneven="keep")))
    target = joined(folder, places.split(record.target)[1])
    run_job(replace(item.job, target=target, dry_run=False), Executor.of(1))
    return open_source(target, Choice(uneven="keep"))


def _are_equal(old: Volume, new: Volume) -> bool:
    """Raises unless they have one grid."""
    boxes = new.reader.boxes(new.reader.box_shape(VOXELS_AT_ONCE))
    return all(map(np.array_equal, on_grid_of(old, new).reader.stream(boxes), new.reader.stream(boxes)))
