"""The regions of a label map, and a sample of their voxels at which the scan's values are then read."""

from dataclasses import dataclass

import numpy as np

from whe_dask.batch.check.statistics import Region
from whe_dask.formats.reader import Reader
from whe_dask.formats.resampling import BACKGROUND_HU
from whe_dask.method.colour import brightness

# A label map that numbers its objects may have many more values. Only the lowest are kept.
_MOST_REGIONS = 256
_VOXELS_AT_ONCE, _POINTS = 1 << 20, 48
# Lungs are denser than this.
_AIR_BELOW_HU = -940
_DENSITIES_HU = (-1000, 1000)


@dataclass(frozen=True)
class Points:
    """Voxels of a label map, sorted by slice. Each has a label and the scan's value, and stands for so many."""

    voxels: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, reader: Reader) -> "Points":
        requests = [each for each in reader.boxes(reader.box_shape(_VOXELS_AT_ONCE)) if each[0] == 0]
        found = [np.zeros((0, 5))]
        for (_, box), values in zip(requests, reader.stream(requests), strict=True):
            if values.any():
                found.append(_sample(brightness(values)) + np.array([*(side.start for side in box), 0, 0]))
        table = np.concatenate(found)
        table = table[np.argsort(table[:, 0], kind="stable")]
        return cls(table[:, :3].T.astype(np.int32), table[:, 3].astype(np.int64), table[:, 4], np.zeros(len(table)))

    def take(self, z: int, plane: np.ndarray) -> None:
        """Read the scan's values from its slice `z`."""
        own = slice(*self.voxels[0].searchsorted([z, z + 1]))
        if own.start < own.stop:
            self.values[own] = brightness(plane[None, None, self.voxels[1, own], self.voxels[2, own]])[0, 0]

    def regions(self, slices: int, millilitres: float, offset: float | None, is_within: np.ndarray) -> list[Region]:
        """For a scan of so many `slices`, with voxels of this size. It has no `offset` from HU unless it is CT.

        Each point `is_within` the body or not.
        """
        hu = np.nan_to_num(self.values - (offset or 0), nan=_DENSITIES_HU[0]).clip(*_DENSITIES_HU)
        outside = (hu < _AIR_BELOW_HU) & ~is_within & (offset is not None)
        found = []
        for label in np.unique(self.labels)[:_MOST_REGIONS].tolist():
            own = np.flatnonzero(self.labels == label)
            weights, ends = self.weights[own], self.voxels[0, own[[0, -1]]].tolist()
            share = float(np.average(outside[own], weights=weights))
            shown = own[outside[own]] if share > 0.1 else own
            middle = shown[self.weights[shown].cumsum().searchsorted(self.weights[shown].sum() / 2)]
            density = None if offset is None else round(float(np.average(hu[own], weights=weights)), 1)
            size, is_cut = (
                float(f"{weights.sum() * millilitres:.4g}"),
                slices > 2 and not 0 < ends[0] <= ends[1] < slices - 1,
            )
            found.append(Region(label, size, density, round(share, 3), ends, self.voxels[:, middle].tolist(), is_cut))
        return found


def _sample(box: np.ndarray) -> np.ndarray:
    """Rows of slice, row, column, label and weight: evenly spread voxels of each label, from its first to its last.

    Labels lie in long runs, so all is worked out from where those start.
    """
    flat = box.ravel()
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    lengths, labels = np.diff(starts, append=len(flat)), np.rint(np.nan_to_num(flat[starts].astype(float), posinf=0))
    runs = np.flatnonzero((labels != 0) & (labels > BACKGROUND_HU))
    runs = runs[np.argsort(labels[runs], kind="stable")]
    values, firsts = np.unique(labels[runs], return_index=True)
    passed = np.concatenate([[0], lengths[runs].cumsum()])
    bounds = passed[[*firsts, len(runs)]]
    rows = [np.zeros((0, 5))]
    for value, start, stop in zip(values[:_MOST_REGIONS], bounds, bounds[1:], strict=False):
        count = min(_POINTS, stop - start)
        picked = np.rint(np.linspace(start, stop - 1, count)).astype(np.int64)
        run = passed.searchsorted(picked, "right") - 1
        voxels = np.unravel_index(starts[runs[run]] + picked - passed[run], box.shape)
        rows.append(np.column_stack([*voxels, np.full(count, value), np.full(count, (stop - start) / count)]))
    return np.concatenate(rows)
