"""Carrying over what a batch does not map: label maps, descriptions, and any other file."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from whe_dask.batch.commit import Commit, Ready
from whe_dask.batch.manifest import Made, Segment
from whe_dask.batch.work_items import WorkItem
from whe_dask.errors import WheError
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.placing import Way, is_linked, put, way_to_link
from whe_dask.storage.staging import Staging

_NO_SYMBOLIC_LINKS = (
    "The target allows no symbolic links, so files are hard-linked. "
    "Those that are read-only or on another drive are copied."
)
# One task carries this much, in one commit.
_MOST_FILES, _MOST_BYTES = 64, 256 << 20


def carry_all(
    items: list[WorkItem], folder: str, executor: Executor, progress: Progress
) -> list[tuple[list[Report], Segment]]:
    """The reports and the records of each task."""
    graph = Graph("Other files", not executor.is_local)
    for group in _groups(items):
        graph.add(_carry, group, Segment(folder))
    return executor.run(graph, progress)


def _groups(items: list[WorkItem]) -> Iterator[list[WorkItem]]:
    group, size = [], 0
    for item in items:
        group.append(item)
        size += sum(each.size or 0 for each in item.stored.values())
        if len(group) == _MOST_FILES or size >= _MOST_BYTES or item is items[-1]:
            yield group
            group, size = [], 0


def _carry(may_be_repeated: bool, items: list[WorkItem], segment: Segment) -> tuple[list[Report], Segment]:
    """Each target appears whole or not at all. A task that is repeated may meet the work of a lost worker."""
    started = time.perf_counter()
    ready: list[Ready] = []
    outcomes: dict[str, Report | WheError] = {}
    if may_be_repeated:
        segment.read()
    has_links = any(item.kind is Made.LINK for item in items)
    link = way_to_link(places.split(segment.place)[0]) if has_links else Way.COPY
    with Commit(segment) as commit, Guard(item.source for item in items).standing(), ExitStack() as stack:
        staging = stack.enter_context(Staging()) if any(item.stored or item.content for item in items) else None
        for item in items:
            try:
                path = copy = staging.fetch(item.source, item.stored) if staging and item.stored else item.source
                if staging and item.content:
                    places.write(path := f"{staging.root}/{len(ready)}", item.content)
                way = link if item.kind is Made.LINK else Way.COPY
                ready.append(_ready(item.continued(segment.records.get(item.target)), path, copy, way))
            except WheError as error:
                outcomes[item.target] = error
        outcomes |= zip((each.item.target for each in ready), commit.publish(ready), strict=True)
    seconds = (time.perf_counter() - started) / len(items)
    found = ((item, outcomes[item.target]) for item in items)
    reports = (
        own if isinstance(own, Report) else replace(item.report("failed"), cause=str(own)) for item, own in found
    )
    return [replace(report, seconds=seconds) for report in reports], segment


def _ready(item: WorkItem, path: str, local_source: str, way: Way) -> Ready:
    def carry(spared: list[str]) -> Report:
        put(path, item.target, spared, way)
        if way is Way.HARD_LINK:
            status = "linked" if is_linked(path, item.target) else "copied"
            return Report(item.source, item.target, status, notes=(_NO_SYMBOLIC_LINKS,))
        return Report(item.source, item.target, "copied" if way is Way.COPY else "linked")

    return Ready(item, [] if way is Way.SYMBOLIC_LINK else [path], carry, lambda _: local_source)
