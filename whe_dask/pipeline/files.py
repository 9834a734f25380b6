"""The public functions from file to file."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from whe_dask.errors import RunError, writing
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.choosing import open_executor
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.resources import Resources
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.hint import hint_at_presets
from whe_dask.pipeline.inputs import open_inputs
from whe_dask.pipeline.job import Job, chosen_access, chosen_settings
from whe_dask.pipeline.masks import parse_mask
from whe_dask.pipeline.plan import make_plan, needs_one_worker
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.run import Draft, dry_run, produce, publish
from whe_dask.pipeline.targets import check_replaceable, target_output
from whe_dask.pipeline.work import VALUES_STEP, Notes
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.partials import sweeping
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import will_write


def process(
    source: PathLike,
    target: PathLike,
    *,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    scheduler: PathLike | None = None,
    format: str | None = None,
    series: str | int | None = None,
    axis: int | None = None,
    uneven: str = "resample",
    dry_run: bool = False,
    progress: Progress | None = None,
    convert: bool = False,
    spacing: Any = None,
    untilt: bool = False,
    compress: bool | None = None,
    afterwards: Callable[[Volume, Volume], None] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    anonymous: bool = False,
    labels_by: str | None = None,
    **settings: Any,
) -> Report:
    """Tone-map a scan from file to file, out of core.

    The target appears whole or not at all. After an interruption the same call continues.

    Parameters
    ----------
    source, series, axis, uneven, spacing, untilt
        As for `open_volume`.
    target, format
        The name picks the format: .zarr, .nii, .nii.gz, .nrrd, .nhdr, .mha, .mhd, .png or .tif. The formats
        `"dicom-capture"`, `"dicom"`, `"png-slices"` and `"jpeg-slices"` write a file for each slice into a folder.
    mask
        `"fov"`, `"body"`, a file, or an array in the order of `Volume.data`.
    labels_by
        How a mask file is placed where it has the scan's shape, but another geometry: `"voxel"` for voxel, or by its
        `"geometry"`. By default voxel for voxel with a warning, unless its axes are merely flipped or exchanged.
    preset, config, **settings
        Fields of `Settings` override the TOML file `config`, which overrides the preset.
    memory, workers
        The peak resident memory of the run, in bytes or as "1GB", and the most tasks at a time.
    client, scheduler
        A `distributed.Client`; or "local", an address, a scheduler file, or a .toml file for dask-jobqueue.
    overwrite
        Whether an existing result may be replaced.
    dry_run
        Check and plan, but write nothing.
    progress
        Called with the name of a stage, the steps done and the steps in all.
    convert
        Leave the values untouched.
    compress
        For NRRD and MetaImage. By default .nrrd and .mha are compressed, and .nhdr and .mhd are not.
    afterwards
        Called with the source and the result as volumes, once the target is in place. If it is interrupted, the same
        call repeats only this. Previews are made so.
    storage_options, anonymous
        For a source, mask or target that is an fsspec URL: fsspec's options, and whether the sources are in a public
        bucket, to be read without credentials.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> whe.process(scan, f"{folder}/mapped.zarr", preset="ct2").value_range
    (-1024.0, 3071.0)
    """
    with chosen_access(storage_options, anonymous, config).granted():
        target = will_write(places.absolute(target))
        choice = Choice.of(series, axis, uneven, spacing, untilt, labels_by)
        chosen, output = chosen_settings(convert, preset, config, mask, settings), target_output(target, format)
        inside = parse_mask(mask).through(
            lambda each: places.absolute(each) if isinstance(each, str | os.PathLike) else each
        )
        job = Job(
            places.absolute(source), target, output, chosen, inside, choice, compress, overwrite, dry_run, afterwards
        )
        with open_executor(memory, workers, client, scheduler, config, dry_run) as executor:
            return run_job(job, executor, progress or no_progress, are_notes_logged=True)


def convert(source: PathLike, target: PathLike, **options: Any) -> Report:
    """Write a scan in another format with its values untouched. The options are those of `process`.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> whe.convert(scan, f"{folder}/scan.nrrd").shape
    (20, 96, 96)
    """
    return process(source, target, convert=True, **options)


def run_job(job: Job, executor: Executor, progress: Progress = no_progress, are_notes_logged: bool = False) -> Report:
    """Plan a job, produce its draft, and publish that unless something is in the target's way."""
    started, notes = time.perf_counter(), Notes(are_notes_logged)
    if not executor.is_local and needs_one_worker(job):
        report = _on_one_worker(job, executor, progress, notes)
    else:
        with open_inputs(job) as inputs:
            if not (inputs.earlier_work and inputs.earlier_work.began_publishing):
                _check_replaceable(job)
            plan = make_plan(inputs, executor.resources())
            if job.dry_run:
                report = dry_run(inputs, plan, notes)
            else:
                beside = [places.split(job.target)[0]] if places.has_partials(job.target) else []
                with sweeping(beside), produce(inputs, plan, executor, notes, progress) as draft:
                    report = _deliver(draft)
    return replace(report, seconds=time.perf_counter() - started)


def _check_replaceable(job: Job) -> None:
    with writing(job.target):
        check_replaceable(job.target, job.overwrite, job.output)
        for path in job.sidecars:
            check_replaceable(path, job.overwrite)


def _deliver(draft: Draft) -> Report:
    """Publish the draft, and call the job's callback. Returns the report."""
    job = draft.inputs.job
    if not draft.is_published:
        if not draft.workspace.may_be_half_published:
            _check_replaceable(job)
        publish(draft)
    if job.callback:
        try:
            job.callback(draft.made.source, draft.made.result or _open_result(job, draft.inputs.source))
        except RunError:
            draft.workspace.shrink(VALUES_STEP)
            raise
    return draft.report


def _open_result(job: Job, source: Volume) -> Volume:
    result = open_source(job.target, Choice(uneven=job.reading.uneven))
    return result.spaced(source.spacing) if job.choice.spacing and job.output.keeps_slices else result


def _on_one_worker(job: Job, executor: Executor, progress: Progress, notes: Notes) -> Report:
    executor.start(1)
    paths = [job.source, *(each for each in job.mask.inputs if isinstance(each, str))]
    executor.check(paths if places.is_url(job.target) else [*paths, places.nearest_folder(job.target)])
    graph = Graph("Working on one worker", executor.resources().of_one_worker())
    graph.add(_whole_job, replace(job, callback=None))
    (report,) = executor.run(graph, progress)
    notes.add(*report.notes)
    if job.settings:
        hint_at_presets(job.settings, report.values)
    if job.callback and not job.dry_run:
        job.callback(open_source(job.source, job.choice), open_source(job.target))
    return replace(report, plan=replace(report.plan, route=f"All on one worker of the cluster. {report.plan.route}"))


def _whole_job(resources: Resources, job: Job) -> Report:
    return run_job(job, Executor(resources))
