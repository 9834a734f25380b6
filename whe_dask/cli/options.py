"""The options that commands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Command(click.Command):
    """Lets --value-range take one word or two, and --preview a file or none, neither of which click can express."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        args = list(args)
        for at, word in reversed(list(enumerate(args))):
            following = args[at + 1 : at + 3]
            if word == "--value-range" and [type(_parsed(each)) for each in following] == [float, float]:
                args[at + 1 : at + 3] = [",".join(following)]
            elif word == "--preview" and not "".join(following[:1]).lower().endswith((".png", ".html")):
                args[at] = "--preview="
        return super().parse_args(ctx, args)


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


def _setting(flag: str, metavar: str, text: str, **options: Any) -> Decorator:
    return click.option(flag, metavar=metavar, help=text, callback=words, **options)


config = click.option("--config", metavar="FILE", help="A TOML file of settings, perhaps with a [cluster] table.")
strength = together(
    _setting("--exponent", "A[,A…]", "Higher is more local. [1; 2 in volume mode]", multiple=True),
    _setting("--factors", "F[,F…]", "One for each exponent.", multiple=True),
    _setting("--clip-limit", "C", "Higher gives more contrast and noise; inf turns clipping off. [8]"),
    _setting("--mode", "slice|volume", "Weigh within each slice, or in three dimensions. [slice]"),
    _setting("--dtype", "uint8|uint16|float32", "Of the result. [uint8]"),
)
method = together(
    click.option("--preset", metavar="NAME", help="paper, soft-tissue, lung, brain or photo."),
    config,
    _setting("--value-range", "LO HI|data|auto", "What becomes black and white. [auto: −1024 3071 for HU]"),
    _setting("--levels", "N", "Histogram bins. [1024]"),
    _setting("--downscale", "N", "Pixels per cell; 1 is exact. [32 cells across]"),
    _setting("--reach", "SHARE", "Of the kernel, as a share of the image. [1]"),
    _setting("--distance", "NAME|P", "euclidean, manhattan, maximum, or the p of a p-norm."),
    _setting("--cutoff", "MM", "Radius beyond which the weight is 0."),
    click.option("--dither-levels/--no-dither-levels", default=None, help="Assign levels by error diffusion."),
)
mask = click.option("--mask", metavar="FILE|fov|body", help="Only pixels inside it count.")
series = click.option("--series", metavar="N|UID", help="Which DICOM series; `whe info` lists them.")
axis = click.option("--axis", type=int, metavar="0|1|2", help="The stored axis that slices are stacked along.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing result.")
preview = click.option("--preview", metavar="[FILE]", help="Also write a preview: FILE.png or FILE.html.")
messages = together(
    click.option("--quiet", "-q", is_flag=True, help="No progress and no messages, except errors."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)
resources = together(
    click.option("--memory", metavar="SIZE", help="Peak memory of the whole run, such as 1GB. [half the machine's]"),
    click.option("--workers", type=int, metavar="N", help="Tasks at a time. [all cores]"),
    click.option(
        "--scheduler", metavar="WHERE", help="local, tcp://HOST:PORT, a scheduler file, or a cluster's .toml."
    ),
)
running = together(
    click.option("--format", metavar="KIND", help="zarr, nii, nii.gz, png, tif or dicom."),
    axis,
    click.option("--uneven", metavar="resample|fail", help="What becomes of uneven slice gaps. [resample]"),
    resources,
    overwrite,
    click.option("--dry-run", is_flag=True, help="Print the plan and write nothing."),
    messages,
)
