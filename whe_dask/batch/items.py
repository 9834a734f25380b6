"""What a batch's plan says of one scan, label map or other file."""

import dataclasses
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import PurePosixPath

from whe_dask.batch.discover.tree import Entry, Role
from whe_dask.formats.description import Output
from whe_dask.formats.opening import Choice
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report

# The roles of what may be carried over.
CARRIED = (Role.LABEL, Role.NOT_CT, Role.OTHER)


class Inclusion(Enum):
    """What the run's selection says of a file."""

    WANTED = auto()
    # It belongs to no case, and so is carried over with any selection.
    ALONG = auto()
    # Another selection may take it.
    LEFT_OUT = auto()
    EXCLUDED = auto()


@dataclass(frozen=True)
class LabelFile:
    """A label map that is checked with its scan: its `name` in the dataset, and how to open it."""

    name: str
    source: str
    paths: tuple[str, ...]
    choice: Choice


@dataclass(frozen=True)
class BatchJob(Job):
    """A batch resumes scan by scan, and may replace the links that it made.

    If a scan `has_labels` that are carried over unchanged, its grid must stay as it is. If it `is_checked`, its
    statistics are gathered, with those of its `label_files`.
    """

    is_resumable: bool = False
    replaces_links: bool = True
    has_labels: bool = False
    is_checked: bool = False
    label_files: tuple[LabelFile, ...] = ()


@dataclass(frozen=True)
class Item:
    """An entry with its role, and what is done with it: a `job`, or its files are `carried` to their targets.

    If neither, `status` is "skipped" or "failed", and `cause` says why. It `is_selected` if this run speaks for its
    earlier results, and it `names_patient` if it is held back for that. It `is_unmapped` if it fails so as not to
    lie among the results as it is. A label map belongs to the `scans`, and any file to the `cases`, by their paths.
    A list that is carried over may get a new `content`. `notes` say what no longer fits.
    `output` is the format of its result, or would be if it were selected.
    """

    entry: Entry
    role: Role
    reason: str
    job: BatchJob | None = None
    carried: tuple[tuple[str, str], ...] = ()
    status: str = "skipped"
    cause: str = ""
    is_selected: bool = False
    names_patient: bool = False
    is_unmapped: bool = False
    scans: tuple[Entry, ...] = ()
    content: bytes | None = None
    notes: tuple[str, ...] = ()
    output: Output | None = None
    cases: tuple[PurePosixPath, ...] = ()
    inclusion: Inclusion = Inclusion.WANTED

    @property
    def destinations(self) -> list[str]:
        return [self.job.target, *self.job.sidecars] if self.job else [target for _, target in self.carried]

    @property
    def is_needed(self) -> bool:
        return self.inclusion in (Inclusion.WANTED, Inclusion.ALONG)

    def failed(self, cause: str) -> "Item":
        return replace(self, job=None, carried=(), status="failed", cause=cause)

    def unmapped(self, cause: str) -> "Item":
        return replace(self.failed(cause), is_unmapped=True, is_selected=True)

    def describing(self, report: Report | None = None) -> Report:
        """`report` with what the plan knows; by default that of an item with nothing to do."""
        entry, is_whole = self.entry, not self.carried
        report = report or Report(entry.source, None, self.status, self.cause or self.reason)
        files = entry.paths if is_whole and entry.paths != (entry.source,) else ()
        own = {"role": self.role.value, "reason": self.reason, "files": files, "series": entry.series}
        scans = tuple(scan.source for scan in self.scans)
        return dataclasses.replace(report, notes=(*report.notes, *self.notes), scans=scans, **own)  # type: ignore[arg-type]
