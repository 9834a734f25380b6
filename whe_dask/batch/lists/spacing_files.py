"""The files from which nnU-Net takes the spacing of TIFF results."""

import json
from contextlib import suppress

from whe_dask.batch.cases import without_channel
from whe_dask.formats import registry
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.resampling import untilted
from whe_dask.pipeline.job import Job
from whe_dask.storage import places
from whe_dask.storage.listing import joined


def spacing_file_of(job: Job, grid: VoxelGrid, is_channel: bool) -> tuple[str, list[float]]:
    """Its path, and the spacing of the job's result. `grid` is that of the job's source."""
    volume = (job.follows[1] if job.follows else grid).volume()
    folder, name = places.split(job.target)
    case = without_channel(registry.stem(name)) if is_channel else registry.stem(name)
    spacing = (untilted(volume) if job.choice.untilt else volume).spacing
    return joined(folder, f"{case}.json"), [float(f"{step:.7g}") for step in spacing]


def with_spacing(old: bytes | None, spacing: list[float]) -> bytes:
    """The content of a spacing file, with whatever else the dataset's own, `old` one says."""
    content = {}
    with suppress(ValueError, TypeError):
        content = dict(json.loads(old or b""))
    return old if old and content.get("spacing") == spacing else json.dumps(content | {"spacing": spacing}).encode()
