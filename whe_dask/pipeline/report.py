"""What a run tells its caller."""

import csv
import dataclasses
import io
import itertools
import json
from dataclasses import dataclass
from typing import Any, NamedTuple

from whe_dask.errors import InUseError
from whe_dask.pipeline.plan import Plan
from whe_dask.runtime import log
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.version import FORMAT_VERSION

REPORT_NAME, PAIRS_NAME = "whe-report", "whe-pairs.csv"
# The index page of a dataset that has an index.html of its own.
SPARE_INDEX_NAME = "whe-index.html"
# What a batch writes about its results.
OWN_FILES = (f"{REPORT_NAME}.json", f"{REPORT_NAME}.csv", PAIRS_NAME, SPARE_INDEX_NAME)


class Slice(NamedTuple):
    """The `name` of a file in a result. It shows slice `number` and `frame` of the source's path plus `file`."""

    name: str
    file: str
    number: int
    frame: int


@dataclass(frozen=True)
class Report:
    """The outcome for one volume.

    Attributes
    ----------
    status
        `"done"`, or `"planned"` in a dry run. In a batch also `"unchanged"`, `"skipped"` or `"failed"`,
        and for a file that is carried over `"copied"` or `"linked"`. An earlier batch's result that this one did not
        make is `"stale"`, or `"removed"`. One that someone has changed is `"edited"`, and is kept.
    cause
        Why it was skipped or failed. In a batch also why an earlier result was replaced, if its source is the same.
    settings
        With every default filled in; None for a conversion.
    resumed_slabs
        Slabs that an interrupted run had finished.
    notes
        What was left out, assumed or resampled, and any sign of a ruined picture.
    values
        What the values were found to be, if that was needed: `"HU"`, `"HU + 1024"`, or `"not HU: …"`.
    brain_slices
        The slices, counted from 0, on which the preset `ct` used its curves for the head.
    role, reason
        In a batch: `"scan"`, `"label"`, `"not CT"`, `"other"` or `"doubtful"`, and why.
    files
        In a batch: the source's files, where it has several.
    scans
        In a batch, for a label map: the sources of the images that it belongs to. Empty if those are not certain.
    """

    source: str
    target: str | None
    status: str
    cause: str | None = None
    seconds: float = 0.0
    series: str | None = None
    shape: tuple[int, ...] | None = None
    value_range: tuple[float, float] | None = None
    settings: Settings | None = None
    plan: Plan | None = None
    resumed_slabs: int = 0
    notes: tuple[str, ...] = ()
    spacing: tuple[float, ...] | None = None
    orientation: str | None = None
    values: str | None = None
    brain_slices: tuple[int, ...] = ()
    role: str | None = None
    reason: str | None = None
    files: tuple[str, ...] = ()
    scans: tuple[str, ...] = ()
    # For whe-pairs.csv.
    slices: tuple[Slice, ...] = dataclasses.field(default=(), repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The report as JSON can hold it."""
        facts = dataclasses.asdict(dataclasses.replace(self, slices=()))
        del facts["slices"]
        return facts | {"settings": self.settings and self.settings.as_dict()}


def batch_summary(reports: list[Report]) -> dict[str, Any]:
    statuses = [report.status for report in reports]
    counts = {status: statuses.count(status) for status in sorted(set(statuses))}
    return {"format_version": FORMAT_VERSION, "counts": counts, "volumes": [report.as_dict() for report in reports]}


def write_reports(folder: str, reports: list[Report]) -> None:
    """A batch's JSON and CSV report."""
    write_or_number(f"{folder}/{REPORT_NAME}.json", json.dumps(batch_summary(reports), indent=1).encode())
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["source", "target", "status", "cause", "seconds", "role", "reason"])
    for report in reports:
        cells = (report.source, report.target, report.status, report.cause)
        table.writerow([*map(_as_text, cells), f"{report.seconds:.3f}", report.role, _as_text(report.reason)])
    write_or_number(f"{folder}/{REPORT_NAME}.csv", text.getvalue().encode("utf-8", "backslashreplace"))


def write_or_number(place: str, content: bytes) -> None:
    """Write a report or a page. If a program holds the old one open, the new one gets the next free number."""
    try:
        places.write(place, content)
    except InUseError:
        stem, _, ending = place.rpartition(".")
        names = (f"{stem}-{number}.{ending}" for number in itertools.count(2))
        places.write(other := next(itertools.filterfalse(places.exists, names)), content)
        log.warning("%s cannot be replaced, perhaps because it is open. This run's is %s.", place, other)


def _as_text(cell: str | None) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell and cell[0] in "=+-@\t\r" else cell or ""
