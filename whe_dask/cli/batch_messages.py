"""What `whe batch` says of its reports. Whatever needs no action is summed up, so that it buries nothing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from whe_dask.batch import rule
from whe_dask.batch.manifest import name_in
from whe_dask.batch.migrate.labels import MISPLACED
from whe_dask.batch.reports import count_findings
from whe_dask.batch.selection import LEFT_OUT
from whe_dask.pipeline.report import Report
from whe_dask.storage import places

_WRITTEN = ("done", "copied", "linked")
_REPLACED = {
    rule.REPLACED_EDIT: "Edited, and replaced",
    rule.REPLACED_DAMAGED: "Damaged, and made again",
    MISPLACED: "Misplaced by an earlier release, and made again",
}
_IS_LABEL = "Label maps are not mapped. --others carries them over."
# In a line that sums up. With more files for one cause, only the first few are named.
_MOST_CAUSES, _MOST_NAMES, _FEW_NAMES = 8, 8, 2


def planned(report: Report) -> str:
    """A line of a dry run."""
    name = report.source + (f", series {report.series}" if report.series else "")
    role = f"  [{report.role}: {report.reason}]" if report.role else ""
    if report.status == "planned":
        return f"{name} -> {report.target}{role} {report.cause or ''}".rstrip()
    cause = f": {report.cause}" if report.cause not in (None, report.reason) else ""
    return f"{name if report.role else report.target}: {report.status}{cause}{role}"


def failures(reports: list[Report]) -> list[str]:
    return [_line("Failed", each.source, each.cause) for each in reports if each.status == "failed"]


def remarks(reports: list[Report], source_dir: str, target_dir: str) -> Iterator[str]:
    """A line for all that was skipped, for what is no CT, and for what is stale; and one for each removal."""
    skipped = [each for each in reports if each.status == "skipped"]
    yield from _summed_up("Skipped", ((each.source, _why_skipped(each)) for each in skipped), source_dir)
    not_ct = (each for each in reports if each.role == "not CT" and not each.cause)
    yield from _summed_up("Not CT, so not mapped", ((each.source, each.reason) for each in not_ct), source_dir)
    stale = (each for each in reports if each.status == "stale")
    yield from _summed_up("Stale", ((str(each.target), each.cause) for each in stale), target_dir)
    yield from (_line("Removed", str(each.target), each.cause) for each in reports if each.status == "removed")


def doubts(reports: list[Report]) -> list[str]:
    doubtful = [each for each in reports if each.role == "doubtful" and each.status == "skipped"]
    alone = [each for each in reports if each.role == "label" and each.target and not each.scans]
    return [
        *(f"Doubtful, so neither mapped nor copied: {each.source}. Give --scans or --labels." for each in doubtful),
        *(f"No certain scan, so neither paired nor resampled: {each.source}" for each in alone),
    ]


def replacements(reports: list[Report]) -> Iterator[str]:
    """A line for each target that had been edited, damaged or misplaced."""
    for report in reports:
        if report.status == "edited":
            yield f"Edited, so kept: {report.target}. --overwrite replaces it."
        elif report.status in _WRITTEN and report.cause in _REPLACED:
            yield f"{_REPLACED[report.cause]}: {report.target}."
        elif report.status == "removed" and report.cause == MISPLACED:
            yield f"Misplaced by an earlier release, and removed: {report.target}."


def findings(reports: list[Report]) -> str:
    """The line that counts them by kind."""
    flagged, counts = sum(bool(each.findings) for each in reports), count_findings(reports)
    checked = sum(bool(each.statistics or each.findings) for each in reports)
    kinds = ", ".join(f"{count} {name}" for name, count in counts.items())
    return f"Findings in {flagged} of {checked} scans" + (f": {kinds}. See whe-report.csv." if counts else ".")


def _line(heading: str, path: str, cause: str | None) -> str:
    return f"{heading}: {cause}" if path in str(cause) else f"{heading}: {path}: {cause}"


def _why_skipped(report: Report) -> str | None:
    return _IS_LABEL if report.role == "label" and report.cause == report.reason else report.cause


def _summed_up(heading: str, files: Iterable[tuple[str, str | None]], folder: str) -> Iterator[str]:
    """One line for these paths and their causes, if there are any. The rarest cause comes first."""
    by_cause, folder = defaultdict(list), places.absolute(folder)
    for path, cause in files:
        by_cause[cause].append(name_in(folder, path) if places.lies_in(folder, path) and path != folder else path)
    groups = sorted(by_cause.items(), key=lambda each: len(each[1]))
    parts = [f"{_some(names, cause)}: {cause}" for cause, names in groups[:_MOST_CAUSES]]
    if len(groups) > _MOST_CAUSES:
        parts.append("whe-report.csv has the rest.")
    if parts:
        yield f"{heading} ({sum(map(len, by_cause.values()))}): {' | '.join(parts)}"


def _some(names: list[str], cause: str | None) -> str:
    if cause in LEFT_OUT and len(names) > _FEW_NAMES:
        return f"{len(names)} files"
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[:_FEW_NAMES])} and {len(names) - _FEW_NAMES} more"
    return ", ".join(dict.fromkeys(names))  # The series of one folder have one name.
