"""A few slices of a scan in memory, on which settings are tried."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import sample
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness, luma
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Inspection, Resolved, resolve
from whe_dask.method.slab import Slab
from whe_dask.method.values import suits_windows
from whe_dask.pipeline.arrays import ArrayMapping
from whe_dask.pipeline.masks import open_on_grid, parse_mask, placed_on
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.quality.regions import Regions
from whe_dask.runtime import Progress, log
from whe_dask.settings import Settings
from whe_dask.storage import places

# In volume mode a lesion goes through this many millimetres, and the scan is mapped this far to either side.
DEPTH_MM, _AROUND_MM = 12, 60


@dataclass(frozen=True)
class Scene:
    """Slice `z` of a scan, which is slice `at` of the `values` in HU that shape its picture.

    `operator` maps those to greys or colours from 0 to 1. Its mask is that of the scan without lesions.
    """

    z: int
    at: int
    values: np.ndarray
    spacing: tuple[float, ...]
    operator: Callable[[np.ndarray], np.ndarray]
    regions: Regions

    def greys(self, values: np.ndarray) -> np.ndarray:
        """`operator` without its tint."""
        return np.array(list(map(luma, self.operator(values))))

    def picture(self, added: Any) -> np.ndarray:
        count, values = max(1, round(DEPTH_MM / self.spacing[0])), self.values.copy()
        values[max(0, self.at - count // 2) : self.at + (count + 1) // 2] += added
        return self.operator(values)[self.at]


@dataclass(frozen=True)
class Trial:
    """`slices` are evenly spread numbers in the first frame. The range is found from the whole scan, as a run would."""

    volume: Volume
    mask: Mask[Volume]
    slices: list[int]
    scan: Inspection
    choice: Choice

    @classmethod
    def open(cls, source: places.PathLike, choice: Choice, mask: Any, count: int, progress: Progress) -> "Trial":
        if isinstance(count, bool) or not isinstance(count, int) or count < 1:
            raise ArgumentError(f"slices is {count!r}, but it must be a whole number that is 1 or more.")
        volume, inside = open_on_grid(places.absolute(source), choice, parse_mask(mask))
        for note in (note for each in (volume, *inside.inputs) for note in each.notes):
            log.warning(note)
        total = volume.reader.shape[0]
        slices = [(2 * at + 1) * total // (2 * min(count, total)) for at in range(min(count, total))]
        return cls(volume, inside, slices, inspection(volume, progress=progress), choice)

    def read(self, slices: list[int]) -> tuple[np.ndarray, Mask[np.ndarray]]:
        pick = (np.array(slices), *map(np.arange, self.volume.reader.shape[1:]))
        return sample(self.volume.reader, [pick])[0], self.mask.through(lambda each: sample(each.reader, [pick])[0])

    @cached_property
    def voxels(self) -> tuple[np.ndarray, Mask[np.ndarray]]:
        return self.read(self.slices)

    @property
    def is_hounsfield(self) -> bool:
        is_ct = suits_windows(self.scan.sample, self.scan.verdict, self.scan.claim)
        return is_ct and not self.volume.reader.channels and not self.volume.inverted

    def resolved(self, settings: Settings) -> Resolved:
        return resolve(settings, self.scan, self.mask)

    def offset(self, settings: Settings) -> float:
        """What to subtract to get HU. Refuses a scan that has none."""
        return self.resolved(replace(settings, units="hu", value_range=(0, 1))).offset

    def slab(self, resolved: Resolved, values: np.ndarray, mask: Mask[np.ndarray]) -> Slab:
        return Slab(Equaliser.of(resolved, values.shape[:3], self.volume.spacing, self.volume.inverted), values, mask)

    def on_grid(self, labels: Any) -> Volume:
        """A file or an array of labels, on the grid of the scan."""
        placed = placed_on(labels, self.volume, self.choice)
        for note in placed.notes:
            log.warning(note)
        return placed

    def scene(self, resolved: Resolved, z: int) -> Scene:
        offset, spacing = np.float32(self.offset(resolved.settings)), self.volume.spacing
        resolved = replace(resolved, settings=replace(resolved.settings, dtype="float32"))
        around = math.ceil(_AROUND_MM / spacing[0]) if resolved.settings.mode == "volume" else 0
        slices = list(range(max(0, z - around), min(self.volume.reader.shape[0], z + around + 1)))
        if z in self.slices and not around:
            own = slice(self.slices.index(z), self.slices.index(z) + 1)
            slab = self.slab(resolved, self.voxels[0][own], self.voxels[1].through(lambda voxels: voxels[own]))
        else:
            slab = self.slab(resolved, *self.read(slices))
        planes, at = [slab.plane(index) for index in range(len(slices))], slices.index(z)
        inside = [slab.inside(index, plane) for index, plane in enumerate(planes)]
        fixed = slab.mask if self.mask.name is None else slab.mask.given(np.array(inside))

        def operator(hu: np.ndarray) -> np.ndarray:
            return ArrayMapping(resolved.settings, spacing).in_memory(hu + offset, fixed, slab.equaliser)[0]

        values = np.array(planes, np.float32) - offset
        return Scene(z, at, values, spacing, operator, Regions(values[at], spacing[1:], inside[at]))

    def planes_in_hu(self, settings: Settings) -> dict[int, np.ndarray]:
        as_hu = self.resolved(replace(settings, units="hu", value_range=(0, 1)))
        planes = as_hu.unpadded(brightness(self.voxels[0])).astype(np.float32) - np.float32(as_hu.offset)
        return dict(zip(self.slices, planes, strict=True))
