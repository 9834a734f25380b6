"""The picture of where the faint lesions were put."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from whe_dask.display.figures import INK, show
from whe_dask.method.resolving import Resolved
from whe_dask.quality.faint import TISSUES, Lesions
from whe_dask.quality.trial import Trial

_COLOURS = dict(zip(TISSUES, ("#4fc3f7", "#ffd24d", "#ff7b6b", "#81c784", "#e18cf0"), strict=True))
_PANEL_INCHES, _COLUMNS, _MOST_PANELS = 4.6, 4, 16


class SitesPicture:
    def __init__(self, trial: Trial, resolved: Resolved, lesions: list[Lesions]) -> None:
        self._trial, self._resolved, self._lesions = trial, resolved, lesions
        self._shown = list(enumerate(trial.slices))[:: math.ceil(len(trial.slices) / _MOST_PANELS)]
        self._columns = min(_COLUMNS, len(self._shown))
        self._rows = math.ceil(len(self._shown) / self._columns)
        _, height, width = np.multiply(trial.volume.reader.shape, trial.volume.spacing)
        self.width_inches = self._columns * _PANEL_INCHES
        self.height_inches = self._rows * (_PANEL_INCHES * float(np.clip(height / width, 0.2, 3)) + 0.3) + 0.6

    def draw(self, figure: Any) -> None:
        from matplotlib.patches import Ellipse

        trial, lesions = self._trial, self._lesions
        flat = replace(self._resolved, settings=replace(self._resolved.settings, dtype="uint8", mode="slice"))
        pictures, (_, down, across) = trial.slab(flat, *trial.voxels).mapped(), trial.volume.spacing
        for number, (at, z) in enumerate(self._shown, 1):
            axes = figure.add_subplot(self._rows, self._columns, number)
            show(
                axes,
                pictures[at],
                0,
                255,
                f"Slice {trial.volume.number_on_screen(z)} {trial.volume.counted_on_screen()}",
                aspect=down / across,
            )
            for each in (each for each in lesions if each.z == z):
                for y, x in each.centres:
                    size = each.diameter / across, each.diameter / down
                    axes.add_patch(Ellipse((x, y), *size, fill=False, color=_COLOURS[each.tissue]))
        names = [name for name in TISSUES if any(each.tissue == name for each in lesions)]
        marks = [Ellipse((0, 0), 1, 1, color=_COLOURS[name]) for name in names]
        figure.legend(marks, names, loc="outside lower center", ncols=len(names), frameon=False, labelcolor=INK)
