"""Axial, coronal and sagittal cuts, as radiologists view them.

Here the axes run towards inferior, posterior and the patient's left, so that fixing one leaves a picture
that is the right way up.
"""

from dataclasses import dataclass

import numpy as np

from whe_dask.formats.reader import Reader
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.ranges import Extent
from whe_dask.quality.pairs import Pair

# Sorted indices along each of three axes.
Pick = tuple[np.ndarray, ...]

PLANES = ("Axial", "Coronal", "Sagittal")
# Left, right, top and bottom of each plane.
SIDES = ("RLAP", "RLSI", "APSI")
HOUNSFIELD_WINDOWS = {"Lung": (-1350, 150), "Soft tissue": (-160, 240), "Bone": (-500, 1300)}

_VIEW_DIRECTIONS = np.array([[0, 0, -1], [0, -1, 0], [-1, 0, 0]], float).T
_BOX_VOXELS = 1 << 22


def sample(reader: Reader, picks: list[Pick], frame: int = 0) -> list[np.ndarray]:
    """The voxels of each pick, in one pass over only the boxes that hold any."""
    outs = [np.empty((*map(len, pick), *reader.channels), reader.dtype) for pick in picks]

    def within(pick: Pick, box: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(slice(*np.searchsorted(at, (side.start, side.stop))) for at, side in zip(pick, box, strict=True))

    # Where a slice can be read alone, read no other.
    size = reader.box_shape(_BOX_VOXELS if reader.grain[1:] != reader.shape[1:] else 1)
    boxes = [box for each, box in reader.boxes(size) if each == frame]
    wanted = [box for box in boxes if any(all(s.start < s.stop for s in within(pick, box)) for pick in picks)]
    for box, values in zip(wanted, reader.stream((frame, box) for box in wanted), strict=True):
        for pick, out in zip(picks, outs, strict=True):
            where = within(pick, box)
            out[where] = values[np.ix_(*(at[s] - side.start for at, s, side in zip(pick, where, box, strict=True)))]
    return outs


@dataclass(frozen=True)
class View:
    """A pair with its axes in viewing order."""

    pair: Pair
    order: tuple[int, ...]
    flips: tuple[int, ...]

    @classmethod
    def of(cls, pair: Pair) -> "View":
        scan = pair.source
        if scan.geometry != "full":
            return cls(pair, (0, 1, 2), (0,))
        order = tuple(scan.world_axes.index(world) for world in (2, 1, 0))
        return cls(pair, order, tuple(axis for axis in range(3) if scan.affine[2 - axis, order[axis]] > 0))

    @property
    def _turned(self) -> Volume:
        return self.pair.source.turned(self.order, self.flips)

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
            if self.pair.source.geometry == "full"
            else ("Slice", "Cut along a row", "Cut along a column")[axis]
        )

    def sides(self, axis: int) -> str:
        """Empty if the file does not tell left from right."""
        return SIDES[axis] if self.pair.source.geometry == "full" else ""

    def stored_index(self, axis: int, index: np.ndarray) -> np.ndarray:
        return self.shape[axis] - 1 - index if axis in self.flips else index

    def steps(self, axis: int) -> np.ndarray:
        """Millimetres right and down on the screen (rows) for a step of one column and one row (columns) of a cut."""
        others = [other for other in (2, 1, 0) if other != axis]
        steps = self._turned.affine[:3, others]
        if self.pair.source.geometry != "full":
            return np.diag(np.linalg.norm(steps, axis=0))
        # The right-angled pair of directions in the cut that is nearest to the patient's own; it undoes gantry tilt.
        left, _, right = np.linalg.svd(steps @ np.linalg.pinv(steps) @ _VIEW_DIRECTIONS[:, others], full_matrices=False)
        return (left @ right).T @ steps

    def read(self, picks: list[Pick]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The source's values and the result's grey levels at `picks`, from the first frame."""
        stored = [tuple(np.sort(self.stored_index(a, pick[a])) for a in np.argsort(self.order)) for pick in picks]
        sources, results = (
            [np.flip(brightness(block).transpose(self.order), self.flips) for block in sample(volume.reader, stored)]
            for volume in (self.pair.source, self.pair.result)
        )
        scale = np.float32(255 / self.pair.white(max(Extent.of(block).highest for block in results)))
        return sources, [np.rint(np.nan_to_num(block * scale)).clip(0, 255).astype(np.uint8) for block in results]

    def windows(self, blocks: list[np.ndarray]) -> tuple[str, dict[str, tuple[float, float]]]:
        """The unit of the source's values, and windows on them from black to white."""
        extent = sum(map(Extent.of, blocks), Extent())
        lo, hi = extent.value_range("data")
        unit, windows = (
            "",
            {"Full range": (lo, hi), "Lower half": (lo, (lo + hi) / 2), "Upper half": ((lo + hi) / 2, hi)},
        )
        if self.pair.source.hounsfield or extent.hounsfield:
            unit, windows = "HU", dict(HOUNSFIELD_WINDOWS)
        return unit, {name: (ends[1], ends[0]) if self.pair.source.inverted else ends for name, ends in windows.items()}
