"""Scoring a result against its source, slice by slice."""

import math
from typing import Any

import numpy as np

from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import check_document, write_document
from whe_dask.display.figures import INK, new_figure, show, to_png
from whe_dask.display.greys import to_grey
from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import Reader
from whe_dask.formats.volume import IN_FILE_ORDER, Volume
from whe_dask.method.colour import brightness, luma
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import resolve
from whe_dask.method.slab import Slab
from whe_dask.pipeline.masks import open_mask, parse_mask
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.pipeline.stages.slicewise import Slicewise
from whe_dask.quality import metrics
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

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
    progress: Progress | None = None,
    spacing: Any = None,
    labels_by: str | None = None,
) -> dict[str, Any]:
    """Structural fidelity, entropy and gradient magnitude of any tool's `result`, which is on the grid of `source`.

    Parameters
    ----------
    mask, labels_by
        The same mask that `process` would use, and how it is placed.
    structural_map, map_slice
        A PNG file for the local fidelity of one slice, counted from 0 in the file's order; by default the middle one.
    series, axis, spacing
        As for `open_volume`.

    Returns
    -------
    The figures of each of the `"slices"`, their means as `"overall"`, and `"notes"`. One that is not defined is None.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> mapped = whe.process(scan, f"{folder}/mapped.nii", preset="ct2").target
    >>> sorted(whe.score(scan, mapped)["overall"])
    ['entropy', 'gradient_magnitude', 'structural_fidelity']
    """
    choice, progress = Choice.of(series, axis, spacing=spacing, labels_by=labels_by), progress or no_progress
    both = Comparison.open(source, result, choice)
    inside, shape = open_mask(parse_mask(mask), both.source, choice), both.source.reader.shape
    volumes = [both.source, both.result, *inside.inputs]
    picture = structural_map and check_document(structural_map, (".png",), volumes, overwrite)
    z = shape[0] // 2 if map_slice is None else map_slice
    if not 0 <= z < shape[0]:
        raise ArgumentError(f"There is no slice {z}. Choose one from 0 to {shape[0] - 1}.")
    if picture and not metrics.scales_that_fit(shape):
        raise SourceError(f"{both.source.name} has no structural map. {metrics.too_small(shape)}")
    with Slicewise([volume.reader for volume in volumes], progress) as scan:
        at_hand = [volume.replace(reader=reader) for volume, reader in zip(volumes, scan.readers, strict=True)]
        is_known = both.recorded_white or both.result.dtype == np.uint8
        white = both.white(0 if is_known else inspection(at_hand[1], progress=progress).extent.highest)
        finder = _mask_finder(both, at_hand[0], inside, progress)

        def figures(planes: list[np.ndarray]) -> list[float]:
            slab = Slab(finder, planes[0][None], inside.through(lambda _: planes[2][None]))
            return _figures(*_compared(both, planes[0], planes[1], white), slab.inside(0, slab.plane(0)))

        table = np.array(scan.map("Scoring", figures))
        if picture:
            write_document(str(picture), _map_picture(both, scan.readers, z, white))
    rows = [{"frame": index // shape[0], "slice": index % shape[0], **_named(row)} for index, row in enumerate(table)]
    means = [column[~np.isnan(column)].mean() if not np.isnan(column).all() else math.nan for column in table.T]
    notes = [metrics.too_small(shape)] * (metrics.scales_that_fit(shape) < len(metrics.SCALE_WEIGHTS))
    placing = (note for each in inside.inputs for note in each.notes)
    return {"overall": _named(means), "slices": rows, "notes": [*both.source.notes, *placing, *notes]}


def _mask_finder(both: Comparison, source: Volume, mask: Mask[Volume], progress: Progress) -> Equaliser:
    """What finds the mask as the run that made the result did, or as one with the defaults would."""
    recorded: dict[str, Any] = {
        name: both.settings[name] for name in ("value_range", "hu_offset") if name in both.settings
    }
    settings = Settings().updated(recorded if mask.is_found else {"value_range": (0, 1)})
    return Equaliser.of(
        resolve(settings, inspection(source, progress=progress), mask), source.reader.shape, source.spacing
    )


def _named(values: Any) -> dict[str, float | None]:
    return {name: None if math.isnan(value) else float(value) for name, value in zip(FIGURES, values, strict=True)}


def _compared(both: Comparison, source: np.ndarray, result: np.ndarray, white: float) -> tuple[np.ndarray, np.ndarray]:
    """Both as they are shown: higher is brighter."""
    grey = to_grey(luma(result) if both.tint else brightness(result[None])[0], white)
    values = brightness(source[None])[0].astype(float)
    return -values if both.source.inverted else values, 255 - grey if both.result.inverted else grey


def _figures(source: np.ndarray, grey: np.ndarray, inside: np.ndarray | None) -> list[float]:
    if inside is not None and not inside.any():
        return [math.nan] * len(FIGURES)
    fidelity = metrics.slice_fidelity(source, grey, inside)
    return [fidelity, metrics.slice_entropy(grey, inside), metrics.slice_gradient(grey, inside)]


def _map_picture(both: Comparison, readers: list[Reader], z: int, white: float) -> bytes:
    planes = [reader.slab(0, range(z, z + 1))[0] for reader in readers[:2]]
    source, grey = _compared(both, planes[0], planes[1], white)
    aspect = both.source.spacing[1] / both.source.spacing[2]
    figure = new_figure(12.6, 0.5 + 5.8 * min(aspect * source.shape[0] / source.shape[1], 3))
    left, right = figure.subplots(1, 2)
    show(left, grey, 0, 255, f"Result, slice {z} {IN_FILE_ORDER}", aspect=aspect)
    local = np.pad(metrics.structural_map(source, grey), metrics.WINDOW // 2, constant_values=np.nan)
    image = show(right, local, 0, 1, "Structural fidelity at the finest scale (white is 1)", aspect=aspect)
    figure.colorbar(image, shrink=0.8).ax.tick_params(colors=INK)
    return to_png(figure)
