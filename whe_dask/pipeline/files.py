"""The public functions from file to file."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from whe_dask.formats.opening import Choice
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.choosing import open_executor
from whe_dask.pipeline.job import Job, chosen_access, chosen_settings
from whe_dask.pipeline.masks import parse_mask
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.running import run
from whe_dask.pipeline.targets import target_output
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings
from whe_dask.storage import places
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
            return run(job, executor, progress or no_progress, log.log)


def convert(source: PathLike, target: PathLike, **options: Any) -> Report:
    """Write a scan in another format with its values untouched. The options are those of `process`."""
    return process(source, target, convert=True, **options)
