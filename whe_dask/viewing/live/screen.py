"""What is on napari's canvas: the plane, the cut, and the values under the pointer or in a region."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.viewing.live import layers
from whe_dask.viewing.live.layer_data import LayerData
from whe_dask.viewing.scan import Scan


def plane_of(viewer: Any) -> int:
    """Which of the layers' last three axes the screen cuts across."""
    return min({0, 1, 2} - {axis - viewer.dims.ndim + 3 for axis in viewer.dims.order[-2:]})


@dataclass(frozen=True)
class Screen:
    """The cut that `viewer` shows of the `layer` of `scan`. Points are in napari's world."""

    viewer: Any
    layer: Any
    scan: Scan

    @property
    def axes(self) -> list[int]:
        """Those of the layer that run down the screen and across it."""
        return [axis - self.viewer.dims.ndim + self.layer.ndim for axis in self.viewer.dims.displayed]

    @property
    def index(self) -> np.ndarray:
        """Of a voxel in the cut."""
        return np.rint(self.layer.world_to_data(self.viewer.dims.point)).astype(int)

    def _in_voxels(self, point: Any) -> np.ndarray:
        whole, shown = np.array(self.viewer.dims.point, float), list(self.viewer.dims.displayed)
        whole[shown] = np.array(point)[shown]
        return np.asarray(self.layer.world_to_data(whole))[self.axes]

    def _values(self, box: tuple[slice, ...] = (slice(None), slice(None))) -> np.ndarray | None:
        """Of `box`, in the scan's unit and with the screen's axes. None if there is no such cut, or not yet."""
        data, axes = self.layer.data[0] if self.layer.multiscale else self.layer.data, self.axes
        if (
            len(axes) != 2
            or min(axes) < 0
            or (isinstance(data, LayerData) and not data.is_ready(plane_of(self.viewer)))
        ):
            return None
        if not all(axis in axes or 0 <= at < data.shape[axis] for axis, at in enumerate(self.index)):
            return None
        cut = np.asarray(
            data[tuple(box[axes.index(axis)] if axis in axes else int(at) for axis, at in enumerate(self.index))]
        )
        cut = cut if layers.scan_of(self.layer) else self.scan.shown.in_unit(cut)
        return cut if axes[0] < axes[1] else cut.T

    def value_at(self, point: Any) -> float | None:
        if len(point) != self.viewer.dims.ndim or min(self.axes) < 0:
            return None
        at = np.rint(self._in_voxels(point)).astype(int)
        values = self._values(tuple(slice(index, index + 1) for index in at)) if (at >= 0).all() else None
        return float(values[0, 0]) if values is not None and values.size else None

    def region(self, corner: Any, opposite: Any) -> str:
        """The figures of the voxels whose centres lie in the ellipse that fills the box between two points."""
        if (values := self._values()) is None:
            return ""
        shown, centre = list(self.viewer.dims.displayed), np.add(corner, opposite) / 2
        radii = np.abs(np.subtract(corner, opposite))[shown] / 2
        # From voxels to millimetres on the screen.
        steps = np.eye(len(centre))[shown]
        metric = np.linalg.inv(np.array([self._in_voxels(centre + step) - self._in_voxels(centre) for step in steps]))
        offsets = (np.moveaxis(np.indices(values.shape), 0, -1) - self._in_voxels(centre)) @ metric
        inside = values[((offsets / np.maximum(radii, 1e-9)) ** 2).sum(-1) <= 1].astype(float)
        if not inside.size:
            return ""
        unit, digits = f" {self.scan.shown.unit}".rstrip(), ".1f" if self.scan.shown.unit else ".5g"
        size = f", {inside.size * abs(np.linalg.det(metric)):.0f} mm²" * (self.scan.volume.geometry != "none")
        return (
            f"Source: mean {inside.mean():{digits}}{unit}, SD {inside.std():{digits}}{unit}\n{inside.size} voxels{size}"
        )
