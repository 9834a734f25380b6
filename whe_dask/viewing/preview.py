"""Previews of a result beside its source."""

from typing import Any

from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import check_document, write_document
from whe_dask.errors import TargetError, writing
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.resources import MB, PROCESS_BYTES, memory_limit
from whe_dask.pipeline.files import process
from whe_dask.pipeline.job import access_in
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.workspace import has_work
from whe_dask.storage import places
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import will_write
from whe_dask.viewing.cuts import View

SUFFIXES = (".png", ".html")

# Every plan leaves this much, but on a cluster the limit is that of the workers.
_LEAST_BYTES = 20 * MB


def preview(
    source: PathLike,
    result: PathLike,
    output: PathLike,
    *,
    series: str | int | None = None,
    axis: int | None = None,
    spacing: Any = None,
    overwrite: bool = False,
) -> str:
    """Show `result` beside `source`, and return the path of `output`.

    Parameters
    ----------
    output
        A .png file for a sheet of cuts, or an .html file for a page that works offline.
    series, axis, spacing
        As for `open_volume`.
    """
    both = Comparison.open(source, result, Choice.of(series, axis, spacing=spacing))
    place = check_document(output, SUFFIXES, [both.source, both.result], overwrite)
    _write(both, place)
    return place


def _write(both: Comparison, place: str, memory: str | float | None = None) -> None:
    if place.lower().endswith(".png"):
        from whe_dask.viewing.sheet import sheet

        write_document(place, sheet(View.of(both)))
    else:
        from whe_dask.viewing.page import page

        write_document(place, page(View.of(both), max(memory_limit(memory) - PROCESS_BYTES, _LEAST_BYTES)))


def process_with_previews(source: PathLike, target: PathLike, output: str, **options: Any) -> tuple[Report, list[str]]:
    """`process`, then the preview `output`; if that is empty, one of each sort beside the target."""
    with access_in(options).granted():
        return _with_previews(source, target, output, options)


def _with_previews(
    source: PathLike, target: PathLike, output: str, options: dict[str, Any]
) -> tuple[Report, list[str]]:
    place = will_write(places.absolute(target))
    stem = registry.stem(places.split(place)[1] if places.is_url(place) else place)
    # A run that broke off may have written one of them.
    with writing(place):
        overwrite = options.get("overwrite", False) or has_work(place)
    outputs = [output] if output else [f"{stem}.preview{suffix}" for suffix in SUFFIXES]
    with writing(place):
        taken = [] if overwrite else list(filter(places.exists, [place, *map(places.absolute, outputs)]))
    if len(taken) > 1:
        raise TargetError(f"{' and '.join(taken)} exist. Replace them with --overwrite, or choose another target.")
    # Checked first, so that a long run does not end in a refusal.
    outputs = [check_document(each, SUFFIXES, [], overwrite) for each in outputs]
    if {place, places.absolute(source)}.intersection(outputs):
        raise TargetError(f"{output} is the source or the target. Give the preview a name of its own.")

    def afterwards(scan: Volume, result: Volume) -> None:
        both = Comparison.of(scan, result)
        for each in outputs:
            _write(both, check_document(each, SUFFIXES, [scan, result], overwrite), options.get("memory"))

    report = process(source, target, afterwards=afterwards, **options)
    return report, [] if report.status == "planned" else outputs
