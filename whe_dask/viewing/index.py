"""A batch with its page: where that goes, and the thumbnails for it."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from whe_dask.batch.dataset import is_aside, process_many
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.manifest import FOLDER, Manifest, name_in
from whe_dask.batch.reports import OWN_FILES, SPARE_INDEX_NAME
from whe_dask.batch.run import Execution
from whe_dask.batch.tables import write_table
from whe_dask.display.documents import check_document
from whe_dask.errors import TargetError, WheError, transferring, writing
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.job import access_in
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.urls import will_write
from whe_dask.viewing.index_page import index_page
from whe_dask.viewing.thumbnails import ELEMENTS, thumbnails

_KEPT = f"{FOLDER}/thumbnails.json"
_TITLE = b"<title>whe batch</title>"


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
        drawn = _thumbnails_for(items, reports, execution)
        images = {target: own for target, (_, own) in drawn.items()}
        page = index_page(listed, images, settings.tint if settings else (), self.place)
        with writing(self.place):
            places.write(f"{execution.folder}/{_KEPT}", json.dumps(dict(drawn.values())).encode())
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


def _voxel_to_show(report: Report) -> Sequence[int]:
    """That of its first finding which has one, or else of its largest label. Empty for the middle."""
    regions = [each for labels in (report.statistics or {}).get("labels", ()) for each in labels["regions"]]
    largest = (each["voxel"] for each in sorted(regions, key=lambda each: -each["millilitres"]))
    return next(filter(None, chain((each.voxel for each in report.findings), largest)), ())


def _thumbnails_for(
    items: list[Item], reports: list[Report], execution: Execution
) -> dict[str | None, tuple[str, str]]:
    """For each scan that was checked, by its target: a text that changes with what its pictures show, and those.

    What a shard or an earlier run has drawn is not drawn again.
    """
    jobs = {item.job.target: item.job for item in items if item.job}
    drawn, wanted = execution.outcomes.thumbnails, {}
    for report in reports:
        if report.statistics and (job := jobs.get(str(report.target))):
            record = execution.manifest.records.get(job.target) if report.status != "edited" else None
            voxel = list(_voxel_to_show(report))
            shown = [report.statistics[name] for name in ("key", "digest", "outline", "spacing")]
            wanted[job.target] = fingerprint([], shown, voxel, record and record.parts), job, voxel, record is not None
    kept = _kept_thumbnails(execution.folder) if any(key not in drawn for key, *_ in wanted.values()) else {}
    drawn |= {key: kept[key] for key, *_ in wanted.values() if key in kept}
    due = {key: arguments for key, *arguments in wanted.values() if key not in drawn}
    graph = Graph("Thumbnails", None, isolates=True)
    for arguments in due.values():
        graph.add(_tried, *arguments)
    for key, own in zip(due, execution.executor.run(graph, execution.progress), strict=True):
        drawn[key] = own if isinstance(own, str) else ""
    return {target: (key, drawn[key]) for target, (key, *_) in wanted.items()}


def _kept_thumbnails(folder: str) -> dict[str, str]:
    """Only what `thumbnails` could have drawn: the folder may come from anywhere, and its text goes into a page."""
    with suppress(WheError, ValueError, AttributeError, TypeError), transferring(folder):
        kept = json.loads(places.read(f"{folder}/{_KEPT}") or b"{}")
        return {key: own for key, own in kept.items() if ELEMENTS.fullmatch(own)}
    return {}


def _tried(_: None, job: BatchJob, voxel: Sequence[int], has_result: bool) -> str:
    """Nothing if the files cannot be read now."""
    with suppress(WheError):
        return thumbnails(job, voxel, has_result)
    return ""
