"""The reports that a batch writes into its target folder."""

import csv
import io
import itertools
import json
from collections.abc import Sequence
from typing import Any

from whe_dask.errors import InUseError
from whe_dask.pipeline.report import Report
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.version import FORMAT_VERSION

REPORT_NAME, PAIRS_NAME = "whe-report", "whe-pairs.csv"
# The index page of a dataset that has an index.html of its own.
SPARE_INDEX_NAME = "whe-index.html"
# What a batch writes about its results.
OWN_FILES = (f"{REPORT_NAME}.json", f"{REPORT_NAME}.csv", PAIRS_NAME, SPARE_INDEX_NAME)


def batch_summary(reports: list[Report]) -> dict[str, Any]:
    statuses = [report.status for report in reports]
    counts = {status: statuses.count(status) for status in sorted(set(statuses))}
    return {"format_version": FORMAT_VERSION, "counts": counts, "volumes": [report.as_dict() for report in reports]}


def write_reports(folder: str, reports: list[Report], missing_shards: Sequence[str] = ()) -> None:
    """Write a batch's JSON and CSV report."""
    summary = ({"missing_shards": missing_shards} if missing_shards else {}) | batch_summary(reports)
    _write_or_number(f"{folder}/{REPORT_NAME}.json", _with_a_line_each(summary).encode())
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["source", "target", "status", "cause", "seconds", "role", "reason"])
    for report in reports:
        cells = (report.source, report.target, report.status, report.cause)
        table.writerow([*map(_as_text, cells), f"{report.seconds:.3f}", report.role, _as_text(report.reason)])
    _write_or_number(f"{folder}/{REPORT_NAME}.csv", text.getvalue().encode("utf-8", "backslashreplace"))


def _with_a_line_each(summary: dict[str, Any]) -> str:
    """As JSON, with a line for each volume. With `indent`, every point of a curve would take four."""
    head = json.dumps({**summary, "volumes": []}).removesuffix("]}")
    return "\n".join([head, ",\n".join(map(json.dumps, summary["volumes"])), "]}\n"])


def _write_or_number(place: str, content: bytes) -> None:
    try:
        places.write(place, content)
    except InUseError:
        write_numbered(place, content)


def write_numbered(place: str, content: bytes) -> None:
    """Write a report or a page under the next free number, because a program holds the old one open."""
    stem, _, ending = place.rpartition(".")
    names = (f"{stem}-{number}.{ending}" for number in itertools.count(2))
    places.write(other := next(itertools.filterfalse(places.exists, names)), content)
    log.warning("%s cannot be replaced, perhaps because it is open. This run's is %s.", place, other)


def _as_text(cell: str | None) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell and cell[0] in "=+-@\t\r" else cell or ""
