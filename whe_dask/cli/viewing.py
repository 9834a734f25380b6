"""The command that opens a window."""

from typing import Any

import click

from whe_dask.cli import options
from whe_dask.cli.options import Command, given
from whe_dask.cli.output import reporting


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
