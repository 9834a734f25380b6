"""Previews of a result beside its source."""

import re
from typing import Any

from whe_dask.errors import TargetError
from whe_dask.formats import places
from whe_dask.formats.places import PathLike
from whe_dask.pipeline.files import process
from whe_dask.pipeline.report import Report
from whe_dask.quality.cuts import View
from whe_dask.quality.pairs import Pair, check_output, write_output

SUFFIXES = (".png", ".html")


def preview(
    source: PathLike,
    result: PathLike,
    output: PathLike,
    *,
    series: str | int | None = None,
    axis: int | None = None,
    overwrite: bool = False,
) -> str:
    """Write a sheet of cuts (.png) or an offline viewer (.html), and return its path."""
    pair = Pair.open(source, result, series=series, axis=axis)
    place = check_output(output, SUFFIXES, [pair.source, pair.result], overwrite)
    if place.lower().endswith(".png"):
        from whe_dask.quality.sheet import sheet as render
    else:
        from whe_dask.quality.viewer import viewer as render
    write_output(place, render(View.of(pair)))
    return place


def process_with_previews(source: PathLike, target: PathLike, output: str, **options: Any) -> tuple[Report, list[str]]:
    """`process`, then the preview `output`; if that is empty, one of each kind beside the target."""
    place = places.absolute(target)
    stem = re.sub(
        r"\.(nii\.gz|nii|zarr|png|tiff?)$", "", places.split(place)[1] if places.is_url(place) else place, flags=re.I
    )
    overwrite = options.get("overwrite", False)
    outputs = [output] if output else [f"{stem}.preview{suffix}" for suffix in SUFFIXES]
    # Checked first, so that a long run does not end in a refusal.
    outputs = [check_output(each, SUFFIXES, [], overwrite) for each in outputs]
    if {place, places.absolute(source)}.intersection(outputs):
        raise TargetError(f"{output} is the source or the target. Give the preview a name of its own.")
    report = process(source, target, **options)
    if report.status == "planned":
        return report, []
    choice = {name: options.get(name) for name in ("series", "axis")}
    return report, [preview(source, target, each, overwrite=overwrite, **choice) for each in outputs]
