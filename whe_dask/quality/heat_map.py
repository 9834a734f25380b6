"""The cells of the measure "every step" as a picture, in which a blind spot shows at a glance."""

import math
from typing import Any

import numpy as np

from whe_dask.display.figures import INK, show
from whe_dask.quality.steps import VALUES, as_grid

WIDTH_INCHES = 12.0

_WORST = 0.3


def height_inches(steps: dict[str, Any]) -> float:
    return 1.1 + 0.33 * len(as_grid(steps["cells"]))


def draw_heat_map(figure: Any, steps: dict[str, Any], title: str = "Every step") -> None:
    """Into a figure or a part of one. `steps` is a `Steps.summary` with cells."""
    rows, axes = as_grid(steps["cells"]), figure.subplots()
    shares = np.array(list(rows.values()))
    figures = f"worst cell {steps['worst_cell']['share']:.2f}, 5th percentile {steps['fifth_percentile']:.2f}"
    image = show(
        axes, shares, _WORST, 1, f"{title}: {figures}. 1 equals the best window.", cmap="magma_r", aspect="auto"
    )
    axes.set_facecolor("#555555")
    for (row, column), share in np.ndenumerate(shares):
        if not math.isnan(share):
            ink = "black" if image.norm(share) < 0.4 else "white"
            axes.text(column, row, f"{share:.2f}", ha="center", va="center", color=ink, fontsize=9)
    axes.set_xticks(range(len(VALUES)), map(str, VALUES), color=INK)
    axes.set_yticks(range(len(rows)), rows, color=INK)
    axes.set_xlabel("The disc's value in HU", color=INK)
