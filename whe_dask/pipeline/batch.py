"""A dataset: volumes side by side, each failing alone, none done twice."""

import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from whe_dask.errors import ArgumentError, MemoryLimitError, SourceError, TargetError, WheError
from whe_dask.formats import places
from whe_dask.formats.opening import check_uneven, source_files
from whe_dask.formats.places import PathLike
from whe_dask.pipeline import datasets, targets
from whe_dask.pipeline.datasets import Item
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.files import chosen_settings
from whe_dask.pipeline.graph import Graph
from whe_dask.pipeline.journal import fingerprint
from whe_dask.pipeline.masks import NAMED_MASKS
from whe_dask.pipeline.report import Report, write_reports
from whe_dask.pipeline.resources import MB, PROCESS_BYTES, Resources
from whe_dask.pipeline.run import Order, run
from whe_dask.pipeline.schedulers import open_executor
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings
from whe_dask.version import FORMAT_VERSION

_STATE = ".whe-batch"
# What an ordinary 512² scan needs; with less for each, fewer run side by side.
_ROOM_FOR_A_VOLUME = 120 * MB


def process_many(
    sources: PathLike | Iterable[PathLike],
    target_dir: PathLike,
    *,
    include: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    format: str | None = None,
    convert: bool = False,
    mask: PathLike | None = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: PathLike | None = None,
    overwrite: bool = False,
    axis: int | None = None,
    uneven: str = "resample",
    dry_run: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> list[Report]:
    """Tone-map a dataset into `target_dir`, mirroring its layout, and return a report for each volume.

    A bad volume fails alone. A second run redoes only what is missing, failed or changed. Label maps are skipped.

    Parameters
    ----------
    sources
        A folder to walk, or a list of scans.
    include, exclude
        Globs on the path below `sources`, or on any one name in it.
    format
        Of all targets; by default each keeps its source's.
    mask
        `"fov"`, `"body"`, or a file pattern with {dir}, {name} or {case}, from the dataset's folder.
    overwrite
        Redo every volume, and replace files that no batch wrote.

    The other parameters are those of `process`.
    """
    folder = places.absolute(target_dir)
    check_uneven(uneven)
    chosen = chosen_settings(convert, preset, config, mask, settings)
    kind = None if format is None else targets.format_named(format)
    root = places.absolute(sources) if isinstance(sources, str | os.PathLike) else None
    if root and places.contains(root, folder) and places.contains(folder, root):
        raise TargetError(f"{folder} is the source folder too. Choose another folder for the results.")
    if mask is not None and not isinstance(mask, str | os.PathLike):
        raise ArgumentError("In a batch, mask must be fov, body or a file pattern such as labelsTr/{case}.nii.gz.")
    template = Order("", "", "", chosen, mask, None, axis, uneven, overwrite, dry_run)
    with open_executor(memory, workers, client, scheduler, config, dry_run) as executor:
        globs = [[each] if isinstance(each, str) else list(each or ()) for each in (include, exclude)]
        items = datasets.find_items(sources, folder, *globs)
        if not items:
            raise SourceError(f"{root or 'The list'} holds no NIfTI, Zarr or DICOM scan. Check the path and the globs.")
        entries = _orders(items, template, root, folder, kind)
        state = f"{folder}/{_STATE}"
        if not dry_run:
            with targets.looking_at(folder):
                places.write(f"{state}/format-version", str(FORMAT_VERSION).encode())
        orders = [entry for entry in entries if isinstance(entry, Order)]
        outcomes = iter(_run_all(orders, state, executor, progress or no_progress))
    reports = [
        dataclasses.replace(next(outcomes) if isinstance(entry, Order) else entry, series=item.series)
        for entry, item in zip(entries, items, strict=True)
    ]
    if not dry_run:
        with targets.looking_at(folder):
            write_reports(folder, reports)
    return reports


def _orders(
    items: list[Item], template: Order, root: str | None, folder: str, kind: str | None
) -> list[Order | Report]:
    """An order for each item, or its report if it needs no run."""
    masks = [_mask(template.mask, item, root) for item in items]
    if template.settings:
        named = set(masks)
        items = [
            i.settled("skipped", "A label map.") if datasets.is_label_map(i) or i.source in named else i for i in items
        ]
    sources = {place if places.is_url(place) else str(Path(place).resolve()) for place in (i.source for i in items)}
    entries: list[Order | Report] = []
    for (item, name), mask in zip(datasets.target_names(items, kind), masks, strict=True):
        target = f"{folder}/{name}"
        among_sources = root and places.contains(root, target) and not places.contains(root, folder)
        if among_sources or str(Path(target).resolve()) in sources:
            item = item.settled("failed", f"Its target {target} lies among the sources. Choose another target folder.")
        if item.status:
            entries.append(Report(item.source, None, item.status, item.cause))
        else:
            own: dict[str, Any] = {
                "source": item.source,
                "target": target,
                "kind": kind or item.kind,
                "files": item.files,
                "mask": mask,
            }
            entries.append(dataclasses.replace(template, **own))
    return entries


def _mask(mask: PathLike | None, item: Item, root: str | None) -> str | None:
    if mask is None or mask in NAMED_MASKS:
        return None if mask is None else str(mask)
    pattern = os.fspath(mask)
    if root and "{" in pattern and not pattern.startswith(("{dir}", "~")) and not places.is_url(pattern):
        return datasets.mask_path(pattern, item, root)
    return datasets.mask_path(pattern, item, "")


def _run_all(orders: list[Order], state: str, executor: Executor, progress: Progress) -> list[Report]:
    """Each volume is one task with a share of the memory. Those that need more follow one by one with all of it."""
    resources = executor.resources()
    workers = resources.workers
    while workers > 1 and not resources.fixed_threads and resources.room(workers, 0) < _ROOM_FOR_A_VOLUME:
        workers -= 1
    reports: list[Report | None] = [None] * len(orders)
    if len(orders) >= (2 if resources.fixed_threads else workers) and workers > 1 and not orders[0].dry_run:
        executor.start(workers)
        executor.check([f"{state}/format-version", orders[0].source, orders[-1].source])
        graph = Graph("Volumes", (state, Resources(PROCESS_BYTES + resources.room(workers, 0), 1)))
        for order in orders:
            graph.add(_side_by_side, order)
        reports = executor.run(graph, progress)
    left = [index for index, report in enumerate(reports) if report is None]
    for done, index in enumerate(left, 1):
        reports[index] = _attempt(orders[index], state, executor, alone=True)
        progress("Volumes, one by one", done, len(left))
    return [report for report in reports if report is not None]


def _side_by_side(shared: tuple[str, Resources], order: Order) -> Report | None:
    return _attempt(order, shared[0], Executor(shared[1]), alone=False)


def _attempt(order: Order, state: str, executor: Executor, alone: bool) -> Report | None:
    """None if the volume needs more memory than its share."""
    started = time.perf_counter()
    try:
        report = _unless_unchanged(order, state, executor)
    except Exception as error:  # Whatever went wrong with this volume, the others go on.
        if isinstance(error, MemoryLimitError) and not alone:
            return None
        cause = str(error) if isinstance(error, WheError) else f"{type(error).__name__}: {error}"
        return Report(order.source, order.target, "failed", cause, time.perf_counter() - started)
    if report.status == "done" and report.value_range:
        log.info("%s: range %g to %g.%s", order.target, *report.value_range, "".join(f" {n}" for n in report.notes))
    return report


def _unless_unchanged(order: Order, state: str, executor: Executor) -> Report:
    """A stamp marks a target as this folder's batch's own, and says from what it was made."""
    targets.target_format(order.target, order.kind)
    name = os.fsencode(order.target.removeprefix(state.removesuffix(_STATE)))
    stamp = f"{state}/{hashlib.sha256(name).hexdigest()[:32]}.json"
    inputs = sorted({file.path for file in order.files}) or source_files(order.source)
    if order.mask not in (None, *NAMED_MASKS):
        if not places.exists(order.mask):
            raise SourceError(f"The mask {order.mask} does not exist. Check the pattern.")
        inputs += source_files(order.mask)
    key = fingerprint(
        inputs, order.settings and order.settings.as_dict(), order.kind, order.mask, order.axis, order.uneven
    )
    kept = places.read(stamp)
    exists = places.exists(order.target)
    if exists and not order.overwrite and kept == json.dumps([key, fingerprint([order.target])]).encode():
        return Report(order.source, order.target, "unchanged")
    order = dataclasses.replace(order, overwrite=order.overwrite or kept is not None)
    if order.dry_run:
        return run(order, executor, no_progress, _unsaid)
    if not exists:  # Claimed first, in case this process dies just after the target appears.
        places.write(stamp, b"[]")
    try:
        report = run(order, executor, no_progress, _unsaid)
    except WheError:
        if not places.exists(order.target):
            places.remove(stamp)
        raise
    places.write(stamp, json.dumps([key, fingerprint([order.target])]).encode())
    return report


def _unsaid(level: int, message: str) -> None:
    """Volumes side by side would talk over one another; their notes are in the report."""
