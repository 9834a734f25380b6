"""A few slices of a scan in memory, on which settings are tried."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import sample
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Inspection, Resolved, resolve
from whe_dask.method.slab import Slab
from whe_dask.pipeline.masks import open_on_grid, parse_mask
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.runtime import Progress, log
from whe_dask.settings import Settings
from whe_dask.storage import places


@dataclass(frozen=True)
class Trial:
    """`slices` are evenly spread numbers in the first frame. The range is found from the whole scan, as a run would."""

    volume: Volume
    mask: Mask[Volume]
    slices: list[int]
    scan: Inspection

    @classmethod
    def open(cls, source: places.PathLike, choice: Choice, mask: Any, count: int, progress: Progress) -> "Trial":
        if isinstance(count, bool) or not isinstance(count, int) or count < 1:
            raise ArgumentError(f"slices is {count!r}, but it must be a whole number that is 1 or more.")
        volume, inside = open_on_grid(places.absolute(source), choice, parse_mask(mask))
        for note in volume.notes:
            log.warning(note)
        total = volume.reader.shape[0]
        slices = [(2 * at + 1) * total // (2 * min(count, total)) for at in range(min(count, total))]
        return cls(volume, inside, slices, inspection(volume, progress=progress))

    def read(self, slices: list[int]) -> tuple[np.ndarray, Mask[np.ndarray]]:
        pick = (np.array(slices), *map(np.arange, self.volume.reader.shape[1:]))
        return sample(self.volume.reader, [pick])[0], self.mask.through(lambda each: sample(each.reader, [pick])[0])

    @cached_property
    def voxels(self) -> tuple[np.ndarray, Mask[np.ndarray]]:
        return self.read(self.slices)

    @property
    def is_hounsfield(self) -> bool:
        return self.scan.meaning.is_ct and not self.volume.reader.channels and not self.volume.inverted

    def resolved(self, settings: Settings) -> Resolved:
        return resolve(settings, self.scan, self.mask)

    def offset(self, settings: Settings) -> float:
        """What to subtract to get HU. Refuses a scan that has none."""
        return self.resolved(replace(settings, units="hu", value_range=(0, 1))).offset

    def slab(self, resolved: Resolved, values: np.ndarray, mask: Mask[np.ndarray]) -> Slab:
        return Slab(Equaliser.of(resolved, values.shape[:3], self.volume.spacing, self.volume.inverted), values, mask)

    def planes_in_hu(self, settings: Settings) -> dict[int, np.ndarray]:
        as_hu = self.resolved(replace(settings, units="hu", value_range=(0, 1)))
        planes = as_hu.unpadded(brightness(self.voxels[0])).astype(np.float32) - np.float32(as_hu.offset)
        return dict(zip(self.slices, planes, strict=True))
