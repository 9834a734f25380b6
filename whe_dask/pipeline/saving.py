"""Writing what is in memory, by the stages of a conversion."""

import os
from collections.abc import Mapping
from typing import Any

from whe_dask.errors import ArgumentError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.files import run_job
from whe_dask.pipeline.in_memory import Held, is_image
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.targets import target_output
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import Access, will_write


def save(
    image: Any,
    target: PathLike,
    like: Any = None,
    *,
    spacing: Any = None,
    colour: bool | None = None,
    format: str | None = None,
    compress: bool | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Write an image that is in memory, or lazy, in any format. Returns the report, as `convert` does.

    What `tone_map_image` has made is written with the record of its settings, as `process` would write it.

    Parameters
    ----------
    image
        A `Volume`; an image of nibabel, SimpleITK or xarray; or a NumPy, Dask or Zarr array.
    like
        The scan whose geometry a plain array gets: its path, or such an image. The array's axes are in the order of
        that scan's own: `Volume.data` for a path or a `Volume`, `get_fdata` for nibabel, and `GetArrayFromImage` for
        SimpleITK. DICOM can be written only like a DICOM scan. Without `like`, the order is (slice, row, column).
    spacing
        Millimetres between slices, rows and columns, in place of the image's.
    colour
        Whether the last axis of a plain array without `like` is red, green and blue. By default it is if it has
        three entries.
    target, format, compress, overwrite, storage_options
        As for `process`.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder, scan = tempfile.mkdtemp(), whe.phantom(12, 96)
    >>> whe.save(whe.tone_map_image(scan, preset="ct2"), f"{folder}/mapped.nii.gz").status
    'done'
    >>> whe.save(scan.data > 300, f"{folder}/bones.nrrd", like=scan).orientation
    'SPL'
    """
    with Access.of(storage_options).granted():
        place = will_write(places.absolute(target))
        output = target_output(place, format)
        if isinstance(like, str | os.PathLike):
            like = open_source(places.absolute(like))
        volume = _with_its_source(_volume(image, like, spacing, colour))
        job = Job(volume.name, place, output, None, compress=compress, overwrite=overwrite, volume=volume)
        return run_job(job, Executor.of(), are_notes_logged=True)


def _volume(image: Any, like: Any, spacing: Any, colour: bool | None) -> Volume:
    if isinstance(image, str | os.PathLike):
        raise ArgumentError("save takes the image first, and then its path. From file to file, use convert.")
    if like is not None:
        if is_image(image) or not is_image(like):
            raise ArgumentError(
                "`like` gives a plain array the geometry of a path, a Volume or an image. Leave it out."
            )
        return Held.of(like, spacing=spacing).lend_to(image)
    if isinstance(image, Volume):
        steps = Choice.of(spacing=spacing).spacing
        return image.spaced(steps) if steps else image
    shape = () if is_image(image) else tuple(getattr(image, "shape", ()))
    if colour is None and (colour := len(shape) > 2 and shape[-1] == 3) and len(shape) == 3:
        log.warning("The array's last axis is taken for red, green and blue. If it is not, give colour=False.")
    return Held.of(image, spacing=spacing, is_colour=bool(colour)).volume()


def _with_its_source(volume: Volume) -> Volume:
    """`volume`, which lists the file that it was mapped from, so that nothing is written over that."""
    is_from_a_file = not volume.files and os.path.isabs(volume.name) and places.exists(volume.name)  # noqa: PTH117
    return volume.replace(files=(volume.name,)) if is_from_a_file else volume
