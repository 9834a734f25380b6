"""The public function for a dataset: from what it holds to a job or a report for each entry."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from whe_dask import checks
from whe_dask.errors import ArgumentError, SourceError, TargetError, WheError, writing
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.formats.opening import Choice
from whe_dask.pipeline.batch import labels, naming, stamps
from whe_dask.pipeline.batch.finding import Entry, Selection, Tree, expanded, listed_units
from whe_dask.pipeline.batch.others import WAYS, carry
from whe_dask.pipeline.batch.running import run_all
from whe_dask.pipeline.execution.choosing import open_executor
from whe_dask.pipeline.job import Job, chosen_settings
from whe_dask.pipeline.masks import parse_mask
from whe_dask.pipeline.report import REPORT_NAME, Report, write_reports
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.places import PathLike
from whe_dask.version import WORK_VERSION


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
    others: str = "skip",
    pictures: bool = False,
    spacing: Any = None,
    untilt: bool = False,
    compress: bool | None = None,
    on_job: Callable[[Job], None] | None = None,
    **settings: Any,
) -> list[Report]:
    """Tone-map a dataset into `target_dir`, mirroring its layout, and return a report for each volume.

    A bad volume fails alone. A second run redoes only what is missing, failed or changed. Whatever else looks like
    an image gets a report too, with the reason why it was not mapped.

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
    others
        What becomes of label maps and all other files: `"skip"`, or `"copy"` or `"link"` to make a whole dataset.
    pictures
        Whether TIFF stacks and folders of slices count as scans. In a list they always do.
    overwrite
        Redo every volume, and replace files that no batch wrote.
    on_job
        Called with each job before any runs. The index page uses it; the job's fields may change between releases.

    The other parameters are those of `process`.
    """
    folder, way = places.absolute(target_dir), checks.choice("others", others, tuple(WAYS))
    chosen = chosen_settings(convert, preset, config, mask, settings)
    asked = None if format is None else registry.outputs_named(format)[0]
    root = places.absolute(sources) if isinstance(sources, str | os.PathLike) else None
    if root and places.contains(root, folder) and places.contains(folder, root):
        raise TargetError(f"{folder} is the source folder too. Choose another folder for the results.")
    if mask is not None and not isinstance(mask, str | os.PathLike):
        raise ArgumentError("In a batch, mask must be fov, body or a file pattern such as labelsTr/{case}.nii.gz.")
    if way != "skip" and (root is None or places.is_url(folder)):
        raise ArgumentError(
            "Other files are carried over from one local folder to another. Give two, or leave that out."
        )
    selection = Selection(*([each] if isinstance(each, str) else list(each or ()) for each in (include, exclude)))
    choice = Choice.of(None, axis, uneven, spacing, untilt)
    template = Job("", "", Output(""), chosen, parse_mask(mask), choice, compress, overwrite, dry_run, in_batch=True)
    progress = progress or no_progress
    with open_executor(memory, workers, client, scheduler, config, dry_run) as executor:
        tree = None if root is None else Tree(root, folder, selection)
        units = tree.units if tree else list(listed_units(sources))  # type: ignore[arg-type]
        # To carry labels over, they must be told from scans even where they are not included.
        found = _classified(units, selection, pictures or not tree, template, root, progress, way != "skip")
        entries = [entry for entry, is_wanted in found if is_wanted]
        if not entries:
            raise SourceError(f"{root or 'The list'} holds no scan that whe reads. Check the path and the globs.")
        carried = _carried(tree, [entry for entry, _ in found], selection) if tree and way != "skip" else {}
        with_labels = labels.labelled(entries, [entry for entry, _ in found if entry.is_label]) if carried else set()
        entries = [entry for entry in entries if entry.status != "skipped" or carried.keys().isdisjoint(_paths(entry))]
        planned = _planned(entries, template, root, folder, asked, with_labels)
        if not dry_run:
            with writing(folder):
                places.write(f"{folder}/{stamps.FOLDER}/format-version", str(WORK_VERSION).encode())
        jobs = [each for each in planned if isinstance(each, Job)]
        if on_job:
            for job in jobs:
                on_job(job)
        outcomes = iter(run_all(jobs, folder, executor, progress))
    reports = [
        dataclasses.replace(next(outcomes) if isinstance(each, Job) else each, series=entry.series)
        for each, entry in zip(planned, entries, strict=True)
    ]
    taken = {place.casefold() for job in jobs for place in (job.target, *job.companions)}
    guard = Guard(tree.files if tree else (), [root] if root else (), folder)
    for done, (source, name) in enumerate(carried.items(), 1):
        target = f"{folder}/{name}"
        if target.casefold() in taken or _among_sources(target, root, folder):
            reports.append(Report(source, None, "failed", f"{target} is a result or a source. Rename or exclude it."))
        else:
            with guard.standing():
                reports.append(carry(source, stamps.Stamp(folder, target), way, overwrite, dry_run))
        progress("Other files", done, len(carried))
    if not dry_run:
        with writing(folder):
            write_reports(folder, reports)
    return reports


def _classified(
    units: list[Entry],
    selection: Selection,
    pictures: bool,
    template: Job,
    root: str | None,
    progress: Progress,
    everything: bool,
) -> list[tuple[Entry, bool]]:
    """The entries of `units`, with label maps settled, and whether each is selected."""
    found = []
    for done, unit in enumerate(units, 1):
        selected = selection.wants(unit.relative)
        by_file = (selection.wants(unit.relative / places.split(file.path)[1]) for file in unit.files)
        if not selection.excludes(unit.relative) and (selected or everything or any(by_file)):
            for entry in expanded(unit, pictures):
                if not selection.excludes(entry.relative):
                    found.append((entry, selected or selection.wants(entry.relative)))
        progress("Finding scans", done, len(units))
    if template.settings is None:
        return found
    masks = {naming.mask_path(each, entry, root) for entry, _ in found for each in template.mask.inputs}

    def judged(entry: Entry) -> Entry:
        is_label = not entry.status and (entry.source in masks or labels.is_label_map(entry))
        return entry.settled("skipped", "A label map.", is_label=True) if is_label else entry

    return [(judged(entry), selected) for entry, selected in found]


def _paths(entry: Entry) -> list[str]:
    with suppress(WheError):
        return entry.paths
    return [entry.source]


def _carried(tree: Tree, entries: list[Entry], selection: Selection) -> dict[str, str]:
    """Each file and store that is no part of a scan, with its place in the tree."""
    of_scans = {path for entry in entries if entry.status != "skipped" for path in _paths(entry)}
    names = {file: tree.relative(file) for file in tree.files if file not in of_scans}
    ours = (f"{REPORT_NAME}.json", f"{REPORT_NAME}.csv")
    return {file: str(name) for file, name in names.items() if not selection.excludes(name) and str(name) not in ours}


def _among_sources(target: str, root: str | None, folder: str) -> bool:
    return bool(root and places.contains(root, places.split(target)[0]) and not places.contains(root, folder))


def _planned(
    entries: list[Entry], template: Job, root: str | None, folder: str, asked: Output | None, with_labels: set[Entry]
) -> list[Job | Report]:
    """A job for each entry, or its report if it needs none."""
    sources = {entry.source if places.is_url(entry.source) else places.real(entry.source) for entry in entries}
    planned: list[Job | Report] = []
    for entry, name in naming.target_names(entries, asked):
        target, has_labels = f"{folder}/{name}", entry in with_labels
        if _among_sources(target, root, folder) or places.real(target) in sources:
            entry = entry.settled(
                "failed", f"Its target {target} lies among the sources. Choose another target folder."
            )
        if entry.status:
            planned.append(Report(entry.source, None, entry.status, entry.cause))
            continue
        own: dict[str, Any] = {
            "output": naming.output_for(entry, asked),
            "mask": template.mask.through(partial(naming.mask_path, entry=entry, root=root)),
            "choice": entry.narrowing(template.choice),
        }
        planned.append(dataclasses.replace(template, source=entry.source, target=target, has_labels=has_labels, **own))
    return planned
