"""The commands that show, score and tune results."""

from typing import Any

import click

from whe_dask.cli import options
from whe_dask.cli.options import Command, given
from whe_dask.cli.output import reporting, say, show

_source_and_result = options.together(click.argument("source"), click.argument("result"))
_common = options.together(options.series, options.axis, options.overwrite, options.messages)


@click.command(cls=Command)
@click.option("--output", "-o", metavar="FILE", required=True, help="A .png sheet of cuts, or an .html viewer.")
@options.together(_source_and_result, _common)
def preview(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Show a result beside its source."""
    from whe_dask.quality.preview import preview as write

    with reporting(quiet):
        path = write(**chosen)
    show({"preview": path}, path, as_json)


@click.command(cls=Command)
@click.option("--map", "-o", "structural_map", metavar="FILE.png", help="Draw one slice's structural map.")
@click.option("--slice", "map_slice", type=int, metavar="N", help="The slice for --map, from 0. [the middle one]")
@options.together(_source_and_result, options.mask, _common)
def score(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Structural fidelity, entropy and gradient magnitude of any tool's result."""
    from whe_dask.quality import score as scoring

    with reporting(quiet) as progress:
        scores = scoring.score(progress=progress, **chosen)
    for note in scores["notes"]:
        say(note)
    framed = scores["slices"][-1]["frame"] > 0
    rows = [(f"{row['frame']}:{row['slice']}" if framed else row["slice"], row) for row in scores["slices"]]
    lines = [f"{'slice':>8}{'S':>10}{'entropy':>10}{'gradient':>10}"]
    for name, row in (*rows, ("overall", scores["overall"])):
        cells = ("–" if row[figure] is None else f"{row[figure]:.4f}" for figure in scoring.FIGURES)
        lines.append(f"{name:>8}" + "".join(f"{cell:>10}" for cell in cells))
    show(scores, "\n".join(lines), as_json)


def _listed(context: Any, parameter: Any, text: tuple[str, ...]) -> list[Any] | None:
    values = options.words(context, parameter, text)
    return values if values is None or isinstance(values, list) else [values]


@click.command(cls=Command)
@click.option("--output", "-o", metavar="FILE.png", required=True, help="The best setting goes to FILE.toml.")
@click.option("--exponents", metavar="A,A…", multiple=True, callback=_listed, help="[0.7,1,1.5,2]")
@click.option("--clip-limits", metavar="C,C…", multiple=True, callback=_listed, help="[1,5,8,10,20]")
@click.option("--slices", type=int, metavar="N", help="How many to sample. [3]")
@options.together(click.argument("source"), options.method, options.mask, _common)
def sweep(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Try a grid of exponents and clip limits."""
    from whe_dask.quality.sweep import sweep as run

    with reporting(quiet) as progress:
        found = run(progress=progress, **given(chosen))
    best = "Best: exponent {exponent:g}, clip limit {clip_limit}, S = {structural_fidelity:.3f}".format(**found["best"])
    show(found, f"{best}\n{found['picture']}\n{found['config']}", as_json)
