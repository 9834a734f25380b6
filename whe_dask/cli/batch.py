"""The command for a dataset."""

from typing import TYPE_CHECKING, Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import Command, given, option, usual
from whe_dask.cli.output import reporting, say, show

if TYPE_CHECKING:
    from whe_dask.pipeline.report import Report

BATCH_HAD_FAILURES = 3

_DATASET = "The dataset"
_WRITTEN = ("done", "copied", "linked")


@click.command(
    cls=Command,
    examples=["dataset mapped --preset ct-colour --preview", "dataset mapped --preset ct --others copy --dry-run"],
)
@click.argument("source_dir")
@click.argument("target_dir")
@options.preset
@usual(_DATASET, "--include", metavar="GLOB", multiple=True, help="Only the scans that match one of these.")
@usual(_DATASET, "--exclude", metavar="GLOB", multiple=True, help="Nothing that matches one of these.")
@option(_DATASET, "--labels", metavar="GLOB", multiple=True, help="These are label maps, whatever they look like.")
@option(_DATASET, "--scans", metavar="GLOB", multiple=True, help="These are scans, whatever they look like.")
@option(_DATASET, "--prune", is_flag=True, help="Remove what earlier batches wrote for sources that are gone.")
@usual(_DATASET, "--others", metavar="WAY", help="Label maps and other files: skip, copy, link or convert. [skip]")
@option(_DATASET, "--pictures", is_flag=True, help="Take TIFF stacks and folders of slices as scans too.")
@option(_DATASET, "--convert", is_flag=True, help="Change the format without mapping.")
@usual(_DATASET, "--preview", metavar="[FILE.html]", help="Also write a page of thumbnails. [TARGET_DIR/index.html]")
@options.together(options.mode, options.method, options.dtype, options.running)
def batch(source_dir: str, target_dir: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> int:
    """Tone-map all scans of a dataset.

    TARGET_DIR gets the layout of SOURCE_DIR; either may be a URL. --dry-run prints the role and the target of every
    file. A second run redoes only what is missing, failed or changed.
    --mask takes a pattern such as 'labelsTr/{case}.nii.gz'.
    """
    from whe_dask.batch import rule
    from whe_dask.batch.migrate.labels import MISPLACED
    from whe_dask.batch.reports import batch_summary

    with reporting(quiet) as progress:
        if preview is None:
            reports = whe.process_many(source_dir, target_dir, progress=progress, **given(chosen))
        else:
            from whe_dask.viewing.index import process_with_index

            reports = process_with_index(source_dir, target_dir, preview, progress=progress, **given(chosen))
    summary = batch_summary(reports)
    if not chosen["dry_run"]:
        for report in reports:
            is_told_below = report.status in ("edited", *_WRITTEN) and report.cause
            if report.status == "failed" or (
                not (quiet or is_told_below) and (report.cause or report.role == "not CT")
            ):
                _say_outcome(report)
    lines = list(map(_planned, reports)) if chosen["dry_run"] else []
    doubtful = [report for report in reports if report.role == "doubtful" and report.status == "skipped"]
    lines += [f"Doubtful, so neither mapped nor copied: {each.source}. Give --scans or --labels." for each in doubtful]
    alone = [each for each in reports if each.role == "label" and each.target and not each.scans]
    lines += [f"No certain scan, so neither paired nor resampled: {each.source}" for each in alone]
    if not chosen["dry_run"]:
        lines += [
            f"Edited, so kept: {each.target}. --overwrite replaces it." for each in reports if each.status == "edited"
        ]
        headings = {
            rule.REPLACED_EDIT: "Edited, and replaced",
            rule.REPLACED_DAMAGED: "Damaged, and made again",
            MISPLACED: "Misplaced by an earlier release, and made again",
        }
        written = (each for each in reports if each.status in _WRITTEN)
        lines += [f"{headings[each.cause]}: {each.target}." for each in written if each.cause in headings]
        removed = (each for each in reports if each.status == "removed" and each.cause == MISPLACED)
        lines += [f"Misplaced by an earlier release, and removed: {each.target}." for each in removed]
    lines.append(", ".join(f"{count} {status}" for status, count in summary["counts"].items()))
    show(summary, lines, as_json)
    return BATCH_HAD_FAILURES if "failed" in summary["counts"] else 0


def _say_outcome(report: "Report") -> None:
    name = report.target if report.status in ("stale", "removed") else report.source
    text = report.cause or f"Not CT, so not mapped. {report.reason}"
    say(f"{report.status.capitalize()}: {'' if str(name) in text else f'{name}: '}{text}")


def _planned(report: "Report") -> str:
    name = report.source + (f", series {report.series}" if report.series else "")
    role = f"  [{report.role}: {report.reason}]" if report.role else ""
    if report.status == "planned":
        return f"{name} -> {report.target}{role} {report.cause or ''}".rstrip()
    cause = f": {report.cause}" if report.cause not in (None, report.reason) else ""
    return f"{name if report.role else report.target}: {report.status}{cause}{role}"
