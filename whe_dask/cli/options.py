"""The options that commands share."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from whe_dask.cli.output import say
from whe_dask.config import presets
from whe_dask.formats import registry

Decorator = Callable[[Any], Any]

_RANGES = ("--value-range", "--noise-range")
_HELP_ALL = "--help-all"


class Option(click.Option):
    """An option that --help-all lists under the heading `group`. If it is `usual`, --help has it too."""

    def __init__(self, *names: Any, group: str = "Options", usual: bool = False, **more: Any) -> None:
        super().__init__(*names, **more)
        self.group, self.usual = group, usual


class Command(click.Command):
    """--help has its `examples` and the usual options, and --help-all every option, in groups.

    It lets --value-range take one word or two, and --preview a file or none.
    """

    def __init__(self, *names: Any, examples: Sequence[str], **more: Any) -> None:
        super().__init__(*names, **more)
        self.examples = examples
        click.help_option(_HELP_ALL, help="Show every option, and exit.", callback=_show_all)(self)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        args = list(args)
        for at, word in reversed(list(enumerate(args))):
            following = args[at + 1 : at + 3]
            if word in _RANGES and [type(_parsed(each.removesuffix("%"))) for each in following] == [float, float]:
                args[at + 1 : at + 3] = [",".join(following)]
            elif word == "--preview" and not "".join(following[:1]).lower().endswith((".png", ".html")):
                args[at] = "--preview="
        return super().parse_args(ctx, args)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if any(parameter.name == "format" for parameter in self.params):
            formatter.write_paragraph()
            formatter.write_text(f"Sources: {registry.source_titles()}.")
            formatter.write_text(f"Targets end in {_choices(registry.target_suffixes())}.")
            formatter.write_text(f"--format takes {_choices(each.name for each in registry.outputs())}.")

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                formatter.write(f"  whe {self.name} {example}\n")
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                if _HELP_ALL in ctx.meta:
                    groups.setdefault(getattr(parameter, "group", _MESSAGES), []).append(record)
                elif getattr(parameter, "usual", _HELP_ALL in parameter.opts):
                    groups.setdefault("The usual options", []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _show_all(context: click.Context, parameter: Any, is_given: bool) -> None:
    if is_given:
        context.meta[_HELP_ALL] = True
        click.echo(context.get_help())
        context.exit()


def _parsed(word: str) -> float | str:
    """A number, or the word as it is for `Settings` to accept or refuse."""
    try:
        return float(word.replace("−", "-"))
    except ValueError:
        return word


def words(context: Any, parameter: Any, given: str | tuple[str, ...] | None) -> Any:
    """One value, or a list of those given with commas, `..` or repeated flags."""
    if not given:
        return None
    text = given if isinstance(given, str) else ",".join(given)
    values = [_parsed(word.strip()) for word in text.replace("..", ",").split(",")]
    return values if len(values) > 1 else values[0]


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Only what the user set, so that it overrides a config file and nothing else does."""
    return {name: value for name, value in options.items() if value is not None}


def _exponents(context: Any, parameter: Any, given: tuple[str, ...]) -> Any:
    values = words(context, parameter, given)
    if len(given) == 1 and re.fullmatch(r"\d,\d+", given[0]) and not context.params.get("quiet"):
        first, second = given[0].split(",")
        say(f"{given[0]} was read as two exponents, {first} and {second}. For one, write {first}.{second}.")
    return values


def _points(context: Any, parameter: Any, given: str | None) -> Any:
    if given is None:
        return None
    return [[_parsed(word.strip()) for word in each.split(":")] for each in given.split(",") if each.strip()]


def option(group: str, *names: str, **more: Any) -> Decorator:
    return click.option(*names, cls=Option, group=group, **more)


def usual(group: str, *names: str, **more: Any) -> Decorator:
    return option(group, *names, usual=True, **more)


def _setting(group: str, flag: str, metavar: str, text: str, **more: Any) -> Decorator:
    return option(group, flag, metavar=metavar, help=text, **{"callback": words, **more})


def _choices(names: Any) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"


PICTURE, SOURCE, TARGET = "The picture", "The source", "The target"
_METHOD, _LEVELS, _MACHINE, _MESSAGES = "Fine tuning", "Settings that differ by level", "The machine", "Messages"

config = option(PICTURE, "--config", metavar="FILE", help="A TOML file of settings, [cluster] and [storage_options].")
mask = together(
    usual(PICTURE, "--mask", metavar="FILE|fov|body", help="Only pixels inside it count; the others are black."),
    option(
        PICTURE,
        "--labels-by",
        metavar="voxel|geometry",
        help="How to place a mask or labels whose header disagrees with the scan's.",
    ),
)
preset = together(
    usual(PICTURE, "--preset", metavar="NAME", help=f"For CT, ct2-colour or ct2. All: {_choices(presets())}."),
    config,
    _setting(PICTURE, "--strength", "FACTOR", "Higher gives more contrast and more noise. [1]", usual=True),
    _setting(
        PICTURE,
        "--region",
        "auto|head|body",
        "Where the preset ct2 shows a brain: where it finds one, or as you say. [auto]",
    ),
    mask,
)
mode = together(
    _setting(PICTURE, "--mode", "slice|volume", "Map each slice by itself, or weigh in three dimensions. [slice]"),
    _setting(_METHOD, "--clip-limit", "C", "The steepest tone curve; 0 is a plain window, and inf no limit. [8]"),
    _setting(
        _METHOD,
        "--exponent",
        "A[,A...]",
        "Higher is more local. [1; 2 in volume mode]",
        multiple=True,
        callback=_exponents,
    ),
    _setting(
        _METHOD, "--volume-exponent", "A", "In volume mode, in place of --exponent.", multiple=True, callback=_exponents
    ),
    _setting(_METHOD, "--factors", "F[,F...]", "One for each exponent.", multiple=True),
)
method = together(
    _setting(
        _METHOD,
        "--value-range",
        "LO HI|data|auto",
        "The values that become black and white, or percentiles such as 0.1% 99.9%. [auto: -1024 3071 for HU]",
    ),
    _setting(_METHOD, "--units", "stored|hu", "Of the range and the points. With hu, the scan must be CT. [stored]"),
    _setting(_METHOD, "--levels", "N", "Steps of the histograms. [1024]"),
    _setting(_METHOD, "--downscale", "N", "Pixels that share a histogram, across; 1 is exact. [1/32 of a slice]"),
    _setting(_METHOD, "--reach", "SHARE", "How far pixels count, as a share of the image's size. [1]"),
    _setting(_METHOD, "--cutoff", "MM", "Distance beyond which pixels do not count."),
    _setting(_METHOD, "--distance", "NAME|P", "euclidean, manhattan, maximum, or the p of a p-norm. [euclidean]"),
    option(_METHOD, "--dither/--no-dither", default=None, help="Dither integer results, or round them. [dither]"),
    option(_METHOD, "--dither-levels/--no-dither-levels", default=None, help="Assign levels by error diffusion."),
    _setting(
        _LEVELS, "--curve", "V:N,...", "The base curve's slope at some values: --curve=-100:0.2,300:1", callback=_points
    ),
    _setting(
        _LEVELS, "--slope-limit", "V:N,...", "The most grey levels for one unit, at some values.", callback=_points
    ),
    _setting(_LEVELS, "--quiet-slope-limit", "V:N,...", "The same for slices with little noise.", callback=_points),
    _setting(_LEVELS, "--noise-range", "LO HI", "The noise in HU up to which a slice is quiet, and from which not."),
    _setting(_LEVELS, "--level-weights", "V:N,...", "How much a pixel counts, at some values.", callback=_points),
    _setting(_LEVELS, "--brain-curve", "HU:GREY,...", "The tone curve that the brain votes for.", callback=_points),
    _setting(_LEVELS, "--skull-curve", "HU:GREY,...", "The tone curve that the skull votes for.", callback=_points),
    _setting(_LEVELS, "--tint", "HU:CB:CR,...", "A colour for each density; --tint= gives none.", callback=_points),
    option(
        _LEVELS, "--tint-edges/--no-tint-edges", default=None, help="Keep edges and noise from getting a false tint."
    ),
    _setting(
        _LEVELS,
        "--anchors",
        "V:GREY[:GREY],...",
        "Hold the greys of these values; --anchors= holds none.",
        callback=_points,
    ),
    _setting(SOURCE, "--hu-offset", "N|auto", "What to subtract from the stored values to get HU. [auto]"),
)
series = usual(SOURCE, "--series", metavar="N|UID", help="Which series, if there are several; `whe info` lists them.")
anonymous = option(SOURCE, "--anonymous", is_flag=True, help="Read a public bucket without credentials.")
geometry = together(
    option(SOURCE, "--axis", type=int, metavar="0|1|2", help="The stored axis that slices are stacked along."),
    _setting(SOURCE, "--spacing", "Z,Y,X", "Millimetres between slices, rows and columns, in place of the source's."),
)
dtype = _setting(TARGET, "--dtype", "uint8|uint16|float32", "The type of the result's values. [uint8]")
overwrite = usual(TARGET, "--overwrite", is_flag=True, help="Replace what exists.")
page_size = option(TARGET, "--page-size", metavar="SIZE", help="The most that the .html page may take. [25MB]")
preview = together(
    usual(TARGET, "--preview", metavar="[FILE]", help="Also write a .png sheet and an .html page, or just FILE."),
    page_size,
)
quiet = option(
    _MESSAGES, "--quiet", "-q", is_flag=True, is_eager=True, help="No progress and no messages, except errors."
)
messages = together(quiet, option(_MESSAGES, "--json", "as_json", is_flag=True, help="Print the result as JSON."))
resources = together(
    usual(_MACHINE, "--memory", metavar="SIZE", help="Peak memory of the whole run, such as 1GB. [half the machine's]"),
    option(_MACHINE, "--workers", type=int, metavar="N", help="Tasks at a time. [all cores]"),
    usual(
        _MACHINE, "--scheduler", metavar="WHERE", help="local, tcp://HOST:PORT, a scheduler file, or a cluster's .toml."
    ),
)
running = together(
    geometry,
    anonymous,
    option(SOURCE, "--uneven", metavar="resample|fail", help="What becomes of uneven gaps between slices. [resample]"),
    usual(TARGET, "--format", metavar="NAME", help="What to write, where the name does not say; see below."),
    option(TARGET, "--untilt", is_flag=True, help="Resample a tilted scan to a rectangular grid."),
    option(TARGET, "--compress/--no-compress", default=None, help="For formats that have both forms under one name."),
    overwrite,
    usual(TARGET, "--dry-run", is_flag=True, help="Print the plan and write nothing."),
    resources,
    messages,
)
