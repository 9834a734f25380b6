"""A batch's page: each source beside its result, with whatever looks unlike the rest first."""

import base64
import html
import io
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from PIL import Image

from whe_dask.batch.dataset import is_aside, process_many
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import Manifest, name_in
from whe_dask.batch.reports import OWN_FILES, SPARE_INDEX_NAME, batch_summary
from whe_dask.batch.run import Execution
from whe_dask.batch.selection import LEFT_OUT
from whe_dask.batch.tables import write_table
from whe_dask.checks import TintPoints
from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import check_document
from whe_dask.display.legend import legend_element
from whe_dask.errors import TargetError, WheError, transferring, writing
from whe_dask.formats.opening import open_source
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.job import Job, access_in
from whe_dask.pipeline.report import Report
from whe_dask.runtime import log, no_progress
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.urls import will_write
from whe_dask.viewing.cuts import Shown, View, probe_of, result_shades
from whe_dask.viewing.page import fill

_THUMBNAIL = 224
_TITLE = b"<title>whe batch</title>"
# A spacing, or the width of a range, is unusual if it is off the dataset's median by this factor.
_UNUSUAL = 1.9


def process_with_index(
    sources: places.PathLike, target_dir: places.PathLike, output: str, **options: Any
) -> list[Report]:
    """`process_many`, then the page `output`; if that is empty, index.html among the results."""
    with access_in(options).granted():
        folder, overwrite = will_write(places.absolute(target_dir)), options.get("overwrite", False)
        root = places.absolute(sources) if isinstance(sources, str | os.PathLike) else None
        place = _place_of_page(root, folder, output)
        with writing(place):
            is_there = places.is_url(place) or Path(place).is_file()
            ours = is_there and (_has_title(places.read(place) or b"") or _is_recorded(place, folder))
        check_document(place, (".html",), [], ours or overwrite)
        if root and not ours and places.exists(place):
            Guard([], [root], folder).check(place)
        return process_many(sources, target_dir, _page=_IndexPage(place), **options)


@dataclass(frozen=True)
class _IndexPage:
    place: str

    def prepare(self, items: list[Item], reports: list[Report], execution: Execution) -> None:
        _thumbnails_for(items, reports, execution)

    def write(self, items: list[Item], reports: list[Report], execution: Execution) -> Report | None:
        settings, listed = execution.planner.template.settings, [each for each in reports if not is_aside(each)]
        page = _page(listed, _thumbnails_for(items, reports, execution), settings.tint if settings else (), self.place)
        with writing(self.place):
            report = write_table(self.place, page, _has_title, execution.manifest, execution.overwrite)
        log.info("Index page: %s", self.place)
        return report


def _is_recorded(place: str, folder: str) -> bool:
    (manifest := Manifest(folder)).load(Listing())
    return manifest.table(place) is not None


def _place_of_page(root: str | None, folder: str, output: str) -> str:
    """Never where a file of the dataset at `root` would be carried to."""

    def is_taken(place: str) -> bool:
        if not (root and places.lies_in(folder, place)) or (name := name_in(folder, place)) in OWN_FILES:
            return False
        with transferring(root):
            return places.exists(joined(root, name))

    place = will_write(places.absolute(output or joined(folder, "index.html")))
    if not is_taken(place):
        return place
    if output:
        raise TargetError(f"{place} is where a file of the dataset goes. Give the page another name.")
    return joined(folder, SPARE_INDEX_NAME)


def _has_title(page: bytes) -> bool:
    return _TITLE in page


def _has_card(report: Report, jobs: dict[str | None, Job]) -> bool:
    return report.status in ("done", "unchanged") and report.target in jobs and report.role != "not CT"


def _thumbnails_for(items: list[Item], reports: list[Report], execution: Execution) -> dict[str | None, str | WheError]:
    """The pictures of each result that has a card, by its target. Those that a shard has drawn are not drawn again."""
    jobs: dict[str | None, Job] = {item.job.target: item.job for item in items if item.job}
    settings, drawn = execution.planner.template.settings, execution.outcomes.thumbnails
    shown = [jobs[each.target] for each in reports if _has_card(each, jobs) and jobs[each.target].settings == settings]
    graph, due = Graph("Thumbnails", None, isolates=True), [job for job in shown if job.target not in drawn]
    for job in due:
        graph.add(_tried, job)
    new = dict(zip((job.target for job in due), execution.executor.run(graph, no_progress), strict=True))
    drawn |= {target: own for target, own in new.items() if isinstance(own, str)}
    return {job.target: drawn.get(job.target) or new[job.target] for job in shown}


def _tried(_: None, job: Job) -> str | WheError:
    try:
        return _thumbnails(job)
    except WheError as error:
        return error


@dataclass
class _Card:
    report: Report
    name: str
    images: str
    unusual: list[str] = field(default_factory=list)


def _page(reports: list[Report], thumbnails: dict[str | None, str | WheError], tint: TintPoints, place: str) -> bytes:
    separator = "/" if places.is_url(reports[0].source) else os.sep
    folders = zip(*(report.source.split(separator)[:-1] for report in reports if report.role), strict=False)
    shared = "".join(names[0] + separator for names in takewhile(lambda names: len(set(names)) == 1, folders))
    rows, cards = [], []
    for report in sorted(reports, key=lambda report: report.status != "failed"):
        name = report.source.removeprefix(shared) + (f", series {report.series}" if report.series else "")
        status, cause = report.status, report.cause
        if isinstance(images := thumbnails.get(report.target), str):
            cards.append(_Card(report, name, images))
        elif images:
            status, cause = "failed", str(images)
        is_unmapped = report.role == "not CT" and status != "failed"
        if is_unmapped:
            cause = f"Not CT, so not mapped. {report.reason}"
        if report.cause not in LEFT_OUT and (is_unmapped or status in ("failed", "skipped", "stale", "edited")):
            cells = "".join(f"<td>{_text(cell)}</td>" for cell in (status, name, (cause or "").replace(shared, "")))
            rows.append(f'<tr class="{status}">{cells}</tr>')
    _mark_unusual(cards)
    cards.sort(key=lambda card: (-len(card.unusual), not card.report.notes))
    summary = ", ".join(f"{count} {status}" for status, count in batch_summary(reports)["counts"].items())
    figures = "\n".join(_figure(card, place) for card in cards)
    parts = {"summary": summary, "legend": legend_element(tint), "rows": "\n".join(rows), "figures": figures}
    return fill("index.html", **parts)


def _mark_unusual(cards: list[_Card]) -> None:
    """Whatever sets a minority apart from the rest."""
    reports = [card.report for card in cards]
    if len(reports) < 3:
        return
    for what, labels in (
        ("orientation", [report.orientation for report in reports]),
        ("values", [(report.values or "").partition(":")[0] for report in reports]),
    ):
        counts = Counter(labels)
        for card, label in zip(cards, labels, strict=True):
            card.unusual += [what] * (2 * counts[label] <= max(counts.values()))
    spacings = np.array([report.spacing or (1, 1, 1) for report in reports])
    ranges = np.array([report.value_range or (0, 1) for report in reports])
    usual = np.median(ranges, axis=0)
    odd_spacing = (np.abs(np.log(spacings / np.median(spacings, axis=0))) > np.log(_UNUSUAL)).any(axis=1)
    odd_width = np.abs(np.log(np.ptp(ranges, axis=1) / np.ptp(usual))) > np.log(_UNUSUAL)
    odd_range = odd_width | (np.abs(ranges[:, 0] - usual[0]) > np.ptp(usual) / 5)
    for card, spacing, value_range in zip(cards, odd_spacing.tolist(), odd_range.tolist(), strict=True):
        card.unusual += ["spacing"] * spacing + ["range"] * value_range


def _figure(card: _Card, place: str) -> str:
    report, link = card.report, str(card.report.target)
    with suppress(ValueError):  # Windows has no relative path to another drive.
        if link.partition("://")[0] == place.partition("://")[0] or not any(map(places.is_url, (link, place))):
            link = os.path.relpath(link, Path(place).parent)
    address = quote(os.fsencode(link.replace(os.sep, "/")), safe="/:" if places.is_url(link) else "/")
    sizes = (" × ".join(f"{number:.4g}" for number in each or ()) for each in (report.shape, report.spacing))
    facts = ["{} voxels of {} mm".format(*sizes), report.orientation]
    facts.append(report.value_range and "range {:g} to {:g}".format(*report.value_range))
    warnings = [f"Unlike the rest: {', '.join(card.unusual)}."] * bool(card.unusual) + list(report.notes)
    return (
        f'<figure>{card.images}<figcaption><a href="{html.escape(address)}">{_text(card.name)}</a></figcaption>'
        f"<p>{_text(', '.join(filter(None, facts)))}</p>"
        + "".join(f'<p class="warning">{_text(each)}</p>' for each in warnings)
        + "</figure>"
    )


def _text(text: str) -> str:
    return html.escape(text.encode(errors="replace").decode())


def _thumbnails(job: Job) -> str:
    result = open_source(job.target)
    both = Comparison(result, result)
    with suppress(WheError):  # A result with other pixels than its source's is shown alone.
        both = Comparison.of(open_source(job.source, job.choice), result)
    view, scan = View.of(both.source), both.source
    axis = view.slice_axis
    pick = tuple(np.array([n // 2]) if each == axis else np.arange(n) for each, n in enumerate(view.shape))
    greys = {}
    if scan is not result or not both.recorded_white:
        shown = Shown.of(scan, probe_of(scan), both.settings.get("hu_offset"))
        greys["source"] = shown.greys(view.read(scan.reader, [pick])[0], shown.windows[shown.usual])
    if both.recorded_white:
        greys["result"] = result_shades(both.result)(view.read(both.result.reader, [pick])[0])
    images = []
    for name, grey in greys.items():
        content = io.BytesIO()
        picture = in_proportion(grey.astype(np.uint8).squeeze(axis), view.steps(axis), _THUMBNAIL, _THUMBNAIL)
        picture.save(content, "JPEG", quality=80)
        images.append(
            f'<img alt="{name}" src="data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}">'
        )
    return "".join(images)


def in_proportion(cut: np.ndarray, steps: np.ndarray, width: int, most_height: int | None = None) -> Image.Image:
    """A cut with square pixels, as wide as `width` unless it is then too tall. `steps` is from `View.steps`."""
    image, extent = Image.fromarray(np.ascontiguousarray(cut)), np.abs(steps) @ cut.shape[1::-1]
    zoom = min(width / extent[0], (most_height or 4 * width) / extent[1])
    size = np.maximum(np.rint(extent * zoom), 1).astype(int)
    # Shrinking first averages the pixels; the turn that follows only interpolates.
    shrunk = np.maximum(np.minimum(image.size, np.rint(np.linalg.norm(steps, axis=0) * zoom * image.size)), 1)
    to_cut = np.linalg.inv(zoom * steps * image.size / shrunk)
    matrix = np.column_stack([to_cut, shrunk / 2 - to_cut @ size / 2]).ravel().tolist()
    image = image.resize((int(shrunk[0]), int(shrunk[1])), Image.Resampling.BILINEAR)
    return image.transform((size[0], size[1]), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)
