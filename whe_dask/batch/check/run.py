"""The check within a batch: measuring the scans that no job has, and giving the reports their findings."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from whe_dask.batch.cases import case_of
from whe_dask.batch.check.cases import Case, compare
from whe_dask.batch.check.findings import LEAK, findings_of
from whe_dask.batch.check.gathering import Gatherer, opened
from whe_dask.batch.check.statistics import Statistics
from whe_dask.batch.classify import Roles
from whe_dask.batch.discover.tree import Entry, Role
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.outcomes import Outcome
from whe_dask.batch.run import Execution
from whe_dask.batch.sharing import executor_for
from whe_dask.batch.words import split_of
from whe_dask.batch.work_items import statistics_key
from whe_dask.errors import UnavailableError, WheError, public
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.report import Report
from whe_dask.runtime import log

_PYTHON_SECONDS = 0.01
_MOST_LEAKS_NAMED = 5


def measure(items: Iterable[Item], execution: Execution, measured: Mapping[str, Outcome] | None = None) -> None:
    """Bring the statistics of these items' scans up to date, in the run's outcomes and in the manifest.

    A job gathers them as it goes. So this reads only scans whose results were kept, or whose labels have changed.
    Outcomes that an earlier pass or a shard has `measured` are trusted, unless their scan has other label maps by now.
    """
    made, due = execution.outcomes.made, []
    for job in (item.job for item in items if item.job and item.job.is_checked):
        report = made[job.target].result
        if not isinstance(report, Report) or report.status not in ("done", "unchanged", "edited"):
            continue
        labels = report.statistics and [each["name"] for each in report.statistics["labels"]]
        if made[job.target] is not (measured or {}).get(job.target) or labels != [own.name for own in job.label_files]:
            key = statistics_key(job, execution.listing)
            due += [(job, key, report)] if (report.statistics or {}).get("key") != key else []
    graph = Graph("Checking", None, isolates=True)
    for job, key, _ in due:
        graph.add(_measured, job, key)
    executor = executor_for([[job.source] for job, *_ in due], _PYTHON_SECONDS, execution.executor) if due else None
    for (job, _, report), found in zip(due, executor.run(graph, execution.progress) if executor else (), strict=True):
        if not isinstance(found, dict):
            log.warning("%s could not be checked: %s", job.source, found, extra={"once": True})
            found = None
        made[job.target] = made[job.target]._replace(result=replace(report, statistics=found))
        if found and report.status != "edited" and (record := execution.manifest.records.get(job.target)):
            execution.manifest.put(record.amended(facts=record.facts | {"statistics": found}))


def _measured(_: None, job: BatchJob, key: str) -> dict[str, Any] | str:
    """The statistics, or why there are none."""
    try:
        with opened(job.source, job.reading) as scan:
            return Gatherer(scan, job.choice, job.label_files).finish(key).as_dict()
    except UnavailableError:
        raise
    except Exception as error:  # A check changes no exit code.
        return public(str(error) if isinstance(error, WheError) else f"{type(error).__name__}: {error}")


def with_findings(items: list[Item], reports: list[Report], roles: Roles) -> tuple[list[Report], list[str]]:
    """`reports`, in which each of the run's scans has its findings; and the kinds that are the dataset's custom."""
    labelled = {case for item in items if item.role is Role.LABEL for case in item.cases}
    of_ct = {case for item in items if item.role is Role.SCAN for case in item.cases}
    images = {(item.entry.source, item.entry.series): item for item in items if _is_case(item, of_ct)}
    stated = _stated_splits(roles)
    cases = {}
    for at, report in enumerate(reports):
        if report.role and (item := images.pop((report.source, report.series), None)):
            statistics = Statistics.from_dict(report.statistics) if report.statistics else None
            entry, is_ct = item.entry, statistics.is_ct if statistics else None
            cases[at] = Case(
                str(entry.relative) + (f", series {entry.series}" if entry.series else ""),
                case_of(entry, roles.channel_numbers),
                statistics,
                None if roles.channel_number(entry) else False if item.role is Role.NOT_CT else is_ct,
                split_of(entry.relative.parent) or stated.get(entry.relative, ""),
                not labelled.isdisjoint(item.cases),
                _listed_labels(entry, roles),
            )
    compare(list(cases.values()))
    found, customs = findings_of(list(cases.values()))
    changed = {at: replace(reports[at], findings=tuple(own)) for at, own in zip(cases, found, strict=True) if own}
    return [changed.get(at, report) for at, report in enumerate(reports)], customs


def tell(reports: list[Report], customs: list[str]) -> None:
    """Log what must not be overlooked."""
    if customs:
        log.warning("Most scans have these findings, so no case is flagged for them: %s.", ", ".join(customs))
    leaks = [(report.source, each) for report in reports for each in report.findings if each.name == LEAK]
    for source, finding in leaks[:_MOST_LEAKS_NAMED]:
        log.warning("%s: %s", source, finding.text)


def _is_case(item: Item, of_ct: set[PurePosixPath]) -> bool:
    """An image that is no CT counts only where it stands in the place of one."""
    if item.role is Role.NOT_CT:
        return item.is_needed and bool(item.cases) and of_ct.isdisjoint(item.cases)
    return item.role is Role.SCAN and (item.job is not None or item.status == "failed")


def _stated_splits(roles: Roles) -> dict[PurePosixPath, str]:
    return {path: split for each in roles.descriptions.values() for path, split in each.splits.items()}


def _listed_labels(entry: Entry, roles: Roles) -> set[int] | None:
    """The Decathlon has each value's name, and nnU-Net each name's value, or a list of them."""
    labels = next((each.content["labels"] for each in roles.described(entry) if "labels" in each.content), None)
    if not isinstance(labels, dict):
        return None
    with suppress(ValueError):
        return set(map(int, labels))
    with suppress(ValueError, TypeError):
        return {int(value) for own in labels.values() for value in (own if isinstance(own, list) else [own])}
    return None
