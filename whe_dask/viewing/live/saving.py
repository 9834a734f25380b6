"""Saving what the viewer shows."""

import tempfile
from typing import Any

from whe_dask.config import to_toml
from whe_dask.display.documents import check_document, write_document
from whe_dask.formats.description import Result
from whe_dask.formats.nifti.writer import write_plain
from whe_dask.method.masks import Mask
from whe_dask.pipeline.files import process
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress
from whe_dask.settings import Settings
from whe_dask.viewing.scan import Scan


def save_result(
    scan: Scan,
    settings: Settings,
    mask: Mask[Any],
    target: str,
    format: str | None,
    overwrite: bool,
    progress: Progress,
) -> Report:
    """Through `process`, so a layer that has no file is first written to one."""
    volume, choice = scan.volume, scan.choice
    options: dict[str, Any] = {"preset": settings, "mask": mask.voxels or mask.name, "format": format}
    options |= {"overwrite": overwrite, "progress": progress, "labels_by": choice.labels_by}
    if volume.files:
        return process(volume.name, target, series=choice.series, axis=choice.axis, spacing=choice.spacing, **options)
    with tempfile.TemporaryDirectory(prefix="whe-view-") as folder:
        write_plain(Result(f"{folder}/layer.nii", volume, volume.dtype), map)
        return process(f"{folder}/layer.nii", target, axis=2, **options)


def save_settings(scan: Scan | None, settings: Settings, mask: Mask[Any], path: str, overwrite: bool) -> str:
    place = check_document(path, (".toml",), [scan.volume] if scan else [], overwrite)
    heading = "# For the --config of whe map and whe batch." + f" Add --mask {mask.name}." * mask.is_found
    write_document(place, f"{heading}\n{to_toml(settings)}".encode())
    return place
