"""The commands that read and write scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.batch import batch
from whe_dask.cli.options import Command, given, usual
from whe_dask.cli.output import by, fields, reporting, show

if TYPE_CHECKING:
    from whe_dask.pipeline.report import Report

_source_and_target = options.together(click.argument("source"), click.argument("target"))
_mapping = options.together(options.preset, options.mode, options.method, options.dtype)


@click.command(
    "map",
    cls=Command,
    examples=[
        "scan.nii.gz out.nii.gz --preset ct2-colour --preview",
        "export.zip derived --preset ct2 --format dicom-capture",
    ],
)
@options.together(_source_and_target, _mapping, options.series, options.preview, options.running)
def map_(source: str, target: str, preview: str | None, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Tone-map a scan.

    SOURCE is a file, a folder or a URL. TARGET's name picks the format; for a folder of DICOM files or of pictures,
    give --format. If the run is interrupted, the same command continues it.
    """
    if preview is None and chosen["page_size"]:
        raise click.UsageError("--page-size is that of the preview's page. Give --preview too.")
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


@click.command(cls=Command, examples=["--preset ct2-colour", "my-folder --strength 1.2"])
@click.argument("folder", metavar="[DIR]", default="whe-demo")
@options.together(_mapping, options.preview, options.resources, options.overwrite, options.messages)
def demo(folder: str, preview: str | None, overwrite: bool, quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Try it on a made-up scan.

    Writes a phantom of chest and head into DIR (whe-demo), maps it with the preset ct2, and writes previews.
    """
    from whe_dask.viewing.demo import run_demo

    with reporting(quiet) as progress:
        report, previews = run_demo(Path(folder), preview or "", overwrite, progress=progress, **given(chosen))
    _show_report(report, previews, as_json)


@click.command("warm-up", cls=Command, examples=["--quiet", "--preset ct2-colour"])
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
