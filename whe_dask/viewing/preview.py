"""Previews of a result beside its source."""

from typing import Any

from whe_dask import checks
from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import check_document, document, write_document
from whe_dask.errors import TargetError, writing
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.resources import MB, PROCESS_BYTES, memory_limit, parse_size
from whe_dask.pipeline.files import process
from whe_dask.pipeline.job import access_in
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.workspace import has_work
from whe_dask.storage import places
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import will_write
from whe_dask.viewing.cuts import Shown, View, probe_of
from whe_dask.viewing.page import USUAL_BYTES, Page
from whe_dask.viewing.scan import Stored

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
    page_size: str | float | None = None,
) -> str:
    """Show `result` beside `source`, and return the path of `output`.

    Parameters
    ----------
    output
        A .png file for a sheet of cuts, or an .html file for a page that works offline.
    series, axis, spacing
        As for `open_volume`.
    page_size
        The most that a page may take, in bytes or as "100MB"; by default 25 MB. A larger one is less compressed.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> mapped = whe.process(scan, f"{folder}/mapped.nii", preset="ct2").target
    >>> whe.preview(scan, mapped, f"{folder}/page.html").endswith("page.html")
    True
    """
    size = _page_bytes(page_size)
    both = Comparison.open(source, result, Choice.of(series, axis, spacing=spacing))
    place = check_document(output, SUFFIXES, [both.source, both.result], overwrite)
    _write(both, [place], size)
    return place


def _page_bytes(page_size: str | float | None) -> int:
    need = "a size from 200kB to 500MB"
    size = USUAL_BYTES if page_size is None else parse_size(page_size)
    return size if 200_000 <= size <= 500_000_000 else checks.refuse("page_size", page_size, need)


def _write(both: Comparison, outputs: list[str], size: int, memory: str | float | None = None) -> None:
    source, result = Stored(both.source), Stored(both.result)
    shown = Shown.of(source.volume, probe_of(source.volume), both.settings.get("hu_offset"))
    for place in outputs:
        if place.lower().endswith(".png"):
            write_document(place, _sheet(source.volume, result.volume, shown))
        else:
            with document(place) as file:
                Page(source, result, shown, max(memory_limit(memory) - PROCESS_BYTES, _LEAST_BYTES)).write(file, size)


def _sheet(source: Volume, result: Volume, shown: Shown) -> bytes:
    """The middle cut of each plane, tone-mapped and in the usual windows, as a PNG."""
    from whe_dask.viewing.figures.drawing import SCREEN  # Matplotlib is slow to import.
    from whe_dask.viewing.figures.panels import Panel
    from whe_dask.viewing.figures.scene import Scene

    scene = Scene(
        View.of(source), [Panel.of_result(result), *(Panel.of_window(source, shown, each) for each in shown.windows)]
    )
    return scene.drawing(scene.cuts(scene.middle(scene.view.planes)), SCREEN).figure.encoded("png")


def process_with_previews(
    source: PathLike, target: PathLike, output: str, page_size: str | None = None, **options: Any
) -> tuple[Report, list[str]]:
    """`process`, then the preview `output`; if that is empty, one of each sort beside the target."""
    with access_in(options).granted():
        return _with_previews(source, target, output, _page_bytes(page_size), options)


def _with_previews(
    source: PathLike, target: PathLike, output: str, size: int, options: dict[str, Any]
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
        checked = [check_document(each, SUFFIXES, [scan, result], overwrite) for each in outputs]
        _write(Comparison.of(scan, result), checked, size, options.get("memory"))

    report = process(source, target, afterwards=afterwards, **options)
    return report, [] if report.status == "planned" else outputs
