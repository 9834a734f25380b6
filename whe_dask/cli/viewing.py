"""The commands that show a scan."""

from typing import Any

import click

import whe_dask as whe
from whe_dask.cli import options
from whe_dask.cli.options import TARGET, Command, given, option, usual
from whe_dask.cli.output import reporting, show

_PLACE = "The place"


@click.command(
    cls=Command,
    examples=[
        "scan.nii.gz -o figure.pdf --labels nodule.nii.gz --plane axial,coronal,sagittal --field 80",
        "scan.nii.gz -o movie.mp4 --show lung,ct2-colour --slice 40:120",
    ],
)
@options.together(click.argument("source"), click.argument("result", required=False))
@usual(TARGET, "--output", "-o", metavar="FILE", required=True, help=".png, .pdf, .svg; or a movie: .gif, .webp, .mp4.")
@usual(
    options.PICTURE,
    "--show",
    metavar="PANEL,...",
    help="Windows by name or as LEVEL/WIDTH, presets, config files, or result. [the usual windows, ct2-colour]",
)
@usual(options.PICTURE, "--labels", metavar="FILE", help="Outline these labels, and go to the largest.")
@usual(_PLACE, "--slice", metavar="N|A:B[:STEP]", help="From 0 at the top, front or right. B is left out. [the middle]")
@usual(_PLACE, "--at", metavar="X,Y,Z", callback=options.words, help="A point in RAS+ millimetres.")
@usual(_PLACE, "--plane", metavar="NAME,...", help="Some of axial, coronal and sagittal. [that of the slices]")
@usual(_PLACE, "--field", type=float, metavar="MM", help="The width to crop to.")
@option(TARGET, "--fps", type=float, metavar="N", help="Slices a second, in a movie. [10]")
@options.together(options.preset, options.mode, options.method, options.series, options.geometry, options.anonymous)
@options.together(options.overwrite, options.messages)
def figure(quiet: bool, as_json: bool, **chosen: Any) -> None:
    """Draw a figure or a movie of any place.

    Shows SOURCE in windows, beside the tone-mapped picture or the saved RESULT. A range of slices gives a contact
    sheet, or a movie.
    """
    from whe_dask.storage.places import absolute

    with reporting(quiet) as progress:
        whe.figure(progress=progress, **given(chosen))
    show({"figure": (path := absolute(chosen["output"]))}, [path], as_json)


@click.command(
    cls=Command, examples=["dicom-folder --preset ct2-colour", "scan.nii.gz out.nii.gz --labels organs.nii.gz"]
)
@options.together(click.argument("source"), click.argument("result", required=False))
@options.together(options.preset, options.mode, options.method, options.series, options.geometry)
@options.usual(options.PICTURE, "--labels", metavar="FILE", help="Outline these labels on both sides.")
def view(source: str, result: str | None, **chosen: Any) -> None:
    """Look through a scan, tone-mapped live.

    Opens napari with SOURCE in a window beside the tone-mapped picture, or beside the saved RESULT. It needs the
    extra `view`. CT starts with the preset ct2.
    """
    from whe_dask.viewing.live.launching import launch

    with reporting(quiet=False):
        launch(source, result, **given(chosen))
