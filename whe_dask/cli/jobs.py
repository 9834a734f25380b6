"""The commands that read and write scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import Command, given
from whe_dask.cli.output import by, fields, reporting, say, show

if TYPE_CHECKING:
    from whe_dask.pipeline.report import Report

BATCH_HAD_FAILURES = 3

_source_and_target = options.together(click.argument("source"), click.argument("target"))
_mapping = options.together(options.strength, options.method, options.mask, options.preview)


@click.command("map", cls=Command)
@options.together(_source_and_target, _mapping, options.series, options.running)
def map_(source: str, target: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Tone-map a scan.

    SOURCE is DICOM (folder, DICOMDIR, .zip or file), NIfTI, Zarr or a picture. TARGET's name picks the format:
    .zarr, .nii, .nii.gz, .png or .tif. With --format dicom it is a folder.
    """
    with reporting(quiet) as progress:
        if preview is None:
            report, previews = whe.process(source, target, progress=progress, **given(chosen)), list[str]()
        else:
            from whe_dask.quality.preview import process_with_previews

            report, previews = process_with_previews(source, target, preview, progress=progress, **given(chosen))
    _show_report(report, previews, as_json)


@click.command(cls=Command)
@options.together(_source_and_target, options.series, options.config, options.running)
def convert(source: str, target: str, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Write a scan in another format, values untouched."""
    with reporting(quiet) as progress:
        report = whe.convert(source, target, progress=progress, **given(chosen))
    _show_report(report, [], as_json)


@click.command(cls=Command)
@click.argument("source_dir")
@click.argument("target_dir")
@click.option("--include", metavar="GLOB", multiple=True, help="Only what matches one of these.")
@click.option("--exclude", metavar="GLOB", multiple=True, help="Nothing that matches one of these.")
@click.option("--convert", is_flag=True, help="Convert without mapping.")
@options.together(_mapping, options.running)
def batch(source_dir: str, target_dir: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> int:
    """Tone-map a dataset, mirroring its layout.

    A second run redoes only what is missing, failed or changed. --mask takes a pattern such as
    'labelsTr/{case}.nii.gz', and --preview writes an index page.
    """
    from whe_dask.pipeline.report import batch_summary

    with reporting(quiet) as progress:
        if preview is None:
            reports = whe.process_many(source_dir, target_dir, progress=progress, **given(chosen))
        else:
            from whe_dask.quality.index import process_with_index

            reports = process_with_index(source_dir, target_dir, preview, progress=progress, **given(chosen))
    summary = batch_summary(reports)
    for report in reports:
        if report.status == "failed" or (report.status == "skipped" and not quiet):
            named = report.source in (report.cause or "")
            say(f"{report.status.capitalize()}: {'' if named else report.source + ': '}{report.cause}")
    lines = [f"{report.source} → {report.target}" for report in reports if report.status == "planned"]
    lines.append(", ".join(f"{count} {status}" for status, count in summary["counts"].items()))
    show(summary, "\n".join(lines), as_json)
    return BATCH_HAD_FAILURES if "failed" in summary["counts"] else 0


@click.command(cls=Command)
@options.together(click.argument("source"), options.series, options.axis, options.messages)
def info(source: str, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Show series, shape, spacing and orientation; for a result, how it was made."""
    from whe_dask.formats.opening import describe

    with reporting(quiet):
        facts = describe(source, **chosen)
    rows = {"Source": facts["source"], "Format": facts["format"]}
    for each in facts.get("series", ()):
        remark = each["problem"] or ("" if each["volume"] else "(no volume)")
        rows[f"Series {each['series']}"] = f'"{each["description"]}"  {by(each["shape"])}  {remark}'.rstrip()
    if "shape" in facts:
        record = facts["record"] or {}
        settings = [f"{name}={value}" for name, value in record.get("settings", {}).items() if value is not None]
        rows |= {
            "Shape": f"{by(facts['shape'])}, {facts['dtype']}",
            "Spacing": f"{by(facts['spacing'])} mm (slice, row, column)",
            "Orientation": facts["orientation"] or "not stated",
            "Notes": " ".join(facts["notes"]),
            "Made by": record and f"whe-dask {record['version']} {record['job']}, format {record['format_version']}",
            "Settings": ", ".join(settings),
            "Mask": record.get("mask"),
        }
    else:
        rows["Notes"] = "Choose a series with --series."
    show(facts, fields(rows), as_json)


@click.command(cls=Command)
@click.argument("folder", metavar="[DIR]", default="whe-demo")
@options.together(_mapping, options.resources, options.overwrite, options.messages)
def demo(folder: str, preview: str | None, overwrite: bool, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Make a phantom scan in DIR (whe-demo), map it and write previews."""
    from whe_dask.quality.demo import run_demo

    with reporting(quiet) as progress:
        report, previews = run_demo(Path(folder), preview or "", overwrite, progress=progress, **given(chosen))
    _show_report(report, previews, as_json)


def _show_report(report: "Report", previews: list[str], as_json: bool) -> None:
    text = "\n".join([str(report.target), *previews])
    if report.status == "planned" and (plan := report.plan):
        from whe_dask.pipeline.resources import in_words

        shared = f", each slice's levels in {plan.parts} tasks" if plan.parts > 1 else ""
        ends = report.value_range and "{:g} to {:g}".format(*report.value_range)
        text = fields(
            {
                "Target": report.target,
                "Shape": by(report.shape),
                "Range": report.settings and (ends or "to be found from the data"),
                "Workers": plan.workers,
                "Slabs": f"{plan.slabs} of up to {plan.slab} slices{shared}",
                "Level block": plan.level_block and f"up to {plan.level_block} levels",
                "Memory": f"{in_words(plan.memory)} of {in_words(plan.memory_limit)}",
                "Disk": f"up to {in_words(plan.disk)}",
            }
        )
    show(report.as_dict() | {"previews": previews}, text, as_json)
