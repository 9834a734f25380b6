"""Carrying over what a batch does not map: label maps, descriptions, and any other file."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

from whe_dask.batch.commit import Case, Withheld, finished
from whe_dask.batch.manifest import Kind, Page, Stamp
from whe_dask.batch.rule import Action
from whe_dask.errors import WheError, writing
from whe_dask.pipeline.report import Report
from whe_dask.storage import places
from whe_dask.storage.guard import Guard, permit
from whe_dask.storage.listing import Listing
from whe_dask.storage.placing import Way, is_linked, put, way_to_link
from whe_dask.storage.staging import Staging

WAYS = {"skip": "skipped", "copy": "copied", "link": "linked", "convert": "copied"}

_NO_SYMBOLIC_LINKS = (
    "The target allows no symbolic links, so files are hard-linked. "
    "Those that are read-only or on another drive are copied."
)
# One task carries this much, under one page of stamps.
_MOST_FILES, _MOST_BYTES = 64, 256 << 20


@dataclass(frozen=True)
class Load:
    """The cases of one task. `stored` has what the listing says of each source that is in an object store."""

    page: Page
    cases: list[Case]
    stored: list[dict[str, places.Stored]]


def loads(cases: list[Case], folder: str, listing: Listing) -> Iterator[Load]:
    load, size = Load(Page.new(folder), [], []), 0
    for case in cases:
        load.cases.append(case)
        load.stored.append(listing.stored([case.order.source]))
        size += sum(each.size or 0 for each in load.stored[-1].values())
        if len(load.cases) == _MOST_FILES or size >= _MOST_BYTES or case is cases[-1]:
            yield load
            load, size = Load(Page.new(folder), [], []), 0


def carry(is_retried: bool, load: Load) -> list[Report]:
    """Each target appears whole or not at all. A task that `is_retried` may meet the work of a lost worker."""
    started, reports = time.perf_counter(), dict[str, Report]()
    lost = {stamp.target: stamp for stamp in (load.page.read() if is_retried else None) or ()}
    stamps, is_rewritten = dict(lost), any(case.order.content for case in load.cases)
    way = way_to_link(places.split(load.page.place)[0]) if load.cases[0].order.kind is Kind.LINK else Way.COPY
    with ExitStack() as stack:
        staging = stack.enter_context(Staging()) if any(load.stored) or is_rewritten else None
        stack.enter_context(Guard(case.order.source for case in load.cases).standing())
        ready: list[tuple[Case, str]] = []
        for case, stored in zip(load.cases, load.stored, strict=True):
            order = case.order
            try:
                path = copy = staging.fetch(order.source, stored) if staging and stored else order.source
                if staging and order.content:
                    places.write(path := f"{staging.root}/{len(ready)}", order.content)
                ready.append((case.continued(lost[order.target]) if order.target in lost else case, path))
                made = [] if way is Way.SYMBOLIC_LINK else [path]
                stamps[order.target] = ready[-1][0].announced(made, {order.source: copy}.__getitem__)
            except WheError as error:
                reports[order.target] = Report(order.source, order.target, "failed", str(error))
        with writing(load.page.place):
            load.page.write(stamps.values())
        for case, path in ready:
            if (target := case.order.target) not in reports:
                reports[target], stamps[target] = _carried(case, path, stamps[target], way)
        with writing(load.page.place):
            if standing := [stamp for stamp in stamps.values() if stamp.parts]:
                load.page.write(standing)
            else:
                places.remove_file(load.page.place)
    seconds = (time.perf_counter() - started) / len(load.cases)
    return [replace(reports[case.order.target], seconds=seconds) for case in load.cases]


def _carried(case: Case, path: str, stamp: Stamp, way: Way) -> tuple[Report, Stamp]:
    order, spared = case.order, list[str]()
    try:
        with writing(order.target):
            permit(order.target)
            # In a store, a second look at each empty place would double the requests.
            if case.action is not Action.WRITE or not places.is_url(order.target):
                case, spared = case.cleared(stamp)
            put(path, order.target, spared, way)
            report = Report(order.source, order.target, WAYS[order.kind])
            if way is Way.HARD_LINK:
                status = "linked" if is_linked(path, order.target) else "copied"
                report = replace(report, status=status, notes=(_NO_SYMBOLIC_LINKS,))
            return case.written(report), finished(stamp)
    except Withheld as withheld:
        return withheld.case.report(), replace(stamp, parts={})
    except WheError as error:
        # A failure can leave part of a folder, or an object whose answer got lost. Those need their stamp.
        may_be_there = places.is_url(order.target) or ("" not in stamp.parts and places.is_folder(order.target))
        kept = stamp if may_be_there else replace(stamp, parts={})
        return Report(order.source, order.target, "failed", str(error)), kept
