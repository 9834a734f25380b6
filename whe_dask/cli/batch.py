"""The command for a dataset."""

from typing import Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import Command, given, option, usual
from whe_dask.cli.output import reporting, say, show

BATCH_HAD_FAILURES = 3

_DATASET = "The dataset"


@click.command(
    cls=Command,
    examples=["dataset mapped --preset ct2-colour --preview", "dataset mapped --preset ct2 --others copy --dry-run"],
)
@click.argument("source_dir")
@click.argument("target_dir")
@options.preset
@usual(_DATASET, "--include", metavar="GLOB", multiple=True, help="Only the cases whose scans match one of these.")
@usual(_DATASET, "--exclude", metavar="GLOB", multiple=True, help="Nothing that matches one of these.")
@usual(_DATASET, "--cases", metavar="FILE", help="Only the cases in this list or CSV table.")
@option(_DATASET, "--shard", metavar="K/N", help="Only the K-th of N parts of the cases, for a job array.")
@option(_DATASET, "--labels", metavar="GLOB", multiple=True, help="These are label maps, whatever they look like.")
@option(_DATASET, "--scans", metavar="GLOB", multiple=True, help="These are scans, whatever they look like.")
@option(_DATASET, "--prune", is_flag=True, help="Remove what earlier batches wrote for sources that are gone.")
@usual(_DATASET, "--others", metavar="WAY", help="Label maps and other files: skip, copy, link or convert. [skip]")
@option(_DATASET, "--pictures", is_flag=True, help="Take TIFF stacks and folders of slices as scans too.")
@option(_DATASET, "--convert", is_flag=True, help="Change the format without mapping.")
@usual(_DATASET, "--check", is_flag=True, help="Look for bad scans and labels, and report the findings.")
@usual(
    _DATASET, "--preview", metavar="[FILE.html]", help="Check, and write a page of all cases. [TARGET_DIR/index.html]"
)
@options.together(options.mode, options.method, options.dtype, options.running)
def batch(source_dir: str, target_dir: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> int:
    """Tone-map all scans of a dataset.

    TARGET_DIR gets the layout of SOURCE_DIR; either may be a URL. --dry-run prints the role and the target of every
    file. A second run redoes only what is missing, failed or changed.
    --mask takes a pattern such as 'labelsTr/{case}.nii.gz'.
    """
    from whe_dask.batch.reports import batch_summary
    from whe_dask.cli import batch_messages as messages

    with reporting(quiet) as progress:
        if preview is None:
            reports = whe.process_many(source_dir, target_dir, progress=progress, **given(chosen))
        else:
            from whe_dask.viewing.index import process_with_index

            reports = process_with_index(source_dir, target_dir, preview, progress=progress, **given(chosen))
    summary = batch_summary(reports)
    if chosen["dry_run"]:
        lines = [*map(messages.planned, reports), *messages.doubts(reports)]
    else:
        for line in (
            *(() if quiet else messages.remarks(reports, source_dir, target_dir)),
            *messages.failures(reports),
        ):
            say(line)
        lines = [*messages.doubts(reports), *messages.replacements(reports)]
        if chosen["check"] or preview is not None:
            lines.append(messages.findings(reports))
    counts = ", ".join(f"{count} {status}" for status, count in summary["counts"].items())
    show(summary, [*lines, counts or "This shard has no case."], as_json)
    return BATCH_HAD_FAILURES if "failed" in summary["counts"] else 0
