"""The public function for a dataset: find what it holds, make one plan, check that, and only then write."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.batch.case_lists import Cases
from whe_dask.batch.classify import Roles
from whe_dask.batch.discover.tree import ARCHIVE, EXCLUDED, HIDDEN, NO_IMAGE, Selection, Tree, listed
from whe_dask.batch.items import BatchJob
from whe_dask.batch.passes import Page, Passes
from whe_dask.batch.plan import Planner
from whe_dask.batch.run import Execution
from whe_dask.batch.shards.run import ShardRun
from whe_dask.batch.shards.shares import Shard
from whe_dask.batch.sharing import side_by_side
from whe_dask.batch.survey import Survey
from whe_dask.errors import ArgumentError, TargetError
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.formats.opening import Choice
from whe_dask.method.tally import FOUND_A_BRAIN
from whe_dask.pipeline.execution.choosing import open_executor
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.job import chosen_access, chosen_settings
from whe_dask.pipeline.masks import parse_mask
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.targets import check_values_fit
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.listing import Listing
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import will_write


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
    on_job: Callable[[BatchJob], None] | None = None,
    labels: str | Sequence[str] = (),
    scans: str | Sequence[str] = (),
    prune: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    anonymous: bool = False,
    labels_by: str | None = None,
    cases: Cases | None = None,
    shard: tuple[int, int] | str | None = None,
    check: bool = False,
    _page: Page | None = None,
    **settings: Any,
) -> list[Report]:
    """Tone-map a dataset into `target_dir`, mirroring its layout, and return a report for each volume.

    A bad volume fails alone. A second run redoes only what is missing, failed or changed. Whatever else looks like
    an image gets a report too, with the reason why it was not mapped. The report files, and a dry run, list every file.

    Parameters
    ----------
    sources
        A folder to walk, or a list of scans. These, the target and the masks may be fsspec URLs.
    include, exclude
        Globs on the path below `sources`, or on any one name in it. A scan brings its case: its channels and labels.
    cases
        Only these cases: their names, or the path of a file. That is a plain list, or a table with a column `case`, or
        else with the names in its first. The columns `image` and `label` may give paths instead, and state the pairs.
    shard
        `(k, n)` for the k-th of n parts of the cases, counted from 1. The parts may run at once. Each returns the
        reports of its own files, and the last to end writes the lists, the tables and the report of them all.
    labels, scans
        Such globs for the files that are label maps, and those that are scans, whatever else may speak against it.
    prune
        Remove what earlier batches wrote for sources that are gone.
    format
        Of all targets; by default each keeps its source's.
    mask
        `"fov"`, `"body"`, or a file pattern with {dir}, {name} or {case}, from the dataset's folder.
    others
        What becomes of label maps and all other files: `"skip"`, or `"copy"` or `"link"` to make a whole dataset.
        `"convert"` copies too, but label maps follow their scans into the format and onto the grid.
    labels_by
        As for `process`, for label maps too. With `"geometry"`, one may lose more than a fifth outside its scan.
    pictures
        Whether TIFF stacks and folders of slices count as scans. In a list they always do.
    overwrite
        Redo everything. Also replace what was edited, another dataset's results, and files that no batch wrote.
    check
        Look for what is wrong with each case, by itself and beside the others. Its report then has the `findings`.
    on_job
        Called with each job before any runs. The job's fields may change between releases.

    The other parameters are those of `process`.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> [report.status for report in whe.process_many([scan], f"{folder}/mapped", preset="ct2")]
    ['done']
    """
    way, progress = checks.choice("others", others, ("skip", "copy", "link", "convert")), progress or no_progress
    chosen = chosen_settings(convert, preset, config, mask, settings)
    asked = None if format is None else registry.outputs_named(format)[0]
    if asked and chosen and chosen.tint:
        check_values_fit(str(target_dir), asked, np.dtype(chosen.dtype), chosen.channels)
    if mask is not None and not isinstance(mask, str | os.PathLike):
        raise ArgumentError("In a batch, mask must be fov, body or a file pattern such as labelsTr/{case}.nii.gz.")
    selection, part = Selection(_globs(include), _globs(exclude)), None if shard is None else Shard.of(shard)
    choice = Choice.of(None, axis, uneven, spacing, untilt, labels_by)
    template = BatchJob("", "", asked or Output(""), chosen, parse_mask(mask), choice, compress, overwrite, dry_run)
    template = replace(template, is_checked=(checks.switch("check", check) or _page is not None) and not dry_run)
    with (
        chosen_access(storage_options, anonymous, config).granted(),
        open_executor(memory, workers, client, scheduler, config, dry_run) as executor,
    ):
        folder = will_write(places.absolute(target_dir))
        root = places.absolute(sources) if isinstance(sources, str | os.PathLike) else None
        _check_folders(root, folder, way)
        listing = Listing(root, folder)
        tree = None if root is None else Tree(root, folder, selection, listing)
        units = [tree.entry(file) for file in tree.files] if tree else list(listed(sources))  # type: ignore[arg-type]
        needs_ct = bool(chosen and chosen.units == "hu")
        roles = Roles(_globs(labels), _globs(scans), needs_ct, tree, units)
        planner = Planner(template, folder, tree, selection, roles, asked, way, listing)
        survey = Survey(planner, units, pictures, cases, executor, progress)
        executor.start(side_by_side(executor.resources()))
        executor.check([root] if root else [unit.source for unit in (*units[:1], *units[-1:])])
        passes = Passes(survey, Execution(survey, prune, executor, progress), on_job, _page)
        reports = ShardRun(part, passes).run() if part else passes.run()
    _tell(reports)
    if chosen:  # The log of other processes is not seen here.
        hint_at_presets(chosen, *(report.values for report in reports if report.status in ("done", "planned")))
    return reports if dry_run else [report for report in reports if not is_aside(report)]


def _globs(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _check_folders(root: str | None, folder: str, way: str) -> None:
    if root and places.contains(root, folder) and places.contains(folder, root):
        raise TargetError(f"{folder} is the source folder too. Choose another folder for the results.")
    if way != "skip" and root is None:
        raise ArgumentError("Other files are carried over from a folder, not from a list. Give one, or leave that out.")
    if way == "link" and any(map(places.is_url, (root or "", folder))):
        raise ArgumentError("An object store has no links. Give --others copy.")


def is_aside(report: Report) -> bool:
    """Whether it is of a file that nobody would expect a batch to do anything with."""
    return report.status == "skipped" and report.cause in (NO_IMAGE, EXCLUDED, HIDDEN)


def _tell(reports: list[Report]) -> None:
    """Scans side by side would talk over one another, so their notes come at the end, each once."""
    sources = defaultdict(list)
    for report in reports:
        if report.status == "done" and report.value_range:
            log.info("%s: range %g to %g.", report.target, *report.value_range)
        if report.reason == ARCHIVE and report.status != "skipped":  # What is skipped is named with its cause.
            log.warning("%s: %s", report.source, ARCHIVE)
        for note in report.notes if report.status != "unchanged" else ():
            sources[note].append(report)
    for note, own in sources.items():
        say = log.info if note.startswith(FOUND_A_BRAIN) else log.warning
        say("%s%s: %s", own[0].source, f" and {len(own) - 1} more" if own[1:] else "", note)
