"""Scoring a result against its source, slice by slice."""

import math
from typing import Any

import numpy as np

from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.places import PathLike
from whe_dask.formats.reader import Reader
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.masks import named_mask
from whe_dask.method.ranges import Extent
from whe_dask.pipeline.masks import is_inside, open_mask
from whe_dask.pipeline.slicewise import Slicewise
from whe_dask.quality import metrics
from whe_dask.quality.pairs import INK, Pair, check_output, new_figure, show, to_png, write_output
from whe_dask.runtime import Progress, no_progress

FIGURES = ("structural_fidelity", "entropy", "gradient_magnitude")


def score(
    source: PathLike,
    result: PathLike,
    *,
    mask: Any = None,
    structural_map: PathLike | None = None,
    map_slice: int | None = None,
    series: str | int | None = None,
    axis: int | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """The figures of each slice, their means as `overall`, and `notes`. A figure that is not defined is None.

    `structural_map` is a PNG file for the local fidelity of `map_slice`, by default the middle one.
    """
    pair = Pair.open(source, result, series=series, axis=axis)
    inside, shape = open_mask(mask, pair.source), pair.source.reader.shape
    volumes = [each for each in (pair.source, pair.result, inside) if isinstance(each, Volume)]
    picture = structural_map and check_output(structural_map, (".png",), volumes, overwrite)
    z = shape[0] // 2 if map_slice is None else map_slice
    if not 0 <= z < shape[0]:
        raise ArgumentError(f"There is no slice {z}. Choose one from 0 to {shape[0] - 1}.")
    if picture and not metrics.scales_that_fit(shape):
        raise SourceError(f"{pair.source.name} has no structural map. {metrics.too_small(shape)}")
    with Slicewise([volume.reader for volume in volumes], progress) as scan:
        white = pair.white(0 if pair.recorded_white or pair.result.dtype == np.uint8 else scan.extent(1).highest)

        def figures(planes: list[np.ndarray]) -> list[float]:
            return _figures(pair, planes, inside, white)

        table = np.array(scan.map("Scoring", figures))
        if picture:
            write_output(str(picture), _map_picture(pair, scan.readers, z, white))
    rows = [{"frame": index // shape[0], "slice": index % shape[0], **_named(row)} for index, row in enumerate(table)]
    means = [column[~np.isnan(column)].mean() if not np.isnan(column).all() else math.nan for column in table.T]
    notes = [metrics.too_small(shape)] * (metrics.scales_that_fit(shape) < len(metrics.SCALE_WEIGHTS))
    return {"overall": _named(means), "slices": rows, "notes": [*pair.source.notes, *notes]}


def _named(values: Any) -> dict[str, float | None]:
    return {name: None if math.isnan(value) else float(value) for name, value in zip(FIGURES, values, strict=True)}


def _compared(pair: Pair, source: np.ndarray, result: np.ndarray, white: float) -> tuple[np.ndarray, np.ndarray]:
    """Both as they are shown: higher is brighter."""
    grey = metrics.to_grey(brightness(result[None])[0], white)
    values = brightness(source[None])[0].astype(float)
    return -values if pair.source.inverted else values, 255 - grey if pair.result.inverted else grey


def _figures(pair: Pair, planes: list[np.ndarray], mask: Volume | str | None, white: float) -> list[float]:
    source, grey = _compared(pair, planes[0], planes[1], white)
    inside = is_inside(planes[2][None])[0] if len(planes) > 2 else None
    if isinstance(mask, str):
        inside = named_mask(mask, source, pair.source.spacing[1:], Extent.of(source).value_range("auto"))
    if inside is not None and not inside.any():
        return [math.nan] * len(FIGURES)
    fidelity = metrics.slice_fidelity(source, grey, inside)
    return [fidelity, metrics.slice_entropy(grey, inside), metrics.slice_gradient(grey, inside)]


def _map_picture(pair: Pair, readers: list[Reader], z: int, white: float) -> bytes:
    planes = [reader.slab(0, range(z, z + 1))[0] for reader in readers[:2]]
    source, grey = _compared(pair, planes[0], planes[1], white)
    aspect = pair.source.spacing[1] / pair.source.spacing[2]
    figure = new_figure(12.6, 0.5 + 5.8 * min(aspect * source.shape[0] / source.shape[1], 3))
    left, right = figure.subplots(1, 2)
    show(left, grey, 0, 255, f"Result, slice {z}", aspect=aspect)
    local = np.pad(metrics.structural_map(source, grey), metrics.WINDOW // 2, constant_values=np.nan)
    image = show(right, local, 0, 1, "Structural fidelity at the finest scale (white is 1)", aspect=aspect)
    figure.colorbar(image, shrink=0.8).ax.tick_params(colors=INK)
    return to_png(figure)
