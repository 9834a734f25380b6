"""Choosing slab size, blocks of levels and concurrency to fit a memory limit. Pure arithmetic."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from whe_dask.errors import MemoryLimitError
from whe_dask.formats.reader import Reader
from whe_dask.pipeline.execution.resources import MB, Resources, in_words

if TYPE_CHECKING:  # A conversion needs no numba.
    from whe_dask.method.equaliser import Equaliser

# In voxels. Smaller slabs are all overhead. They grow past the usual size only to keep a store's files few.
_SMALL_SLAB, _USUAL_SLAB, _LARGE_SLAB = 1 << 18, 1 << 22, 1 << 25
_FEWEST_SLABS, _MOST_SLABS = 8, 128
# Blocks of the coarse histogram gain nothing from being larger, and smaller ones make too many files.
_BLOCK_BYTES = (48 * MB, 24 * MB, 12 * MB, 6 * MB, 3 * MB)
# Besides a slab itself, Zarr holds its chunks, packed and decoded; writing adds a shard and the pyramid.
_READ_COPIES, _WRITE_COPIES = 2, 4
# Where data must be cut across, chunks with fewer voxels than this would be mostly file handling.
_SMALL_CHUNK = 1 << 15
# Of a box that is copied or exported: as read, rescaled, reordered, encoded, and the next one under way.
_STREAM_COPIES = 6
_KEPT_BYTES = 32 * MB
_THREAD_BYTES = 12 * MB
_LINE_BYTES, _CELL_LINE_BYTES = 120, 300
# Cores differ in speed, and with one task each all wait for the slowest. But a part of a slice is worth a task only
# with this many pixels times levels, and each leaves a plane that waits for the sum.
_TASKS_PER_WORKER, _PART_VALUES, _WAITING_BYTES = 8, 1 << 25, 1 << 25
# Handing out more parts than this takes a cluster's scheduler about as long as mapping whole slabs would.
_MOST_PARTS = 1024


@dataclass(frozen=True)
class Budget:
    """How a job is cut up to fit the memory.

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
    memory
        The projected peak in bytes; `memory_limit` is what was allowed.
    """

    workers: int
    slab: int
    slabs: int
    parts: int
    level_block: int
    layer_block: int
    memory: int
    memory_limit: int


@dataclass(frozen=True)
class Footprint:
    """The sizes of what a job reads, computes and writes.

    `equaliser` has the most levels that the range might bring; None converts.
    """

    name: str
    source: Reader
    mask: Reader | None
    equaliser: "Equaliser | None"
    dtype: np.dtype
    # If the result goes through a working store to a single file, the axis along which that is written.
    export_axis: int | None = None
    finds_mask: bool = False

    @property
    def plane(self) -> int:
        return math.prod(self.source.shape[1:])

    @property
    def inputs(self) -> list[Reader]:
        return [self.source] if self.mask is None else [self.source, self.mask]

    @property
    def channels(self) -> tuple[int, ...]:
        """Of the result."""
        return self.source.channels or (self.equaliser.channels if self.equaliser else ())

    @property
    def result_bytes(self) -> int:
        """Of one voxel."""
        return self.dtype.itemsize * math.prod(self.channels)


def needs_copy(reader: Reader, slab: int) -> bool:
    """Whether reading slab by slab would decode the same data again and again."""
    return reader.sequential or reader.grain[0] > slab


def comes_in_slabs(reader: Reader, slab: int) -> bool:
    """Whether it can only be read forwards, and whole slices come one after another."""
    return reader.sequential and reader.grain[0] == 1 and copy_box(reader, slab)[1:] == reader.shape[1:]


def copy_box(reader: Reader, slab: int) -> tuple[int, ...]:
    """How much of `reader` is copied at a time: about a slab, but enough to leave chunks of a fair size."""
    return reader.box_shape(max(slab * reader.shape[1] * reader.shape[2], reader.grain[0] * _SMALL_CHUNK // slab))


def export_chunks(shape: tuple[int, ...], slab: int, axis: int) -> tuple[int, ...]:
    """Chunks of a store that is filled slab by slab, and then read along `axis`."""
    chunks = [min(slab, shape[0]), *shape[1:]]
    if axis:
        fair = math.ceil(_SMALL_CHUNK / (chunks[0] * shape[3 - axis]))
        chunks[axis] = min(shape[axis], max(fair, shape[axis] * chunks[0] // shape[0]))
    return tuple(chunks)


def fit(footprint: Footprint, resources: Resources, earlier: tuple[int, ...] | None = None) -> Budget:
    """Prefer the usual slab, then many workers; smaller slabs only to keep two workers, or at last one.

    Before all that comes the `earlier` slab, level block and layer block of an interrupted run.
    """
    depths = [usual_slab(footprint.source.shape)]
    while depths[-1] > 1:
        depths.append(depths[-1] // 2)
    most = resources.workers
    tiers = [(depths, None, fewest) for fewest in (min(2, most), 1)]
    for slabs, blocks, fewest in [([earlier[0]], earlier[1:], 1), *tiers] if earlier else tiers:
        for slab, workers in product(slabs, [most] if resources.fixed_threads else range(most, fewest - 1, -1)):
            if (budget := _budget(footprint, resources, workers, slab, blocks)).memory <= resources.memory:
                return budget
    needed = in_words(
        min(_budget(footprint, resources, most if resources.fixed_threads else 1, n).memory for n in depths)
    )
    remedy = f"Give --memory {needed} or more."
    if resources.fixed_threads:
        remedy = (
            f"That is for each worker of {resources.fixed_threads} threads; give them more memory or fewer threads."
        )
    raise MemoryLimitError(
        f"{footprint.name} needs at least {needed}, but may use {in_words(resources.memory)}. {remedy}"
    )


def usual_slab(shape: tuple[int, ...]) -> int:
    """It depends on the shape alone, so that a store's files are the same on any machine with the memory."""
    slices, plane = shape[0], shape[1] * shape[2]
    depth = min(max(slices / _FEWEST_SLABS, _SMALL_SLAB / plane), _USUAL_SLAB / plane)
    depth = max(depth, min(2 * (slices - 1) / _MOST_SLABS, _LARGE_SLAB / plane), 1)
    return min(1 << int(math.log2(depth)), 1 << (slices - 1).bit_length())


def _budget(
    footprint: Footprint, resources: Resources, workers: int, slab: int, blocks: tuple[int, ...] | None = None
) -> Budget:
    source, equaliser = footprint.source, footprint.equaliser
    slices, slabs = source.frames * source.shape[0], source.frames * math.ceil(source.shape[0] / slab)
    task = _slab_bytes(footprint, slab)
    shared, parts, level_block, layer_block = 0, 1, 0, 0
    if equaliser is not None:
        grid = equaliser.grid
        cells, layer = math.prod(grid.cells), math.prod(grid.cells[-2:])
        level_block = min(grid.block_size, equaliser.levels)
        # The kernel in float64 while its spectrum is made, the spectrum, and the pieces it is sampled in.
        shared = 24 * math.prod(n + 1 for n in grid.cells) + 30 * MB
        # The transposed plane, the scale and the counts for it; and the look-up's table of one row of cells.
        task += 28 * layer + 16 * grid.cells[-1] * level_block
        task += equaliser.way.working_bytes
        if equaliser.resolved.settings.finds_brain:  # The votes and their kernel, and the blocks at their finest.
            task, shared = task + 80 * layer + 8 * footprint.plane, shared + 24 * layer
        # Tables and buffers for each row and column, which matter where a slice is nearly a line.
        shared += _LINE_BYTES * sum(grid.shape[-2:]) + _CELL_LINE_BYTES * sum(grid.cells[-2:])
        task += _LINE_BYTES // 2 * sum(grid.shape[-2:]) + _CELL_LINE_BYTES * sum(grid.cells[-2:])
        if equaliser.weighs_volume:
            room = resources.room(workers, shared) - task
            extra, level_block, layer_block = _volume_blocks(equaliser, slab, room, blocks)
            task += extra
        else:
            task += 4 * cells * level_block
            parts = _parts(equaliser, slices, min(slab, source.shape[0]), workers)
            if parts > 1:  # The corrections of a slab wait for their sum.
                task += _correction_bytes(equaliser) * footprint.plane * parts * min(slab, source.shape[0])
    task = max(task, _stream_bytes(footprint, slab))
    if not layer_block and not resources.fixed_threads:
        workers = min(workers, max(slices * parts if parts > 1 else slabs, 2))
    memory = resources.peak(workers, shared, task)
    return Budget(workers, slab, slabs, parts, level_block, layer_block, memory, resources.memory)


def _parts(equaliser: "Equaliser", slices: int, slab: int, workers: int) -> int:
    """Enough tasks for each slice to fill the workers; where that is cheap, enough to fill them several times."""
    grid, filling, rounds = equaliser.grid, math.ceil(workers / slices), 1
    if grid.exact and workers > 1:  # A coarser grid merges levels, which leaves most of its blocks unused.
        plane = math.prod(grid.shape)
        affordable = min(plane * equaliser.levels // _PART_VALUES, _WAITING_BYTES // (4 * plane * slab))
        wanted = min(math.ceil(_TASKS_PER_WORKER * workers / slices), _MOST_PARTS // slices)
        rounds = max(1, min(affordable, wanted) // filling)
    return min(len(grid.blocks(equaliser.levels)), filling * rounds)


def _slab_bytes(footprint: Footprint, slab: int) -> int:
    """What a task needs to read a slab, work through its slices and write the result."""
    voxels = slab * footprint.plane
    read = sum(max(voxels, math.prod(each.grain)) * each.voxel_bytes * each.overread for each in footprint.inputs)
    written, colours = voxels * footprint.result_bytes, 12 * voxels * sum(footprint.source.channels)
    # The three follow one another, but the allocator keeps some of what each frees.
    phases = [_READ_COPIES * read, footprint.plane * _bytes_per_pixel(footprint) + colours, _WRITE_COPIES * written]
    return _THREAD_BYTES + read + written + max(phases) + min(sum(phases) - max(phases), _KEPT_BYTES)


def _stream_bytes(footprint: Footprint, slab: int) -> int:
    """What a thread needs to copy the inputs and to export the result."""
    copied = [each for each in footprint.inputs if needs_copy(each, slab)]
    boxes = [math.prod(copy_box(each, slab)) * each.voxel_bytes * each.overread for each in copied]
    shape, axis = footprint.source.shape, footprint.export_axis
    if axis is not None:
        boxes.append(math.prod(shape) // shape[axis] * export_chunks(shape, slab, axis)[axis] * footprint.result_bytes)
    return _THREAD_BYTES + _STREAM_COPIES * max(boxes, default=0)


def histogram_bytes(footprint: Footprint) -> int:
    """What volume mode's histogram takes at most, as counts and convolved."""
    equaliser = footprint.equaliser
    return (
        2 * 4 * math.prod(equaliser.grid.cells) * (equaliser.levels + 2) if equaliser and equaliser.weighs_volume else 0
    )


def _bytes_per_pixel(footprint: Footprint) -> int:
    """A slice's levels, fractions, partial sums and result, and the temporaries of decoders, dithering and masks."""
    dithered = footprint.equaliser is not None and footprint.equaliser.resolved.settings.dither_levels
    tinted = footprint.equaliser is not None and bool(footprint.equaliser.channels)
    plain = 22 + 8 * (footprint.source.dtype.itemsize > 2) + 12 * footprint.finds_mask
    settings = footprint.equaliser and footprint.equaliser.resolved.settings
    anchored = 8 + 4 * len(settings.anchors) if settings and settings.anchors else 0
    return plain + 8 * tinted + 4 * bool(settings and settings.tint_edges) + 12 * dithered + anchored


def _correction_bytes(equaliser: "Equaliser") -> int:
    """For each pixel."""
    return 4 * (1 + len(equaliser.resolved.settings.anchors))


def _volume_blocks(
    equaliser: "Equaliser", slab: int, room: int, wanted: tuple[int, ...] | None
) -> tuple[int, int, int]:
    """The bytes that the hungriest of the three stages adds to a task, and the blocks of levels and of layers."""
    choices = [_blocks_of(equaliser, slab, size) for size in _BLOCK_BYTES]
    choices = [choice for choice in choices if choice[1:] == wanted] or choices
    return next((choice for choice in choices if choice[0] <= room), min(choices))


def _blocks_of(equaliser: "Equaliser", slab: int, budget: int) -> tuple[int, int, int]:
    grid = equaliser.grid
    layers, level_bytes = grid.cells[0], 4 * math.prod(grid.cells[1:])
    level_block = min(equaliser.levels + 3, max(2, budget // (layers * level_bytes))) // 2 * 2
    layer_block = max(1, min(layers // _FEWEST_SLABS, 4, budget // (level_bytes * (equaliser.levels + 2))))
    counting = 2 * layer_block * level_bytes * levels_counted_at_once(equaliser, level_block)
    convolving = layers * level_bytes * (3 * level_block + 8)
    around = min(layers, math.ceil(slab * layers / grid.shape[0]) + 2)
    block = min(grid.block_size, equaliser.levels)
    looking_up = level_bytes * ((around + 2) * block + (around + 2 * layer_block) * (block + 2 * level_block))
    if block < equaliser.levels:
        looking_up += _correction_bytes(equaliser) * slab * math.prod(grid.shape[1:])
    return max(counting, convolving, looking_up), level_block, layer_block


def levels_counted_at_once(equaliser: "Equaliser", level_block: int) -> int:
    """Whole blocks that cover a block, so that a scan is usually counted in one pass."""
    return math.ceil((min(equaliser.grid.block_size, equaliser.levels) + 2) / level_block) * level_block
