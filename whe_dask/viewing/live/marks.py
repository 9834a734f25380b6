"""What lies over both pictures: the outlines of labels, and a region. napari's grid needs a layer for each side."""

from typing import Any

import numpy as np
from napari.layers import Labels, Shapes

from whe_dask.viewing.live import layers
from whe_dask.viewing.live.captions import COLOUR
from whe_dask.viewing.live.scan import LabelData, Stored

_OURS = {"whe": True}


class Marks:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.outlines: list[Any] = []
        self.regions: list[Any] = []

    def outline(self, labels: Stored, source: Any) -> None:
        """`labels` are on the grid of the layer `source`, which our reader made."""
        data = LabelData(labels, source.data.order, source.data.flips)
        data.waits = False
        place = {name: value[-3:] for name, value in layers.place_of(source).items() if name in ("scale", "translate")}
        place = layers.place_of(source) if data.ndim == source.ndim else place
        self.outlines = [Labels(data, name="Labels", opacity=1, cache=False, metadata=_OURS, **place) for _ in "ab"]
        for layer in self.outlines:
            layer.contour, layer.editable = 1, False
            self._viewer.layers.append(layer)

    def draw(self, corner: Any, opposite: Any) -> None:
        """The ellipse in the box between two points of the cut on the screen."""
        dims, box = self._viewer.dims, np.tile(np.array(self._viewer.dims.point, float), (4, 1))
        down, across = dims.displayed
        box[:, down] = corner[down], corner[down], opposite[down], opposite[down]
        box[:, across] = corner[across], opposite[across], opposite[across], corner[across]
        if not self.regions or any(layer not in list(self._viewer.layers) for layer in self.regions):
            self.regions = [Shapes(ndim=dims.ndim, name="Region", opacity=1, metadata=_OURS) for _ in "ab"]
            self._viewer.layers.extend(self.regions)
        width = 1.5 / self._viewer.scene.camera.zoom
        for layer in self.regions:
            layer.data = []
            layer.add_ellipses([box], edge_color=COLOUR, face_color="transparent", edge_width=width)

    def erase(self) -> None:
        for layer in self.regions:
            if layer.nshapes:
                layer.data = []

    def arrange(self, source: Any, result: Any) -> None:
        """Each picture gets a pane, with its marks above it."""
        present = list(self._viewer.layers)
        pairs = [pair for pair in ([source, result], self.outlines, self.regions) if pair]
        pairs = [pair for pair in pairs if all(layer in present for layer in pair)]
        wanted = [pair[side] for side in (0, 1) for pair in pairs]
        if self._viewer.canvas.grid.enabled and wanted:
            if present[: len(wanted)] != wanted:
                self._viewer.layers.move_multiple([present.index(layer) for layer in wanted], 0)
            self._viewer.canvas.grid.stride = len(pairs)
        if self._viewer.layers.selection.active in (*self.outlines, *self.regions):
            self._viewer.layers.selection.active = source  # Their keys would paint.
