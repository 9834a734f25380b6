"""The demo."""

from pathlib import Path
from typing import Any

from whe_dask.errors import TargetError, WheError
from whe_dask.formats.description import Result
from whe_dask.formats.nifti.writer import write_packed
from whe_dask.formats.opening import open_volume
from whe_dask.formats.record import copy_record
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.workspace import Layout, open_workspace
from whe_dask.quality.phantom import chest_and_head
from whe_dask.storage import places
from whe_dask.viewing.preview import process_with_previews

_JOB = "phantom"


def write_phantom(folder: places.PathLike, overwrite: bool) -> tuple[str, bool]:
    """Write the phantom into `folder`. Returns its path, and whether it replaced that of an earlier demo."""
    path = str(Path(places.absolute(folder), "phantom.nii.gz"))
    again = _is_phantom(path)
    if places.exists(path) and not (again or overwrite):
        raise TargetError(f"{path} exists and is not the demo's. Choose another folder, or give --overwrite.")
    with open_workspace(path, _JOB, Layout()) as workspace:
        volume = chest_and_head()
        like = volume.replace(record=copy_record(volume, _JOB))
        write_packed(Result(workspace.result, like, like.dtype), map)
        workspace.publish()
    return path, again


def _is_phantom(path: str) -> bool:
    try:
        return (open_volume(path).record or {}).get("job") == _JOB
    except WheError:
        return False


def run_demo(folder: Path, preview: str, overwrite: bool, **options: Any) -> tuple[Report, list[str]]:
    """Write the phantom, map it and write previews. An earlier demo's files are replaced."""
    phantom, again = write_phantom(folder, overwrite)
    if "config" not in options:
        options.setdefault("preset", "ct2")
    return process_with_previews(phantom, folder / "mapped.nii.gz", preview, overwrite=overwrite or again, **options)
