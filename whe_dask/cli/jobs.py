"""The commands that read and write scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import Command, given, option, usual
from whe_dask.cli.output import by, fields, reporting, say, show

if TYPE_CHECKING:
    from whe_dask.pipeline.report import Report

BATCH_HAD_FAILURES = 3

_DATASET = "The dataset"
_WRITTEN = ("done", "copied", "linked")

_source_and_target = options.together(click.argument("source"), click.argument("target"))
_mapping = options.together(options.preset, options.mode, options.method, options.dtype)


@click.command(
    "map",
    cls=Command,
    examples=[
        "scan.nii.gz out.nii.gz --preset ct-colour --preview",
        "export.zip derived --preset ct --format dicom-capture",
    ],
)
@options.together(_source_and_target, _mapping, options.series, options.preview, options.running)
def map_(source: str, target: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Tone-map a scan.

    SOURCE is a file, a folder or a URL. TARGET's name picks the format; for a folder of DICOM files or of pictures,
    give --format. If the run is interrupted, the same command continues it.
    """
    with reporting(quiet) as progress:
        if preview is None:
            report, previews = whe.process(source, target, progress=progress, **given(chosen)), list[str]()
        else:
            from whe_dask.viewing.preview import process_with_previews

            report, previews = process_with_previews(source, target, preview, progress=progress, **given(chosen))
    _show_report(report, previews, as_json)


@click.command(cls=Command, examples=["dicom-folder scan.nii.gz", "scan.nii.gz scan.zarr"])
@options.together(_source_and_target, options.series, options.config, options.running)
def convert(source: str, target: str, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Write a scan in another format.

    The values stay as they are.
    """
    with reporting(quiet) as progress:
        report = whe.convert(source, target, progress=progress, **given(chosen))
    _show_report(report, [], as_json)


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


@click.command(cls=Command, examples=["export.zip", "scan.nii.gz --json"])
@options.together(
    click.argument("source"), options.series, options.geometry, options.anonymous, options.config, options.messages
)
def info(source: str, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Show what a scan holds.

    That is its series, shape, spacing, orientation and what its values mean; for a result, also how it was made.
    """
    from whe_dask.pipeline.describing import describe

    with reporting(quiet):
        facts = describe(source, **given(chosen))
    rows = {"Source": facts["source"], "Format": facts["format"]}
    for each in facts.get("series", ()):
        remark = each["problem"] or ("" if each["volume"] else "(no volume)")
        details = ", ".join(f"{name} {value}" for name, value in each["details"].items())
        parts = (f'{each["modality"]} "{each["description"]}"', by(each["shape"]), details, remark)
        rows[f"Series {each['series']}"] = "  ".join(filter(None, parts)).strip()
    rows["Other files"] = "; ".join(facts.get("others", ()))
    if "shape" in facts:
        record = facts["record"] or {}
        settings = [f"{name}={value}" for name, value in record.get("settings", {}).items() if value is not None]
        rows |= {
            "Shape": f"{by(facts['shape'])}, {facts['dtype']}",
            "Values": facts["values"],
            "Spacing": f"{by(facts['spacing'])} mm (slice, row, column)",
            "Orientation": _in_words(facts["orientation"]) if facts["orientation"] else "not stated",
            "Tilt": facts["tilt"] and f"{facts['tilt']:g}°, so the grid is sheared. --untilt makes it rectangular.",
            "Notes": " ".join(facts["notes"]),
            "Made by": record and f"whe-dask {record['version']} {record['job']}, format {record['format_version']}",
            "Settings": ", ".join(settings),
            "Mask": record.get("mask"),
        }
    else:
        rows["Notes"] = "Choose a series with --series."
    show(facts, fields(rows), as_json)


@click.command(cls=Command, examples=["--preset ct-colour", "my-folder --strength 1.2"])
@click.argument("folder", metavar="[DIR]", default="whe-demo")
@options.together(_mapping, options.preview, options.resources, options.overwrite, options.messages)
def demo(folder: str, preview: str | None, overwrite: bool, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Try it on a made-up scan.

    Writes a phantom of chest and head into DIR (whe-demo), maps it with the preset ct, and writes previews.
    """
    from whe_dask.viewing.demo import run_demo

    with reporting(quiet) as progress:
        report, previews = run_demo(Path(folder), preview or "", overwrite, progress=progress, **given(chosen))
    _show_report(report, previews, as_json)


@click.command("warm-up", cls=Command, examples=["--quiet", "--preset ct-colour"])
@usual(options.PICTURE, "--preset", metavar="NAME", help="Only what this preset needs. [all]")
@options.quiet
def warm_up(preset: str | None, quiet: bool) -> None:
    """Compile the inner loops now.

    Otherwise the first run that needs them does. Use it while you build a container or a cluster's environment. The
    loops are kept beside the package, or in NUMBA_CACHE_DIR, and serve processors of this machine's model.
    """
    from whe_dask.pipeline import warming

    with reporting(quiet) as progress:
        warming.warm_up(preset, progress)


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


def _in_words(orientation: str) -> str:
    towards = {"S": "head", "I": "feet", "A": "front", "P": "back", "L": "patient's left", "R": "patient's right"}
    slices, rows, columns = (towards[letter] for letter in orientation)
    return f"Slices run towards the {slices}, rows towards the {rows}, columns towards the {columns} ({orientation})"


def _show_report(report: "Report", previews: list[str], as_json: bool) -> None:
    text = [str(report.target), *previews]
    if report.status == "planned" and (plan := report.plan):
        from whe_dask.pipeline.execution.resources import in_words

        shared = f", each slice's levels in {plan.parts} tasks" if plan.parts > 1 else ""
        ends = report.value_range and "{:g} to {:g}".format(*report.value_range)
        text = fields(
            {
                "Target": report.target,
                "Shape": by(report.shape),
                "Range": report.settings and (ends or "to be found from the data"),
                "Route": plan.route,
                "Workers": plan.workers,
                "Slabs": f"{plan.slabs} of up to {plan.slab} slices{shared}",
                "Level block": plan.level_block and f"up to {plan.level_block} levels",
                "Memory": f"{in_words(plan.memory)} of {in_words(plan.memory_limit)}",
                "Disk": f"up to {in_words(plan.disk)}",
            }
        )
    show(report.as_dict() | {"previews": previews}, text, as_json)


COMMANDS = [map_, batch, convert, info, demo, warm_up]
