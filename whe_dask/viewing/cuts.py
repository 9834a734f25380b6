"""Axial, coronal and sagittal cuts, as radiologists view them.

Here the axes run towards inferior, posterior and the patient's left, so that fixing one leaves a picture
that is the right way up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.display.comparison import Comparison
from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.formats.reader import Pick, Reader, sample
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.method.values import judge, sample_indices, suits_windows

if TYPE_CHECKING:
    from whe_dask.viewing.scan import Cuttable

PLANES = ("Axial", "Coronal", "Sagittal")
# Left, right, top and bottom of each plane.
SIDES = ("RLAP", "RLSI", "APSI")
# Where each axis starts and ends.
ENDS = ("SI", "AP", "RL")

_VIEW_DIRECTIONS = np.array([[0, 0, -1], [0, -1, 0], [-1, 0, 0]], float).T


@dataclass(frozen=True)
class View:
    """A `scan` with its axes in viewing order."""

    scan: Volume
    order: tuple[int, ...]
    flips: tuple[int, ...]

    @classmethod
    def of(cls, scan: Volume) -> "View":
        return cls(scan, *scan.viewing_axes)

    @cached_property
    def _turned(self) -> Volume:
        return self.scan.turned(self.order, self.flips)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._turned.reader.shape

    @property
    def affine(self) -> np.ndarray:
        return self._turned.affine

    @property
    def slice_axis(self) -> int:
        """The axis across the slices that are mapped."""
        return self.order.index(0)

    @property
    def planes(self) -> list[int]:
        """The axes whose cuts are more than a line."""
        return [axis for axis in range(3) if min(np.delete(self.shape, axis)) > 1] or [self.slice_axis]

    def plane_name(self, axis: int) -> str:
        return PLANES[axis] if self.scan.geometry == "full" else ("Slice", "Row", "Column")[axis]

    def counted(self, axis: int) -> str:
        """How the `numbers` of the cuts across `axis` count, such as "from the top"."""
        return self.scan.counted_on_screen(self.order[axis])

    def sides(self, axis: int) -> str:
        """Empty if the file does not tell left from right."""
        return SIDES[axis] if self.scan.geometry == "full" else ""

    def stored_index(self, axis: int, index: Any) -> Any:
        """The index in the scan of one here, or the other way round."""
        return self.shape[axis] - 1 - index if axis in self.flips else index

    def index_of(self, voxel: Any) -> np.ndarray:
        """Where a voxel of the scan is here."""
        return np.array([self.stored_index(axis, voxel[own]) for axis, own in enumerate(self.order)])

    def numbers(self, axis: int, index: Any) -> Any:
        """The number on screen of an index, or the other way round. Without an orientation it is the file's."""
        return index if self.scan.geometry == "full" else self.stored_index(axis, index)

    def ruler(self, axis: int) -> "Ruler":
        return Ruler.of(self._turned, axis)

    def steps(self, axis: int) -> np.ndarray:
        """Millimetres right and down on the screen (rows) for a step of one column and one row (columns) of a cut."""
        others = [other for other in (2, 1, 0) if other != axis]
        steps = self._turned.affine[:3, others]
        if self.scan.geometry != "full":
            return np.diag(np.linalg.norm(steps, axis=0))
        # The right-angled pair of directions in the cut that is nearest to the patient's own; it undoes gantry tilt.
        left, _, right = np.linalg.svd(steps @ np.linalg.pinv(steps) @ _VIEW_DIRECTIONS[:, others], full_matrices=False)
        return (left @ right).T @ steps

    def read(self, reader: Reader, picks: list[Pick]) -> list[np.ndarray]:
        """The voxels of each pick, from the first frame of a reader on the scan's grid. It takes one pass."""
        stored = [tuple(np.sort(self.stored_index(a, pick[a])) for a in np.argsort(self.order)) for pick in picks]
        return list(map(self._upright, sample(reader, stored)))

    def cut(self, cuttable: "Cuttable", axis: int, index: int) -> np.ndarray:
        """One whole cut through the first frame of what is on the scan's grid."""
        plane = cuttable.cut(0, self.order[axis], self.stored_index(axis, index))
        return self._upright(np.expand_dims(plane, self.order[axis])).squeeze(axis)

    def _upright(self, block: np.ndarray) -> np.ndarray:
        return np.flip(np.moveaxis(block, self.order, range(3)), self.flips)


@dataclass(frozen=True)
class Ruler:
    """Where the centre of each cut lies, in millimetres. `ends` name the two sides of the patient's zero, if known."""

    start: float
    step: float
    ends: str

    @classmethod
    def of(cls, turned: Volume, axis: int) -> "Ruler":
        """`turned` has its axes in viewing order."""
        if turned.geometry != "full":
            return cls(0, turned.spacing[axis], "")
        centre = [0 if other == axis else (n - 1) / 2 for other, n in enumerate(turned.reader.shape)]
        row = -turned.affine[2 - axis]
        return cls(float(row @ [*centre, 1]), float(row[axis]), ENDS[axis])

    def text(self, index: int) -> str:
        at = self.start + self.step * index
        return f"{self.ends[int(at > 0)] if self.ends else ''} {abs(at):.1f} mm".strip()


def result_shades(result: Volume) -> Callable[[np.ndarray], np.ndarray]:
    """A function that turns a slab of `result` into greys or colours from 0 to 255."""
    both = Comparison(result, result)
    is_known = both.recorded_white or result.dtype == np.uint8
    white = both.white(0 if is_known else Extent.of(probe_of(result)).highest)
    if white == 255 and result.dtype == np.uint8:
        return np.asarray
    return lambda values: np.rint(np.nan_to_num(values * np.float32(255 / white))).clip(0, 255).astype(np.uint8)


def probe_of(volume: Volume) -> np.ndarray:
    """The usual sample of its first frame."""
    return brightness(sample(volume.reader, [sample_indices(*volume.reader.shape)])[0])


@dataclass(frozen=True)
class Shown:
    """How a source's values are shown: less `offset` they are in `unit`, as are the `windows`, from black to white."""

    unit: str
    offset: float
    windows: dict[str, tuple[float, float]]
    padding: float | None = None

    @classmethod
    def of(cls, scan: Volume, probe: np.ndarray, hu_offset: object = None) -> "Shown":
        """From the usual sample, `probe`. `hu_offset` counts if it is a number."""
        found = judge(probe, scan.claim, hu_offset)
        if not (is_ct := suits_windows(probe, found, scan.claim)):
            lo, hi = Extent.of(probe).ends
            windows = {"Full range": (lo, hi), "Lower half": (lo, (lo + hi) / 2), "Upper half": ((lo + hi) / 2, hi)}
        else:
            from whe_dask.method.head import shows_head

            steps = [step * n / m for step, n, m in zip(scan.spacing, scan.reader.shape, probe.shape, strict=True)]
            is_head = any(shows_head(plane, tuple(steps[1:]), found.offset) for plane in probe)
            windows = {name: ends for name, ends in WINDOWS.items() if is_head or name != "Brain"}
        windows = {name: (ends[1], ends[0]) if scan.inverted else ends for name, ends in windows.items()}
        return cls("HU", found.offset, windows, found.padding) if is_ct else cls("", 0, windows)

    @property
    def usual(self) -> str:
        """The window to start with."""
        return next(name for name in ("Brain", "Soft tissue", "Full range") if name in self.windows)

    def in_unit(self, values: np.ndarray) -> np.ndarray:
        """With air in place of bright padding."""
        if not self.unit or not (self.offset or self.padding):
            return values
        return np.where(values == self.padding, np.float32(-1024), values.astype(np.float32) - np.float32(self.offset))

    def greys(self, values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
        """A slab of the source from 0 to 255, in the window with these `ends`."""
        return np.rint(255 * windowed(self.in_unit(brightness(values)), *ends)).astype(np.uint8)
