"""The PNG preview: the middle cut of each plane, tone-mapped and in three windows."""

from typing import Any

import numpy as np
from matplotlib.transforms import Affine2D
from scipy.linalg import block_diag

from whe_dask.quality.cuts import View
from whe_dask.quality.pairs import INK, new_figure, printable, show, to_png

_PANEL_INCHES = 4.6
_LONGEST_SIDE = 2048
_LABEL_PLACES = ((0.025, 0.5), (0.975, 0.5), (0.5, 0.96), (0.5, 0.04))


def sheet(view: View) -> bytes:
    stride = -(-max(view.shape) // _LONGEST_SIDE)
    picks = [
        tuple(np.array([n // 2]) if each == axis else np.arange(0, n, stride) for each, n in enumerate(view.shape))
        for axis in view.planes
    ]
    sources, results = view.read(picks)
    unit, windows = view.windows(sources)
    cuts = [
        [block.squeeze(axis) for block in blocks] for axis, *blocks in zip(view.planes, sources, results, strict=True)
    ]
    steps = [view.steps(axis) * stride for axis in view.planes]
    sizes = [np.abs(step) @ cut[0].shape[::-1] for step, cut in zip(steps, cuts, strict=True)]
    heights = [float(np.clip(height / width, 0.15, 4)) for width, height in sizes]
    figure = new_figure(4 * _PANEL_INCHES + 0.6, sum(heights) * _PANEL_INCHES + 0.9)
    figure.suptitle(f"{printable(view.pair.source.name)}  ·  not for diagnosis", color=INK, parse_math=False)
    grid = figure.subplots(len(cuts), 4, squeeze=False, height_ratios=heights)
    for row, axis, (source, result), step in zip(grid, view.planes, cuts, steps, strict=True):
        panels = [("Tone-mapped", result, 0.0, 255.0)]
        panels += [
            (f"{name} ({min(ends):g} to {max(ends):g} {unit}".strip() + ")", source, *ends)
            for name, ends in windows.items()
        ]
        for axes, (title, image, black, white) in zip(row, panels, strict=True):
            grey = np.nan_to_num((image.astype(np.float32) - black) / (white - black)).clip(0, 1)
            _draw(axes, grey, step, view.sides(axis), title if axis == view.planes[0] else "")
        row[0].set_ylabel(view.plane_name(axis), color=INK, fontsize=11)
    return to_png(figure)


def _draw(axes: Any, grey: np.ndarray, step: np.ndarray, sides: str, title: str) -> None:
    height, width = grey.shape
    to_millimetres = Affine2D(block_diag(step, 1))
    show(axes, grey, 0, 1, title, extent=(0, width, height, 0), interpolation="bilinear").set_transform(
        to_millimetres + axes.transData
    )
    x, y = to_millimetres.transform([(0, 0), (width, 0), (0, height), (width, height)]).T
    axes.set(xlim=(x.min(), x.max()), ylim=(y.max(), y.min()), aspect="equal")
    box = {"facecolor": "black", "alpha": 0.6, "pad": 1.5, "linewidth": 0}
    for side, place in zip(sides, _LABEL_PLACES, strict=False):
        axes.text(*place, side, transform=axes.transAxes, color="#ffd24d", ha="center", va="center", bbox=box)
