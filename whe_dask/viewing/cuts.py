"""Axial, coronal and sagittal cuts, as radiologists view them.

Here the axes run towards inferior, posterior and the patient's left, so that fixing one leaves a picture
that is the right way up.
"""

from dataclasses import dataclass

import numpy as np

from whe_dask.display.comparison import Comparison
from whe_dask.display.greys import WINDOWS
from whe_dask.formats.reader import Pick, sample
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.method.values import judge, sample_indices, suits_windows

PLANES = ("Axial", "Coronal", "Sagittal")
# Left, right, top and bottom of each plane.
SIDES = ("RLAP", "RLSI", "APSI")
# Where each axis starts and ends.
ENDS = ("SI", "AP", "RL")

_VIEW_DIRECTIONS = np.array([[0, 0, -1], [0, -1, 0], [-1, 0, 0]], float).T


@dataclass(frozen=True)
class View:
    """A comparison with its axes in viewing order."""

    both: Comparison
    order: tuple[int, ...]
    flips: tuple[int, ...]

    @classmethod
    def of(cls, both: Comparison) -> "View":
        return cls(both, *both.source.viewing_axes)

    @property
    def _turned(self) -> Volume:
        return self.both.source.turned(self.order, self.flips)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._turned.reader.shape

    @property
    def planes(self) -> list[int]:
        """The axes whose cuts are more than a line."""
        return [axis for axis in range(3) if min(np.delete(self.shape, axis)) > 1] or [self.order.index(0)]

    def plane_name(self, axis: int) -> str:
        return (
            PLANES[axis]
            if self.both.source.geometry == "full"
            else ("Slice", "Cut along a row", "Cut along a column")[axis]
        )

    def sides(self, axis: int) -> str:
        """Empty if the file does not tell left from right."""
        return SIDES[axis] if self.both.source.geometry == "full" else ""

    def stored_index(self, axis: int, index: np.ndarray) -> np.ndarray:
        return self.shape[axis] - 1 - index if axis in self.flips else index

    def numbers(self, axis: int, index: np.ndarray) -> np.ndarray:
        """On screen. Without an orientation they are the file's."""
        return index if self.both.source.geometry == "full" else self.stored_index(axis, index)

    def ruler(self, axis: int) -> "Ruler":
        return Ruler.of(self._turned, axis)

    def steps(self, axis: int) -> np.ndarray:
        """Millimetres right and down on the screen (rows) for a step of one column and one row (columns) of a cut."""
        others = [other for other in (2, 1, 0) if other != axis]
        steps = self._turned.affine[:3, others]
        if self.both.source.geometry != "full":
            return np.diag(np.linalg.norm(steps, axis=0))
        # The right-angled pair of directions in the cut that is nearest to the patient's own; it undoes gantry tilt.
        left, _, right = np.linalg.svd(steps @ np.linalg.pinv(steps) @ _VIEW_DIRECTIONS[:, others], full_matrices=False)
        return (left @ right).T @ steps

    def read(self, picks: list[Pick]) -> "Cuts":
        """From the first frame, in one pass over each of source and result."""
        stored = [tuple(np.sort(self.stored_index(a, pick[a])) for a in np.argsort(self.order)) for pick in picks]
        scan = self.both.source
        *taken, probe = sample(scan.reader, [*stored, sample_indices(*scan.reader.shape)])
        sources, probe = list(map(brightness, taken)), brightness(probe)
        results = taken if self.both.result is scan else sample(self.both.result.reader, stored)
        white = self.both.white(max(Extent.of(block).highest for block in results))
        if white != 255 or results[0].dtype != np.uint8:
            results = [_greys(block, white) for block in results]
        shown = Shown.of(scan, probe, self.both.settings.get("hu_offset"))
        sources, results = (
            [np.flip(np.moveaxis(each, self.order, range(3)), self.flips) for each in own] for own in (sources, results)
        )
        return Cuts(sources, results, shown)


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
        return f"{self.ends[at > 0] if self.ends else ''} {abs(at):.1f} mm".strip()


def _greys(block: np.ndarray, white: float) -> np.ndarray:
    out = np.empty(block.shape, np.uint8)
    for plane, target in zip(block, out, strict=True):
        target[...] = np.rint(np.nan_to_num(plane * np.float32(255 / white))).clip(0, 255)
    return out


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


@dataclass(frozen=True)
class Cuts:
    """For each pick, the source's values and the result's grey levels or colours."""

    sources: list[np.ndarray]
    results: list[np.ndarray]
    shown: Shown
