"""The commands that show, score and tune results."""

from collections.abc import Iterator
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
@options.together(_source_and_result, _common)
def preview(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Draw a result beside its source."""
    with reporting(quiet):
        path = whe.preview(**chosen)
    show({"preview": path}, [path], as_json)


@click.command(
    cls=Command, examples=["scan.nii.gz out.nii.gz", "scan.nii.gz out.nii.gz --mask body --map fidelity.png"]
)
@usual(TARGET, "--map", "-o", "structural_map", metavar="FILE.png", help="Draw one slice's structural map.")
@usual(TARGET, "--slice", "map_slice", type=int, metavar="N", help="The slice for --map, from 0. [the middle one]")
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
    examples=["scan.nii.gz --preset ct-colour -o steps.png", "scan.nii.gz --preset ct --lesions outlines.nii.gz"],
)
@options.together(click.argument("source"), options.preset)
@usual(_TRIAL, "--lesions", metavar="MASK", help="Also measure the real lesions that this file outlines.")
@usual(_TRIAL, "--output", "-o", metavar="FILE.png", help="Draw the heat map of every step, and the lesions.")
@usual(_TRIAL, "--slices", type=int, metavar="N", help="How many slices to measure on. [8]")
@options.together(options.mode, options.method, _common)
def contrast(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Measure how visible lesions are.

    Discs of every value, and simulated lesions, are added to each tissue of the CT scan SOURCE. How well they show is
    printed as a share of what the best window shows, with the worst first: 1 equals the window. Contrast counts
    brightness alone, clarity is contrast over noise, and colour counts the tint too.
    """
    with reporting(quiet) as progress:
        found = whe.contrast(progress=progress, **given(chosen))
    show(found, [*_contrast_lines(found), *filter(None, [found["picture"]])], as_json)


def _step_lines(steps: dict[str, Any], is_tinted: bool) -> Iterator[str]:
    from whe_dask.quality.perception import COLOUR_BLIND

    def told(cell: dict[str, Any]) -> str:
        return f"a disc of {cell['value']} HU in {cell['tissue']} keeps {cell['share']:.2f} of its best window's step."

    if not steps["worst_cell"]:
        yield "Every step: no tissue has room for three discs. Try more --slices."
        return
    yield f"Worst cell of every step: {told(steps['worst_cell'])}"
    yield f"19 in 20 steps keep at least {steps['fifth_percentile']:.2f}."
    yield from (f"With {vision}, {told(steps[vision])}" for vision in COLOUR_BLIND if is_tinted)


def _contrast_lines(found: dict[str, Any]) -> Iterator[str]:
    from whe_dask.quality.faint import DIAMETERS, USUAL_DIAMETER
    from whe_dask.quality.visibility import FIGURES

    def cells(*figures: float | None) -> str:
        return "".join(f"{'-' if each is None else f'{each:.2f}':>9}" for each in figures)

    yield from _step_lines(found["every_step"], bool(found["settings"]["tint"]))
    if worst := found["worst_case"]:
        share = worst["colour" if found["settings"]["tint"] else "contrast"]
        yield f"Worst lesion: {worst['kind']} ({worst['place']}) keeps {share:.2f} of its window's contrast."
    for title, rows in (("Outlined lesions", found["lesions"]), ("Simulated lesions", found["kinds"])):
        if rows:
            yield from ("", f"{title:<20}{'tissue':<10}{'place':<11}" + "".join(f"{name:>9}" for name in FIGURES))
        for row in rows:
            remark = f"  {row['window'].lower()} window" if "window" in row else ""
            remark += "  (too faint in the window to compare)" if row["contrast"] is None else ""
            yield f"{row['kind']:<20}{row['tissue']:<10}{row['place']:<11}{cells(*map(row.get, FIGURES))}{remark}"
    yield from ("", f"Anatomy: {', '.join(f'{name} {slope:.2f}' for name, slope in found['anatomy'].items()) or '-'}")
    if found["false_rim"] is not None:
        yield f"False rim inside the skull: {found['false_rim']:.1f} grey levels"
    headings = (*(f"{size} mm" for size in DIAMETERS), "noise", "sites")
    yield from ("", "Faint lesions", f"{'tissue':<8}" + "".join(f"{each:>9}" for each in headings))
    for name, row in found["tissues"].items():
        sites = row["sites"].get(USUAL_DIAMETER, 0)
        yield f"{name:<8}{cells(*map(row['contrast'].get, DIAMETERS), row['noise'])}{sites:>9}"


@click.command(
    cls=Command,
    examples=["scan.nii.gz -o sweep.png --preset ct", "mr.nii.gz -o sweep.png --exponents 0.7,1 --clip-limits 4,8"],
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
    help="Or these, as with the preset ct. [0.5 to 1.5]",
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
