"""The picture of a sweep: a tile for each setting, the windows beside them, and a heat map of the ranking."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from whe_dask.display.figures import INK, new_figure, show, to_png
from whe_dask.quality.faint import NOISE_BOUND
from whe_dask.settings import Settings

# At 100 pixels an inch, a usual slice is shown pixel for pixel.
_TILE_INCHES = 5.2
_LONGEST_SIDE = 1024
_HEAT_INCHES = 3


@dataclass(frozen=True)
class Montage:
    """`figures` have a row and a column for each of `grid`, whose columns differ in the setting `varied`."""

    grid: list[list[Settings]]
    varied: str
    figures: dict[str, np.ndarray]
    best: tuple[int, int]
    spacing: tuple[float, ...]

    @staticmethod
    def thinned(plane: np.ndarray) -> np.ndarray:
        step = -(-max(plane.shape[:2]) // _LONGEST_SIDE)
        return plane[::step, ::step]

    def png(self, tiles: list[list[np.ndarray]], source: np.ndarray, windows: dict[str, tuple[int, int]]) -> bytes:
        aspect, columns = self.spacing[1] / self.spacing[2], len(self.grid[0])
        rows, wide = max(len(self.grid), len(windows)), columns + bool(windows)
        height = _TILE_INCHES * float(np.clip(aspect * tiles[0][0].shape[0] / tiles[0][0].shape[1], 0.2, 3)) + 0.35
        figure = new_figure(max(wide * _TILE_INCHES, 6), rows * height + _HEAT_INCHES)
        layout = figure.add_gridspec(rows + 1, wide, height_ratios=[height] * rows + [_HEAT_INCHES])
        for row, (name, ends) in enumerate(windows.items()):
            show(figure.add_subplot(layout[row, columns]), self.thinned(source), *ends, f"{name} window", aspect=aspect)
        by_contrast = "contrast" in self.figures
        merit = self.figures["contrast" if by_contrast else "structural_fidelity"]
        heat = figure.add_subplot(layout[rows, :columns])
        title = "Lesion contrast of the worst tissue; 1 equals its window" if by_contrast else "Structural fidelity S"
        lowest = merit.min() if by_contrast else max(merit.min(), merit.max() - 0.1)
        image = show(heat, merit, lowest, merit.max(), title, cmap="viridis", aspect="auto")
        for cell in product(range(len(self.grid)), range(columns)):
            settings, text = self.grid[cell[0]][cell[1]], self._text(cell)
            title = (
                f"exponent {settings.exponents[0]:g}, {self._label.lower()} {getattr(settings, self.varied):g}: {text}"
            )
            show(figure.add_subplot(layout[cell]), tiles[cell[0]][cell[1]], 0, 255, title, aspect=aspect)
            heat.text(
                *cell[::-1], text, ha="center", va="center", color="black" if image.norm(merit[cell]) > 0.6 else "white"
            )
        heat.set_xticks(range(columns), [f"{getattr(each, self.varied):g}" for each in self.grid[0]], color=INK)
        heat.set_yticks(range(len(self.grid)), [f"{each[0].exponents[0]:g}" for each in self.grid], color=INK)
        heat.set_xlabel(self._label, color=INK)
        heat.set_ylabel("Exponent", color=INK)
        return to_png(figure)

    @property
    def _label(self) -> str:
        return self.varied.replace("_", " ").capitalize()

    def _text(self, cell: tuple[int, ...]) -> str:
        if "contrast" not in self.figures:
            return f"S {self.figures['structural_fidelity'][cell]:.3f}" + " (best)" * (cell == self.best)
        noise = self.figures["noise"][cell]
        remark = " (best)" if cell == self.best else " (too noisy)" * bool(noise > NOISE_BOUND)
        return f"{self.figures['contrast'][cell]:.2f}, noise {noise:.2f}{remark}"
