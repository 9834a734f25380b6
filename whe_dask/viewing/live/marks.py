"""What lies over both pictures: the outlines of labels, and a region. napari's grid needs a layer for each side."""

from typing import Any

import numpy as np
from napari.layers import Labels, Vectors
from napari.utils import CyclicLabelColormap

from whe_dask.viewing.live import layers
from whe_dask.viewing.live.captions import COLOUR
from whe_dask.viewing.live.layer_data import LabelData
from whe_dask.viewing.scan import Stored

_OURS = {"whe": True}
# No tint has these colours, and they stand out on any grey.
_LABEL_COLOURS = ("#00ff00", "#ff00ff", "#ff2020", "#00ffff", "#a060ff", "#ff80b0", "#00c090")
# An outline is one voxel wide for every so many across the slice.
_VOXELS_FOR_A_WIDTH = 256
_ELLIPSE_SIDES = 64


class Marks:
    """`outlines` has two layers for each label map, and `regions` two or none."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.outlines: list[Any] = []
        self.regions: list[Any] = []
        self._drawn_on: tuple[Any, ...] | None = None

    def outline(self, labels: Stored, source: Any) -> None:
        """`labels` are on the grid of the layer `source`, which our reader made."""
        data = LabelData(labels, source.data.order, source.data.flips)
        place = {name: value[-3:] for name, value in layers.place_of(source).items() if name in ("scale", "translate")}
        place = layers.place_of(source) if data.ndim == source.ndim else place
        self._viewer.layers.append(Labels(data, name="Labels", cache=False, **place))
        self._follow_label_maps()

    def _follow_label_maps(self) -> None:
        """Outline those that we opened, with a twin for the other side. One that is removed takes its twin along."""
        present = list(self._viewer.layers)
        for pair in self._outline_pairs():
            if not all(layer in present for layer in pair):
                self.outlines = [layer for layer in self.outlines if layer not in pair]
                for layer in set(pair).intersection(present):
                    self._viewer.layers.remove(layer)
        for layer in list(self._viewer.layers):
            if isinstance(layer.data, LabelData) and "whe" not in layer.metadata:
                _as_outline(layer)
                if self._viewer.canvas.grid.enabled:
                    twin = _as_outline(Labels(layer.data, name=layer.name, cache=False, **layers.place_of(layer)))
                    self.outlines += [layer, twin]
                    self._viewer.layers.append(twin)

    def _outline_pairs(self) -> list[list[Any]]:
        return [self.outlines[at : at + 2] for at in range(0, len(self.outlines), 2)]

    def draw(self, corner: Any, opposite: Any, source: Any) -> None:
        """The ellipse in the box between two points of the cut on the screen.

        It is made of lines, because napari's shapes would freeze the window while their code is compiled.
        """
        dims, angles = self._viewer.dims, np.linspace(0, 2 * np.pi, _ELLIPSE_SIDES + 1)
        shown, points = list(dims.displayed), np.tile(np.array(dims.point, float), (len(angles), 1))
        centre, radii = np.add(corner, opposite)[shown] / 2, np.subtract(corner, opposite)[shown] / 2
        points[:, shown] = centre + radii * np.column_stack([np.sin(angles), np.cos(angles)])
        if not self.regions or any(layer not in list(self._viewer.layers) for layer in self.regions):
            # A slider steps by the finest scale of all layers, so this one must not be finer than the scan's.
            look = {"scale": [max(np.abs(source.scale))] * dims.ndim, "opacity": 1, "vector_style": "line"}
            self.regions = [Vectors(ndim=dims.ndim, name="Region", metadata=_OURS, **look) for _ in "ab"]
            self._viewer.layers.extend(self.regions)
        self._drawn_on = self._cut()
        for layer in self.regions:
            layer.data = np.stack([points[:-1], np.diff(points, axis=0)], 1) / layer.scale
            layer.edge_color, layer.edge_width = COLOUR, 2 / (self._viewer.scene.camera.zoom * layer.scale[0])

    def _cut(self) -> tuple[Any, ...]:
        dims = self._viewer.dims
        return tuple(dims.displayed), [dims.point[axis] for axis in dims.not_displayed]

    def erase_if_elsewhere(self) -> bool:
        """Whether another cut is shown. napari also reports a move when a region leaves the picture."""
        if self._drawn_on in (None, self._cut()):
            return False
        self._drawn_on = None
        for layer in self.regions:
            layer.data = layer.data[:0]
        return True

    def arrange(self, source: Any, result: Any) -> None:
        """Each picture gets a pane, with its marks above it. Without panes, the label maps lie above all."""
        self._follow_label_maps()
        present, grid = list(self._viewer.layers), self._viewer.canvas.grid
        pairs = [pair for pair in ([source, result], *self._outline_pairs(), self.regions) if pair]
        pairs = [pair for pair in pairs if all(layer in present for layer in pair)]
        labels = [layer for layer in present if isinstance(layer.data, LabelData)]
        wanted = [layer for layer in present if layer not in labels] + labels
        if grid.enabled and pairs:
            wanted, grid.stride = [pair[side] for side in (0, 1) for pair in pairs], len(pairs)
        if present[: len(wanted)] != wanted:
            self._viewer.layers.move_multiple([present.index(layer) for layer in wanted], 0)


def _as_outline(layer: Any) -> Any:
    layer.data.waits, layer.editable, layer.opacity, layer.metadata = False, False, 1, dict(_OURS)
    layer.contour = max(1, round(max(layer.data.cuttable.reader.shape[1:]) / _VOXELS_FOR_A_WIDTH))
    layer.colormap = CyclicLabelColormap(colors=("transparent", *_LABEL_COLOURS))
    return layer
