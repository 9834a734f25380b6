"""The reports that a batch writes into its target folder."""

import csv
import io
import itertools
import json
from collections import Counter
from collections.abc import Callable, Sequence
from operator import attrgetter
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


def _statistic(name: str) -> Callable[[Report], Any]:
    return lambda report: report.statistics and report.statistics[name]


def _sizes(numbers: Sequence[float] | None) -> str:
    return " x ".join(f"{each:.6g}" for each in numbers or ())


def labelled_millilitres(report: Report) -> float | None:
    labels = (report.statistics or {}).get("labels")
    return round(sum(region["millilitres"] for each in labels for region in each["regions"]), 3) if labels else None


_COLUMNS: dict[str, Callable[[Report], Any]] = {
    **{name: attrgetter(name) for name in ("source", "target", "status", "cause")},
    "seconds": lambda report: f"{report.seconds:.3f}",
    **{name: attrgetter(name) for name in ("role", "reason")},
    "findings": lambda report: "; ".join(each.name for each in report.findings),
    "details": lambda report: " ".join(each.text for each in report.findings),
    "notes": lambda report: " ".join(report.notes),
    "shape": lambda report: _sizes(report.shape),
    "spacing": lambda report: _sizes(report.spacing),
    **{name: attrgetter(name) for name in ("orientation", "values")},
    **{name: _statistic(name) for name in ("part", "lowest", "highest", "noise")},
    "metal_mm3": _statistic("metal"),
    "labelled_ml": labelled_millilitres,
}


def batch_summary(reports: list[Report]) -> dict[str, Any]:
    counts = {"counts": count_statuses(reports), "findings": count_findings(reports)}
    return {"format_version": FORMAT_VERSION, **counts, "volumes": [report.as_dict() for report in reports]}


def count_statuses(reports: list[Report]) -> dict[str, int]:
    return dict(sorted(Counter(report.status for report in reports).items()))


def count_findings(reports: list[Report]) -> dict[str, int]:
    """How many cases have each kind, the commonest first."""
    return dict(Counter(each.name for report in reports for each in report.findings).most_common())


def write_reports(folder: str, reports: list[Report], missing_shards: Sequence[str] = ()) -> None:
    """Write a batch's JSON and CSV report."""
    summary = ({"missing_shards": missing_shards} if missing_shards else {}) | batch_summary(reports)
    _write_or_number(f"{folder}/{REPORT_NAME}.json", _with_a_line_each(summary).encode())
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(_COLUMNS)
    for report in reports:
        cells = (column(report) for column in _COLUMNS.values())
        table.writerow(_as_text(cell) if isinstance(cell, str) else cell for cell in cells)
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


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell and cell[0] in "=+-@\t\r" else cell
