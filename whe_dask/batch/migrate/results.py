"""Whether a result of an earlier release is what this one would make."""

from typing import Any

import numpy as np

from whe_dask.batch.items import BatchJob
from whe_dask.batch.manifest import Record
from whe_dask.batch.pairs import traced_slices
from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.reader import Request
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Resolved, resolve
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.masks import open_on_grid
from whe_dask.pipeline.stages.inspecting import inspection


def facts_if_right(job: BatchJob, record: Record, executor: Executor) -> dict[str, Any] | None:
    """The facts that its record gains; None unless it has the offset, range, brain and geometry that it would get now.

    A scan that is now refused raises.
    """
    if job.is_label and record.earlier is None:  # Its voxels have been compared already.
        return {}
    source, mask = open_on_grid(job.source, job.reading, job.mask)
    # A mask that is placed in another way than it was then has another warning.
    is_placed_alike = all(note in record.facts.get("notes", ()) for each in mask.inputs for note in each.notes)
    is_right = is_placed_alike and _is_right(job, record, source, mask, executor)
    return {"slices": traced_slices(job, source)} if is_right else None


def _is_right(job: BatchJob, record: Record, source: Volume, mask: Mask[Volume], executor: Executor) -> bool:
    try:
        result = open_source(job.target, Choice(uneven=job.reading.uneven))
    except SourceError:
        return False
    if (job.is_label and source.resampled) or not _has_geometry_of(source, result, job):
        return False
    if job.settings is None:
        return True
    resolved, recorded = (
        resolve(job.settings, inspection(source, executor), mask),
        (result.record or {}).get("settings"),
    )
    if (
        recorded is None
        or recorded.get("region", "auto") != resolved.settings.region
        or (source.resampled and resolved.padding is not None)
    ):
        return False
    if resolved.settings.finds_brain and _has_head(record, source, resolved):  # Its fat was as black as gas.
        return False
    offset = recorded.get("hu_offset", 0)
    return bool(np.allclose(np.add(recorded["value_range"], 0 if offset == "auto" else offset), resolved.stored_range))


def _has_head(record: Record, source: Volume, resolved: Resolved) -> bool:
    if resolved.settings.region == "head" or record.earlier is None:
        return resolved.settings.region == "head" or bool(record.facts.get("brain_slices"))
    from whe_dask.method.head import had_head_curves

    planes = (plane for box in source.reader.stream(_slabs(source)) for plane in box)
    return any(had_head_curves(resolved.unpadded(each), source.spacing[1:], resolved.offset) for each in planes)


def _slabs(source: Volume) -> list[Request]:
    reader = source.reader
    return reader.boxes((reader.box_shape(1)[0], *reader.shape[1:]))


def _has_geometry_of(source: Volume, result: Volume, job: BatchJob) -> bool:
    """As far as the result's format holds one."""
    if not job.output.keeps_grid:
        return source.reader.frames > 1 or source.reader.shape[0] == result.reader.shape[0]
    if not job.output.in_stored_order:
        return sorted(source.shape) == sorted(result.shape) and _lies_alike(source, result, job)
    ours, theirs = source.as_stored(), result.as_stored()
    if result.format == source.format:
        same = ("axes", "units", "is_list", "fourth")
        if any(getattr(ours.layout, name) != getattr(theirs.layout, name) for name in same):
            return False
    return ours.shape == theirs.shape and _lies_alike(ours, theirs, job)


def _lies_alike(source: Volume, result: Volume, job: BatchJob) -> bool:
    if job.output.keeps_slices or result.geometry == "none":
        return True
    if source.geometry != "full":
        return bool(np.allclose(sorted(source.spacing), sorted(result.spacing), rtol=1e-4))
    return bool(np.allclose(source.affine, result.affine, rtol=1e-4, atol=1e-3))
