"""A scan and its picture, cut by cut, as a viewer asks for them."""

import math
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from whe_dask.checks import TintPoints
from whe_dask.display.comparison import recorded_tint
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import Box, Reader, cut
from whe_dask.formats.record import mapping_record
from whe_dask.formats.volume import Volume
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import resolve
from whe_dask.method.slab import Slab
from whe_dask.pipeline.budget import Footprint, fit, usual_slab
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.masks import open_mask
from whe_dask.pipeline.resume.journal import Journal
from whe_dask.pipeline.stages.context import TaskContext
from whe_dask.pipeline.stages.copying import working_copy
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.pipeline.stages.mapping import run_mapping
from whe_dask.runtime import Progress, checkpoint, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.chunks import work_array
from whe_dask.storage.places import Checksums
from whe_dask.viewing.cuts import Shown

# Chunks with more voxels than this take too long to decode for each slice.
_LARGEST_GRAIN = 1 << 24
_WORKERS = 2


class _Temporary:
    """A folder that goes when this object does."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="whe-view-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


class _Cuts(_Temporary):
    """Takes slabs, and keeps them on disk such that a cut across `axis` is one short read from each."""

    def __init__(self, of: "Cuttable", slab: int, axis: int) -> None:
        super().__init__()
        like = of.reader
        self._order = (axis, *(other for other in range(3) if other != axis), *(3 for _ in of.channels))
        shape, chunk = (*like.shape, *of.channels), (slab, *like.shape[1:], *of.channels)
        turned = ([sizes[at] for at in self._order] for sizes in (shape, chunk))
        self._array = work_array(self.folder, (like.frames, *next(turned)), (1, *next(turned)), of.dtype)

    def write(self, frame: int, box: Box, values: np.ndarray) -> Checksums:
        where = (slice(frame, frame + 1), *(box[at] for at in self._order[:3]))
        return self._array.write(where, values.transpose(self._order)[None])

    def cut(self, frame: int, index: int) -> np.ndarray:
        return self._array[slice(frame, frame + 1), slice(index, index + 1)][0, 0]


class Cuttable(ABC):
    """Slices come at once. Cuts across the other axes, and all of them in volume mode, need `prepare` first."""

    def __init__(self, reader: Reader, dtype: Any, tint: TintPoints) -> None:
        self.reader, self.dtype, self.tint = reader, np.dtype(dtype), tint
        self.channels = (3,) if tint else reader.channels
        self._prepared: dict[int, _Cuts] = {}
        self._lock = threading.Lock()

    def is_ready(self, axis: int) -> bool:
        return axis == 0 or axis in self._prepared

    def prepare(self, axis: int, progress: Progress = no_progress) -> None:
        """One pass over the scan."""
        with self._lock:
            if not self.is_ready(axis):
                self._prepared[axis] = self._pass(axis, progress)

    def cut(self, frame: int, axis: int, index: int) -> np.ndarray:
        if not self.is_ready(axis):
            self.prepare(axis)
        return self._prepared[axis].cut(frame, index) if axis in self._prepared else self.plane(frame, index)

    @abstractmethod
    def plane(self, frame: int, z: int) -> np.ndarray:
        """One slice, without any preparation."""

    @abstractmethod
    def _pass(self, axis: int, progress: Progress) -> _Cuts:
        """All cuts across `axis`."""


class Stored(Cuttable):
    """The values of a file: a scan, or a saved result. What cannot be read slice by slice is copied to disk first."""

    def __init__(self, volume: Volume, progress: Progress = no_progress) -> None:
        reader, self.extent = volume.reader, None
        self.slab = usual_slab(reader.shape)
        if (reader.sequential and volume.files) or reader.grain[0] > max(
            1, _LARGEST_GRAIN // math.prod(reader.shape[1:])
        ):
            self._copy = _Temporary()
            executor = Executor.of(_WORKERS)
            reader, self.extent = working_copy(reader, self._copy.folder, self.slab, Journal(), executor, progress)
            reader.keeps = self._copy
        super().__init__(reader, reader.dtype, recorded_tint(volume))
        self.volume = volume.replace(reader=reader)
        self._read = slices_of(reader, reader.grain[0] if self.extent is None else 1)

    def plane(self, frame: int, z: int) -> np.ndarray:
        return self._read(frame, z)

    def _pass(self, axis: int, progress: Progress) -> _Cuts:
        cuts, reader = _Cuts(self, self.slab, axis), self.reader
        slabs = [(frame, slices) for frame in range(reader.frames) for slices in cut(reader.shape[0], self.slab)]
        for done, (frame, slices) in enumerate(slabs, 1):
            checkpoint()
            cuts.write(frame, reader.slab_box(slices), reader.slab(frame, slices))
            progress("Cutting across", done, len(slabs))
        return cuts


def slices_of(reader: Reader, most: int) -> Callable[[int, int], np.ndarray]:
    """A function of frame and slice that decodes a chunk of up to `most` slices once while one scrolls through it."""
    depth = min(reader.grain[0], most)

    @lru_cache(maxsize=2)
    def chunk(frame: int, start: int) -> np.ndarray:
        return reader.slab(frame, range(start, min(start + depth, reader.shape[0])))

    return lambda frame, z: chunk(frame, z // depth * depth)[z % depth]


class Scan(Stored):
    """A source, with what its values mean. `choice` is how it was opened."""

    def __init__(self, volume: Volume, choice: Choice, progress: Progress = no_progress) -> None:
        super().__init__(volume, progress)
        self.choice = choice
        self.inspection = inspection(self.volume, Executor.of(_WORKERS), extent=self.extent)

    @cached_property
    def shown(self) -> Shown:
        return Shown.of(self.volume, self.inspection.sample)

    def resolves_at_once(self, settings: Settings) -> bool:
        """Whether the range takes no pass over the scan."""
        return bool(settings.fixed_range) or (settings.value_range == "data" and self.extent is not None)


class Mapped(Cuttable):
    """What `process` would make of a scan, byte for byte."""

    def __init__(self, scan: Scan, settings: Settings, mask: Mask[Any]) -> None:
        volume, resolved = scan.volume, resolve(settings, scan.inspection, mask)
        reader = volume.reader.limited(*resolved.limits) if volume.resampled else volume.reader
        super().__init__(reader, settings.dtype, settings.tint)
        placed = open_mask(mask, volume, scan.choice)
        self.scan, self.notes = scan, (*resolved.notes, *(note for each in placed.inputs for note in each.notes))
        self._read = slices_of(reader, 1) if volume.resampled else scan.plane
        self._mask = placed.through(lambda each: each.reader)
        self._equaliser = Equaliser.of(resolved, reader.shape, volume.spacing, volume.inverted)

    def is_ready(self, axis: int) -> bool:
        return axis in self._prepared or (axis == 0 and not self._equaliser.weighs_volume)

    def as_volume(self) -> Volume:
        """The result, whose slices are mapped as they are read."""
        record = mapping_record(self._equaliser.resolved.settings.as_dict(), self._mask.name)
        return self.scan.volume.replace(reader=_Slices(self), hounsfield=False, inverted=False, record=record, files=())

    def tried(self) -> "Mapped":
        """After one slice, the inner loops are compiled."""
        if self.is_ready(0):
            self.plane(0, self.reader.shape[0] // 2)
        return self

    def plane(self, frame: int, z: int) -> np.ndarray:
        mask = self._mask.through(lambda reader: reader.slab(frame % reader.frames, range(z, z + 1)))
        return Slab(self._equaliser, self._read(frame, z)[None], mask).mapped()[0]

    def _pass(self, axis: int, progress: Progress) -> _Cuts:
        executor, work = Executor.of(_WORKERS), _Temporary()
        footprint = Footprint(self.scan.volume.name, self.reader, self._mask.voxels, self._equaliser, self.dtype)
        budget = fit(footprint, executor.resources())
        executor.start(budget.workers)
        cuts = _Cuts(self, budget.slab, axis)
        context = TaskContext(self.reader, self._mask, self._equaliser, cuts, budget.slab, Journal(work.folder))
        run_mapping(context, budget, executor, progress)
        return cuts


class _Slices(Reader):
    """Reads a `Cuttable` slice by slice."""

    def __init__(self, of: Cuttable) -> None:
        self._of, self.dtype, self.channels = of, of.dtype, of.channels
        self.shape, self.frames, self.grain = of.reader.shape, of.reader.frames, (1, *of.reader.shape[1:])

    def read(self, frame: int, box: Box) -> np.ndarray:
        return np.stack([self._of.cut(frame, 0, z)[box[1:]] for z in range(box[0].start, box[0].stop)])
