"""The public functions from file to file."""

from typing import Any

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats import places
from whe_dask.formats.opening import check_uneven
from whe_dask.formats.places import PathLike
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.run import Order, run
from whe_dask.pipeline.schedulers import open_executor
from whe_dask.pipeline.targets import target_format
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings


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
    **settings: Any,
) -> Report:
    """Tone-map a scan from file to file, out of core.

    The target appears whole or not at all. After an interruption the same call continues.

    Parameters
    ----------
    source, series, axis, uneven
        As for `open_volume`.
    target, format
        The name picks the format: .zarr, .nii, .nii.gz, .png or .tif. `format="dicom"` writes a series into a folder.
    mask
        `"fov"`, `"body"`, a file on the same grid, or an array in the order of `Volume.data`.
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
    """
    target = places.absolute(target)
    check_uneven(uneven)
    chosen = chosen_settings(convert, preset, config, mask, settings)
    kind = target_format(target, format)
    order = Order(places.absolute(source), target, kind, chosen, mask, series, axis, uneven, overwrite, dry_run)
    with open_executor(memory, workers, client, scheduler, config, dry_run) as executor:
        return run(order, executor, progress or no_progress, log.log)


def convert(source: PathLike, target: PathLike, **options: Any) -> Report:
    """Write a scan in another format with its values untouched. The options are those of `process`."""
    return process(source, target, convert=True, **options)


def chosen_settings(
    convert: bool, preset: str | Settings | None, config: PathLike | None, mask: Any, settings: dict[str, Any]
) -> Settings | None:
    """None for a conversion, which must not be given any."""
    chosen = load_settings(preset, config, settings)
    if convert and (settings or preset is not None or mask is not None):
        raise ArgumentError("A conversion leaves the values untouched. Leave out the settings, preset and mask.")
    return None if convert else chosen
