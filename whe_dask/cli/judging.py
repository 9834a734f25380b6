"""The commands that show, score and tune results."""

from typing import Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import TARGET, Command, given, usual
from whe_dask.cli.output import reporting, say, show

_TRIAL = "The trial"

_source_and_result = options.together(click.argument("source"), click.argument("result"))
_common = options.together(options.series, options.geometry, options.overwrite, options.messages)


@click.command(cls=Command, examples=["scan.nii.gz out.nii.gz -o sheet.png", "scan.nii.gz out.nii.gz -o page.html"])
@usual(TARGET, "--output", "-o", metavar="FILE", required=True, help="A .png sheet of cuts, or an .html page.")
@options.together(_source_and_result, options.page_size, _common)
def preview(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Draw a result beside its source."""
    with reporting(quiet):
        path = whe.preview(**chosen)
    show({"preview": path}, [path], as_json)


@click.command(
    cls=Command, examples=["scan.nii.gz out.nii.gz", "scan.nii.gz out.nii.gz --mask body --map fidelity.png"]
)
@usual(TARGET, "--map", "-o", "structural_map", metavar="FILE.png", help="Draw one slice's structural map.")
@usual(
    TARGET, "--slice", "map_slice", type=int, metavar="N", help="For --map, from 0 in the file's order. [the middle]"
)
@options.together(_source_and_result, options.mask, _common)
def score(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Score any tool's result.

    Prints structural fidelity (S), entropy and gradient magnitude for each slice, and their means.
    """
    from whe_dask.quality import score as scoring

    with reporting(quiet) as progress:
        scores = scoring.score(progress=progress, **chosen)
    for note in scores["notes"]:
        say(note)
    if not quiet:
        say("Slices count from 0, in the file's order.")
    framed = scores["slices"][-1]["frame"] > 0
    rows = [(f"{row['frame']}:{row['slice']}" if framed else row["slice"], row) for row in scores["slices"]]
    lines = [f"{'slice':>8}{'S':>10}{'entropy':>10}{'gradient':>10}"]
    for name, row in (*rows, ("overall", scores["overall"])):
        cells = ("-" if row[figure] is None else f"{row[figure]:.4f}" for figure in scoring.FIGURES)
        lines.append(f"{name:>8}" + "".join(f"{cell:>10}" for cell in cells))
    show(scores, lines, as_json)


def _listed(context: Any, parameter: Any, text: tuple[str, ...]) -> list[Any] | None:
    values = options.words(context, parameter, text)
    return values if values is None or isinstance(values, list) else [values]


@click.command(
    cls=Command,
    examples=["scan.nii.gz --preset ct2-colour -o steps.png", "scan.nii.gz --preset ct2 --lesions outlines.nii.gz"],
)
@options.together(click.argument("source"), options.preset)
@usual(_TRIAL, "--lesions", metavar="MASK", help="Also measure the real lesions that this file outlines.")
@usual(_TRIAL, "--output", "-o", metavar="FILE.png", help="Draw the heat map of every step, and the lesions.")
@usual(_TRIAL, "--slices", type=int, metavar="N", help="How many slices to measure on. [8]")
@usual(_TRIAL, "--details", is_flag=True, help="Also print the figures of each simulated lesion and tissue.")
@options.together(options.mode, options.method, _common)
def contrast(quiet: bool, as_json: bool, details: bool, **chosen: Any) -> None:
    """Measure how visible lesions are.

    Discs of every value, and simulated lesions, are added to each tissue of the CT scan SOURCE. How well they show is
    printed as a share of what the best window shows, with the worst first: 1 equals the window.
    """
    from whe_dask.cli import contrast_text

    with reporting(quiet) as progress:
        found = whe.contrast(progress=progress, **given(chosen))
    show(found, [*contrast_text.lines(found, details), *filter(None, [found["picture"]])], as_json)


@click.command(
    cls=Command,
    examples=["scan.nii.gz -o sweep.png --preset ct2", "mr.nii.gz -o sweep.png --exponents 0.7,1 --clip-limits 4,8"],
)
@usual(
    _TRIAL, "--output", "-o", metavar="FILE.png", required=True, help="The montage. The best setting goes to FILE.toml."
)
@usual(_TRIAL, "--by", metavar="contrast|fidelity", help="What to rank by. [contrast for CT, else fidelity]")
@usual(_TRIAL, "--exponents", metavar="A,A...", multiple=True, callback=_listed, help="The rows. [0.7,1,1.5,2]")
@usual(_TRIAL, "--clip-limits", metavar="C,C...", multiple=True, callback=_listed, help="The columns. [1,5,8,10,20]")
@usual(
    _TRIAL,
    "--strengths",
    metavar="S,S...",
    multiple=True,
    callback=_listed,
    help="Or these, as with the preset ct2. [0.5 to 1.5]",
)
@usual(_TRIAL, "--slices", type=int, metavar="N", help="How many slices to measure on. [3]")
@options.together(click.argument("source"), options.preset, options.method, _common)
def sweep(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Try a grid of settings, and pick one.

    For CT, the best is the one whose worst tissue has the highest lesion contrast, without too much noise.
    """
    with reporting(quiet) as progress:
        found = whe.sweep(progress=progress, **given(chosen))
    varied = "strength {strength:g}" if "strengths" in found else "clip limit {clip_limit}"
    merit = "worst contrast {contrast:.2f}, noise {noise:.2f}, " * (found["by"] == "contrast")
    best = f"Best: exponent {{exponent:g}}, {varied}, {merit}S = {{structural_fidelity:.3f}}".format(**found["best"])
    show(found, [best, found["picture"], found["config"]], as_json)


COMMANDS = [preview, score, contrast, sweep]
