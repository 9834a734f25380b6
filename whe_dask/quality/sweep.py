"""Trying a grid of exponents and clip limits on a few slices."""

import dataclasses
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from whe_dask.config import load_settings, to_toml
from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.opening import open_volume
from whe_dask.formats.places import PathLike
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness, recolour
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.levels import Levelled
from whe_dask.method.ranges import Extent, known_range
from whe_dask.pipeline.masks import open_mask
from whe_dask.pipeline.tasks import Slab
from whe_dask.quality import metrics
from whe_dask.quality.cuts import sample
from whe_dask.quality.pairs import INK, check_output, new_figure, show, to_png, write_output
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings

# The paper's grid, with our default clip limit added.
EXPONENTS = (0.7, 1.0, 1.5, 2.0)
CLIP_LIMITS = (1.0, 5.0, 8.0, 10.0, 20.0)
MAX_SETTINGS = 144

_PANEL_INCHES = 3.2


def sweep(
    source: PathLike,
    output: PathLike,
    *,
    exponents: Sequence[float] = EXPONENTS,
    clip_limits: Sequence[float] = CLIP_LIMITS,
    slices: int = 3,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    series: str | int | None = None,
    axis: int | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    **settings: Any,
) -> dict[str, Any]:
    """Write a montage with a heat map of S to the PNG `output`, and the best setting to a .toml file beside it.

    S is the mean over `slices` evenly spread slices; the montage shows the middle one.
    """
    base = load_settings(preset, config, settings)
    if base.mode != "slice" or slices < 1 or not 0 < len(exponents) * len(clip_limits) <= MAX_SETTINGS:
        raise ArgumentError(f"A sweep needs slice mode, at least one slice, and 1 to {MAX_SETTINGS} pairs of settings.")
    grid = [[base.updated({"exponent": a, "clip_limit": c}) for c in clip_limits] for a in exponents]
    volume = open_volume(source, series=series, axis=axis)
    shape, inside = volume.reader.shape, open_mask(mask, volume)
    picture = check_output(output, (".png",), [volume], overwrite)
    best_file = check_output(f"{picture[:-4]}.toml", (".toml",), [volume], overwrite)
    if not metrics.scales_that_fit(shape):
        raise SourceError(f"{volume.name} cannot be swept. {metrics.too_small(shape)}")
    if metrics.scales_that_fit(shape) < len(metrics.SCALE_WEIGHTS):
        log.info(metrics.too_small(shape))
    count = min(slices, shape[0])
    pick = (((np.arange(count) + 0.5) * shape[0] / count).astype(int), *map(np.arange, shape[1:]))
    (values,) = sample(volume.reader, [pick])
    masks = sample(inside.reader, [pick])[0] if isinstance(inside, Volume) else inside
    fidelity, shown = _tried(volume, values, masks, grid, progress)
    if np.isnan(fidelity).all():
        raise ArgumentError("The mask leaves nothing to score on the sampled slices. Sample more with --slices.")
    row, column = (int(index) for index in np.unravel_index(np.nanargmax(fidelity), fidelity.shape))
    write_output(picture, _figure(grid, fidelity, shown, (row, column), volume.spacing[1] / volume.spacing[2]))
    heading = f"# The highest structural fidelity of a sweep: S = {fidelity[row, column]:.3f} on {count} slices.\n"
    write_output(best_file, (heading + to_toml(grid[row][column])).encode())
    best = {"exponent": exponents[row], "clip_limit": grid[row][column].as_dict()["clip_limit"]}
    return {
        **{"picture": picture, "config": best_file, "best": best | {"structural_fidelity": fidelity[row, column]}},
        **{"exponents": list(exponents), "clip_limits": [each.as_dict()["clip_limit"] for each in grid[0]]},
        **{"slices": pick[0].tolist(), "structural_fidelity": fidelity.tolist()},
    }


def _tried(
    volume: Volume, values: np.ndarray, mask: Any, grid: list[list[Settings]], progress: Progress
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """The mean S of each setting, and its middle slice, thinned out for the montage."""
    choice, planes = grid[0][0].value_range, brightness(values)
    value_range = known_range(choice, volume.hounsfield) or Extent.of(planes).value_range(choice)
    log.info("Range: %g to %g.", *value_range)
    scores = np.full((len(grid), len(grid[0]), len(values)), np.nan)
    shown: list[list[np.ndarray]] = [[] for _ in grid]
    thinned = (slice(None, None, max(1, max(planes.shape[1:]) // 512)),) * 2
    for done, (row, z) in enumerate(product(range(len(grid)), range(len(values))), 1):
        eight_bit = (dataclasses.replace(each, dtype="uint8") for each in grid[row])
        resolved = (each.resolved(value_range, planes.shape[1:], values.dtype.kind != "f") for each in eight_bit)
        equalisers = [Equaliser.of(each, planes.shape, volume.spacing, volume.inverted) for each in resolved]
        levelled = Slab(equalisers[0], values, mask).levelled(z)
        inside = None if mask is None else levelled.level < equalisers[0].levels
        source = planes[z].astype(float) * (-1 if volume.inverted else 1)
        for column, result in enumerate(at_clip_limits(equalisers, levelled)):
            scores[row, column, z] = metrics.slice_fidelity(source, result.astype(float), inside)
            if z == len(values) // 2:
                shown[row].append(recolour(values[z][thinned][None], result[thinned][None])[0])
        progress("Sweeping", done, len(grid) * len(values))
    return np.ma.masked_invalid(scores).mean(axis=2).filled(np.nan), shown


def at_clip_limits(equalisers: list[Equaliser], levelled: Levelled) -> list[np.ndarray]:
    """One slice through equalisers that differ only in their clip limit, convolved once."""
    strictest = min(equalisers, key=lambda each: each.clip_limit)
    bins = strictest.bins_of(levelled)
    partials = [each.blank() for each in equalisers]
    for page, layer, scale in strictest.smoothed_pages(levelled, bins):
        for equaliser, partial in zip(equalisers, partials, strict=True):
            equaliser.add_page(layer.copy(), scale, bins, page, levelled, partial)
    return [each.finish(levelled, partial) for each, partial in zip(equalisers, partials, strict=True)]


def _figure(
    grid: list[list[Settings]],
    fidelity: np.ndarray,
    shown: list[list[np.ndarray]],
    best: tuple[int, int],
    aspect: float,
) -> bytes:
    rows, columns = fidelity.shape
    height = _PANEL_INCHES * float(np.clip(aspect * shown[0][0].shape[0] / shown[0][0].shape[1], 0.2, 3)) + 0.35
    figure = new_figure(max(columns * _PANEL_INCHES, 6), rows * height + 3)
    layout = figure.add_gridspec(rows + 1, columns, height_ratios=[height] * rows + [3])
    heat = figure.add_subplot(layout[rows, :])
    lowest, highest = max(fidelity.min(), fidelity.max() - 0.1), fidelity.max()
    image = show(heat, fidelity, lowest, highest, "Structural fidelity S", cmap="viridis", aspect="auto")
    for row, column in product(range(rows), range(columns)):
        settings, value, axes = grid[row][column], fidelity[row, column], figure.add_subplot(layout[row, column])
        title = f"exponent {settings.exponents[0]:g}, clip {settings.clip_limit:g}: S {value:.3f}"
        show(axes, shown[row][column], 0, 255, title + " (best)" * ((row, column) == best), aspect=aspect)
        ink = "black" if image.norm(value) > 0.6 else "white"
        heat.text(column, row, f"{value:.3f}", ha="center", va="center", color=ink)
    heat.set_xticks(range(columns), [f"{each.clip_limit:g}" for each in grid[0]], color=INK)
    heat.set_yticks(range(rows), [f"{each[0].exponents[0]:g}" for each in grid], color=INK)
    heat.set_xlabel("Clip limit", color=INK)
    heat.set_ylabel("Exponent", color=INK)
    return to_png(figure)
