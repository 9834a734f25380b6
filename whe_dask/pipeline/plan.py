"""The plan of a run: how it reads, where it keeps its work, and how it writes. Nothing later decides any of that."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING

from whe_dask.formats.opening import needs_local_copy
from whe_dask.method.resolving import Resolved, provisional
from whe_dask.pipeline.budget import Budget, Footprint, comes_in_slabs, fit, histogram_bytes, needs_copy
from whe_dask.pipeline.execution.resources import Resources
from whe_dask.pipeline.inputs import Inputs
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.resume.workspace import Layout
from whe_dask.storage import places

if TYPE_CHECKING:  # A conversion needs no numba.
    from whe_dask.method.equaliser import Equaliser

# A result takes this share of its voxels' bytes at best; with a Zarr pyramid, this much at worst.
_BEST_COMPRESSION, _WITH_PYRAMID = 0.1, 4 / 3


class Reading(StrEnum):
    DIRECT = "direct"
    COPY = "copy"
    STREAM = "stream"


class Writing(StrEnum):
    DIRECT = "direct"
    GATHERED = "gathered"


_IN_WORDS = {
    Reading.DIRECT: "Read the source slab by slab.",
    Reading.COPY: "Copy the source once, into {array}.",
    Reading.STREAM: "Unpack the source as a stream.",
}
_WRITING_IN_WORDS = {
    Writing.DIRECT: "Write each slab straight into the result",
    Writing.GATHERED: "Gather the slabs in {array}, and write the file from there",
}


@dataclass(frozen=True)
class Plan(Budget):
    """How a job is cut up, and which way its voxels take. None of it changes the values of the result.

    Attributes
    ----------
    disk, least_disk
        The bytes of the work folder if nothing compresses, and at best.
    histogram_disk
        The part of `disk` that volume mode's histogram takes.
    reading, copies_mask, writing
        Whether tasks read the source itself, a working copy or a stream; the same for the mask; and whether they
        write the result itself, or an array from which it is then exported.
    in_memory
        Whether the work arrays are in memory. Otherwise they are Zarr arrays in the work folder, with a journal.
    uploads
        Whether the result is uploaded from a temporary work folder. Otherwise that folder is beside the target.
    route
        All that in words.
    """

    disk: int
    least_disk: int
    histogram_disk: int
    reading: Reading
    copies_mask: bool
    writing: Writing
    in_memory: bool
    uploads: bool
    route: str = ""

    @property
    def layout(self) -> Layout:
        """What must be equal for one run to continue another's work."""
        return Layout(self.slab, self.level_block, self.layer_block, self.writing.value)


def needs_one_worker(job: Job) -> bool:
    """Whether it reads or writes through a local copy, which a cluster's other workers cannot see.

    This is asked before `make_plan`, because that worker is the one to open the source.
    """
    masks = (each for each in job.mask.inputs if isinstance(each, str))
    is_uploaded = places.is_url(job.target) and not job.output.remote
    return is_uploaded or needs_local_copy(job.source, job.choice.format) or any(map(needs_local_copy, masks))


def make_plan(inputs: Inputs, resources: Resources) -> Plan:
    """The plan for a job, from its headers alone. It continues earlier work if the memory allows."""
    job, earlier, footprint = inputs.job, inputs.earlier_work, _footprint(inputs)
    budget = fit(footprint, resources, earlier.layout[:3] if earlier else None)
    reading, writing = _reading(inputs, budget, resources), _writing(inputs, resources)
    copies_mask = footprint.mask is not None and needs_copy(footprint.mask, budget.slab)

    voxels = footprint.source.frames * math.prod(footprint.source.shape)
    result, histogram = voxels * footprint.result_bytes, histogram_bytes(footprint)
    arrays = result if writing is Writing.GATHERED else 0
    arrays += voxels * footprint.source.voxel_bytes if reading is Reading.COPY else 0
    arrays += voxels * footprint.mask.voxel_bytes if footprint.mask and copies_mask else 0
    is_plain_file = writing is Writing.DIRECT and not job.output.is_folder

    keeps_no_work = not (job.is_resumable or resources.is_cluster)
    by_slice = job.settings is not None and job.settings.mode == "slice"
    in_memory = keeps_no_work and by_slice and not earlier and budget.memory + arrays <= budget.memory_limit
    budget, on_disk = (replace(budget, memory=budget.memory + arrays), 0) if in_memory else (budget, arrays)
    plan = Plan(
        **vars(budget),
        disk=on_disk + histogram + math.ceil(result * (_WITH_PYRAMID if job.output.is_folder else 1)),
        least_disk=on_disk + int(result * (1 if is_plain_file else _BEST_COMPRESSION)),
        histogram_disk=histogram,
        reading=reading,
        copies_mask=copies_mask,
        writing=writing,
        in_memory=in_memory,
        uploads=places.is_url(job.target) and (keeps_no_work or not job.output.remote),
    )
    return replace(plan, route=_in_words(plan, job))


def equaliser_for(inputs: Inputs, resolved: Resolved) -> "Equaliser":
    from whe_dask.method.equaliser import Equaliser

    return Equaliser.of(resolved, inputs.source.reader.shape, inputs.source.spacing, inputs.source.inverted)


def export_axis(inputs: Inputs) -> int | None:
    """The axis along which a single file is written. None for a folder."""
    output = inputs.job.output
    return None if output.is_folder else inputs.source.axes.index(0) if output.in_stored_order else 0


def _footprint(inputs: Inputs) -> Footprint:
    source, settings = inputs.source, inputs.job.settings
    plane = source.reader.shape[1:]
    equaliser = equaliser_for(inputs, provisional(settings, plane, source.dtype)) if settings else None
    mask = inputs.mask.through(lambda volume: volume.reader)
    return Footprint(
        source.name, source.reader, mask.voxels, equaliser, inputs.result_dtype, export_axis(inputs), mask.is_found
    )


def _reading(inputs: Inputs, budget: Budget, resources: Resources) -> Reading:
    """A stream spares the copy, but it can be read only once, in order, and in this process."""
    source, settings = inputs.source, inputs.job.settings
    if not needs_copy(source.reader, budget.slab):
        return Reading.DIRECT
    is_one_pass = settings and settings.fixed_range and settings.mode == "slice" and budget.parts == 1
    is_read_again = inputs.job.callback or source.resampled
    streams = is_one_pass and not (is_read_again or resources.is_cluster) and comes_in_slabs(source.reader, budget.slab)
    return Reading.STREAM if streams else Reading.COPY


def _writing(inputs: Inputs, resources: Resources) -> Writing:
    """Threads can share a file of plain voxels. Machines cannot: network file systems mix up what they write."""
    output = inputs.job.output
    is_in_order = not output.in_stored_order or inputs.source.axes == (0, 1, 2)
    is_direct = output.is_folder or (output.head and is_in_order and not resources.is_cluster)
    return Writing.DIRECT if is_direct else Writing.GATHERED


def _in_words(plan: Plan, job: Job) -> str:
    array = "memory" if plan.in_memory else "a Zarr array"
    steps = [_IN_WORDS[plan.reading], *(["Copy the mask once, into {array}."] if plan.copies_mask else [])]
    if job.settings:
        steps.append("Count, convolve and look up the whole volume." if plan.layer_block else "Map slice by slice.")
    folder = "in a temporary folder. Upload it." if plan.uploads else "in a work folder beside the target."
    return " ".join([*steps, f"{_WRITING_IN_WORDS[plan.writing]}, {folder}"]).format(array=array)
