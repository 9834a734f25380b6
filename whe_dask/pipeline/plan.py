"""Choosing slab size, blocks of levels and concurrency to fit a memory limit. Pure arithmetic."""

import math
from dataclasses import dataclass

import numpy as np

from whe_dask.errors import MemoryLimitError
from whe_dask.formats.reader import Reader
from whe_dask.method.equaliser import Equaliser
from whe_dask.pipeline.resources import MB, Resources, in_words

# In voxels. Smaller slabs are all overhead. They grow past the usual size only to keep a store's files few.
_SMALL_SLAB, _USUAL_SLAB, _LARGE_SLAB = 1 << 18, 1 << 22, 1 << 25
_FEWEST_SLABS, _MOST_SLABS = 8, 128
# Blocks of the coarse histogram gain nothing from being larger, and smaller ones make too many files.
_BLOCK_BYTES = (48 * MB, 24 * MB, 12 * MB, 6 * MB, 3 * MB)
# Besides a slab itself, Zarr holds its chunks, packed and decoded; writing adds a shard and the pyramid.
_READ_COPIES, _WRITE_COPIES = 2, 4
# Where data must be cut across, chunks with fewer voxels than this would be mostly file handling.
_SMALL_CHUNK = 1 << 15
# Of a box that is staged or exported: as read, rescaled, reordered, encoded, and the next one under way.
_STREAM_COPIES = 6
_KEPT_BYTES = 32 * MB
_THREAD_BYTES = 12 * MB
# Cores differ in speed, and with one task each all wait for the slowest. But a part of a slice is worth a task only
# with this many pixels times levels, and each leaves a plane that waits for the sum.
_TASKS_PER_WORKER, _PART_VALUES, _WAITING_BYTES = 8, 1 << 25, 1 << 25
# Handing out more parts than this takes a cluster's scheduler about as long as mapping whole slabs would.
_MOST_PARTS = 1024


@dataclass(frozen=True)
class Plan:
    """How a job is cut up. None of it changes the values of the result.

    Attributes
    ----------
    workers
        Tasks at a time.
    slab
        Slices in a task, and in a shard of a Zarr result; a power of two.
    parts
        Tasks that share the levels of one slice.
    level_block
        The most levels that a task convolves at once.
    layer_block
        In volume mode, the layers of cells that a task counts.
    memory, disk
        The projected peaks in bytes; `memory_limit` is what was allowed.
    """

    workers: int
    slab: int
    slabs: int
    parts: int
    level_block: int
    layer_block: int
    memory: int
    memory_limit: int
    disk: int


@dataclass(frozen=True)
class Demand:
    """A job as the planner sees it. `equaliser` has the most levels that the range might bring; None converts."""

    name: str
    source: Reader
    mask: Reader | None
    equaliser: Equaliser | None
    dtype: np.dtype
    # If the result goes through a working store to a single file, the axis along which that is written.
    export_axis: int | None = None
    named_mask: bool = False

    @property
    def plane(self) -> int:
        return math.prod(self.source.shape[1:])

    @property
    def inputs(self) -> list[Reader]:
        return [self.source] if self.mask is None else [self.source, self.mask]

    @property
    def result_bytes(self) -> int:
        """Of one voxel."""
        return self.dtype.itemsize * math.prod(self.source.channels)


def needs_staging(reader: Reader, slab: int) -> bool:
    """Whether reading slab by slab would decode the same data again and again."""
    return reader.sequential or reader.grain[0] > slab


def staging_box(reader: Reader, slab: int) -> tuple[int, ...]:
    """How much of `reader` is copied at a time: about a slab, but enough to leave chunks of a fair size."""
    return reader.box_shape(max(slab * reader.shape[1] * reader.shape[2], reader.grain[0] * _SMALL_CHUNK // slab))


def export_chunks(shape: tuple[int, ...], slab: int, axis: int) -> tuple[int, ...]:
    """Chunks of a store that is filled slab by slab, and then read along `axis`."""
    chunks = [min(slab, shape[0]), *shape[1:]]
    if axis:
        fair = math.ceil(_SMALL_CHUNK / (chunks[0] * shape[3 - axis]))
        chunks[axis] = min(shape[axis], max(fair, shape[axis] * chunks[0] // shape[0]))
    return tuple(chunks)


def make_plan(demand: Demand, resources: Resources) -> Plan:
    """Prefer the usual slab, then many workers; smaller slabs only to keep two workers, or at last one."""
    depths = [usual_slab(demand.source.shape)]
    while depths[-1] > 1:
        depths.append(depths[-1] // 2)
    most = resources.workers
    for fewest in (most,) if resources.fixed_threads else (min(2, most), 1):
        for slab in depths:
            for workers in range(most, fewest - 1, -1):
                plan = _plan(demand, resources, workers, slab)
                if plan.memory <= resources.memory:
                    return plan
    needed = in_words(min(_plan(demand, resources, most if resources.fixed_threads else 1, n).memory for n in depths))
    remedy = f"Give --memory {needed} or more."
    if resources.fixed_threads:
        remedy = (
            f"That is for each worker of {resources.fixed_threads} threads; give them more memory or fewer threads."
        )
    raise MemoryLimitError(f"{demand.name} needs at least {needed}, but may use {in_words(resources.memory)}. {remedy}")


def usual_slab(shape: tuple[int, ...]) -> int:
    """It depends on the shape alone, so that a store's files are the same on any machine with the memory."""
    slices, plane = shape[0], shape[1] * shape[2]
    depth = min(max(slices / _FEWEST_SLABS, _SMALL_SLAB / plane), _USUAL_SLAB / plane)
    depth = max(depth, min(2 * (slices - 1) / _MOST_SLABS, _LARGE_SLAB / plane), 1)
    return min(1 << int(math.log2(depth)), 1 << (slices - 1).bit_length())


def _plan(demand: Demand, resources: Resources, workers: int, slab: int) -> Plan:
    source, equaliser = demand.source, demand.equaliser
    slices, slabs = source.frames * source.shape[0], source.frames * math.ceil(source.shape[0] / slab)
    task, disk = _slab_bytes(demand, slab), _disk_bytes(demand, slab)
    shared, parts, level_block, layer_block = 0, 1, 0, 0
    if equaliser is not None:
        grid = equaliser.grid
        cells, layer = math.prod(grid.cells), math.prod(grid.cells[-2:])
        level_block = min(grid.page_size, equaliser.levels)
        # The kernel in float64 while its spectrum is made, the spectrum, and the pieces it is sampled in.
        shared = 24 * math.prod(n + 1 for n in grid.cells) + 30 * MB
        # The transposed plane, the scale and the counts for it; and the look-up's table of one row of cells.
        task += 28 * layer + 16 * grid.cells[-1] * level_block
        if len(grid.cells) == 3:
            extra, level_block, layer_block = _volume_blocks(equaliser, slab, resources.room(workers, shared) - task)
            task += extra
            disk += 2 * 4 * cells * (equaliser.levels + 2)
        else:
            task += 4 * cells * level_block
            parts = _parts(equaliser, slices, min(slab, source.shape[0]), workers)
            if parts > 1:  # The partial planes of a slab wait for their sum.
                task += 4 * demand.plane * parts * min(slab, source.shape[0])
    task = max(task, _stream_bytes(demand, slab))
    if not layer_block and not resources.fixed_threads:
        workers = min(workers, max(slices * parts if parts > 1 else slabs, 2))
    memory = resources.peak(workers, shared, task)
    return Plan(workers, slab, slabs, parts, level_block, layer_block, memory, resources.memory, disk)


def _parts(equaliser: Equaliser, slices: int, slab: int, workers: int) -> int:
    """Enough tasks for each slice to fill the workers; where that is cheap, enough to fill them several times."""
    grid, filling, rounds = equaliser.grid, math.ceil(workers / slices), 1
    if grid.exact and workers > 1:  # A coarser grid merges levels, which leaves most of its pages unused.
        plane = math.prod(grid.shape)
        affordable = min(plane * equaliser.levels // _PART_VALUES, _WAITING_BYTES // (4 * plane * slab))
        wanted = min(math.ceil(_TASKS_PER_WORKER * workers / slices), _MOST_PARTS // slices)
        rounds = max(1, min(affordable, wanted) // filling)
    return min(len(grid.pages(equaliser.levels)), filling * rounds)


def _slab_bytes(demand: Demand, slab: int) -> int:
    """What a task needs to read a slab, work through its slices and write the result."""
    voxels = slab * demand.plane
    read = sum(max(voxels, math.prod(each.grain)) * each.voxel_bytes for each in demand.inputs)
    written, colours = voxels * demand.result_bytes, 12 * voxels * sum(demand.source.channels)
    # The three follow one another, but the allocator keeps some of what each frees.
    phases = [_READ_COPIES * read, demand.plane * _bytes_per_pixel(demand) + colours, _WRITE_COPIES * written]
    return _THREAD_BYTES + read + written + max(phases) + min(sum(phases) - max(phases), _KEPT_BYTES)


def _stream_bytes(demand: Demand, slab: int) -> int:
    """What a thread needs to stage the inputs and to export the result."""
    staged = [each for each in demand.inputs if needs_staging(each, slab)]
    boxes = [math.prod(staging_box(each, slab)) * each.voxel_bytes for each in staged]
    shape, axis = demand.source.shape, demand.export_axis
    if axis is not None:
        boxes.append(math.prod(shape) // shape[axis] * export_chunks(shape, slab, axis)[axis] * demand.result_bytes)
    return _THREAD_BYTES + _STREAM_COPIES * max(boxes, default=0)


def _disk_bytes(demand: Demand, slab: int) -> int:
    """The staged inputs, and the result with its pyramid or its working store, if none of it compresses."""
    staged = sum(each.voxel_bytes for each in demand.inputs if needs_staging(each, slab))
    result = demand.result_bytes * (4 / 3 if demand.export_axis is None else 2)
    return math.ceil(demand.source.frames * math.prod(demand.source.shape) * (staged + result))


def _bytes_per_pixel(demand: Demand) -> int:
    """A slice's levels, fractions, partial sums and result, and the temporaries of decoders, dithering and masks."""
    dithered = demand.equaliser is not None and demand.equaliser.dither_levels
    return 22 + 12 * dithered + 8 * (demand.source.dtype.itemsize > 2) + 12 * demand.named_mask


def _volume_blocks(equaliser: Equaliser, slab: int, room: int) -> tuple[int, int, int]:
    """The bytes that the hungriest of the three stages adds to a task, and the blocks of levels and of layers."""
    choices = [_blocks_of(equaliser, slab, size) for size in _BLOCK_BYTES]
    return next((choice for choice in choices if choice[0] <= room), min(choices))


def _blocks_of(equaliser: Equaliser, slab: int, budget: int) -> tuple[int, int, int]:
    grid = equaliser.grid
    layers, level_bytes = grid.cells[0], 4 * math.prod(grid.cells[1:])
    level_block = min(equaliser.levels + 3, max(2, budget // (layers * level_bytes))) // 2 * 2
    layer_block = max(1, min(layers // _FEWEST_SLABS, 4, budget // (level_bytes * (equaliser.levels + 2))))
    counting = 2 * layer_block * level_bytes * levels_counted_at_once(equaliser, level_block)
    convolving = layers * level_bytes * (3 * level_block + 8)
    around = min(layers, math.ceil(slab * layers / grid.shape[0]) + 2)
    page = min(grid.page_size, equaliser.levels)
    looking_up = level_bytes * ((around + 1) * page + (around + 2 * layer_block) * (page + 2 * level_block))
    if page < equaliser.levels:
        looking_up += 4 * slab * math.prod(grid.shape[1:])
    return max(counting, convolving, looking_up), level_block, layer_block


def levels_counted_at_once(equaliser: Equaliser, level_block: int) -> int:
    """Whole blocks that cover a page, so that a scan is usually counted in one pass."""
    return math.ceil((min(equaliser.grid.page_size, equaliser.levels) + 2) / level_block) * level_block
