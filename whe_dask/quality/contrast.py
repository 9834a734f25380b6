"""Lesion contrast of given settings on a scan: `whe contrast`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.display.documents import check_document, write_document
from whe_dask.display.figures import INK, new_figure, show, to_png
from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice
from whe_dask.method.resolving import Resolved
from whe_dask.pipeline.arrays import ArrayMapping
from whe_dask.quality import faint
from whe_dask.quality.faint import TISSUES, USUAL_DIAMETER, Lesions, Table
from whe_dask.quality.trial import Trial
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

# In volume mode the discs go through this many millimetres, and the scan is mapped this far to either side.
DEPTH_MM, _AROUND_MM = 12, 60

_COLOURS = dict(zip(TISSUES, ("#4fc3f7", "#ffd24d", "#ff7b6b", "#81c784", "#e18cf0"), strict=True))
_PANEL_INCHES, _COLUMNS, _MOST_PANELS = 4.6, 4, 16


def contrast(
    source: PathLike,
    output: PathLike | None = None,
    *,
    slices: int = 8,
    mask: Any = None,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    series: str | int | None = None,
    axis: int | None = None,
    spacing: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """How visible faint, simulated lesions are with the given settings, as a share of the usual windows.

    Parameters
    ----------
    source
        A CT scan.
    output
        A PNG file that shows the sites.
    slices
        How many to measure on, evenly spread.

    The other parameters are those of `process`.

    Returns
    -------
    `"tissues"` as `metrics.lesion_contrast` gives them, the `"worst"` contrast at 12 mm, the highest `"noise"`,
    and the `"slices"`, `"sites"`, `"settings"` and `"picture"`.
    """
    chosen, progress = load_settings(preset, config, settings), progress or no_progress
    trial = Trial.open(source, Choice.of(series, axis, spacing=spacing), mask, slices, progress)
    picture = output and check_document(output, (".png",), [trial.volume], overwrite)
    lesions, resolved = find_sites(trial, chosen, faint.DIAMETERS), trial.resolved(chosen)
    if not lesions:
        raise SourceError(f"{trial.volume.name} has no tissue that would hold a lesion. Try more --slices.")
    table = measure(trial, resolved, lesions, progress)
    if picture:
        write_document(str(picture), _sites_picture(trial, resolved, lesions))
    sites = [
        {"slice": each.z, "tissue": each.tissue, "diameter": each.diameter, "centres": each.centres} for each in lesions
    ]
    return {
        **{"tissues": table, **extremes(table), "slices": trial.slices, "sites": sites},
        **{"settings": resolved.settings.as_dict(), "picture": picture or None},
    }


def find_sites(trial: Trial, settings: Settings, diameters: tuple[int, ...]) -> list[Lesions]:
    """Those that lie inside the mask."""
    lesions = faint.draw_lesions(trial.planes_in_hu(settings), trial.volume.spacing[1:], diameters)
    slab, kept = trial.slab(trial.resolved(settings), *trial.voxels), []
    inside = {z: slab.inside(at, slab.plane(at)) for at, z in enumerate(trial.slices)}
    for each in lesions:
        own = inside[each.z]
        if centres := tuple(centre for centre in each.centres if own is None or own[centre]):
            kept.append(replace(each, centres=centres))
    return kept


def measure(trial: Trial, resolved: Resolved, lesions: list[Lesions], progress: Progress = no_progress) -> Table:
    """The mask is that of the scan without lesions."""
    offset, spacing = np.float32(trial.offset(resolved.settings)), trial.volume.spacing
    resolved = replace(resolved, settings=replace(resolved.settings, dtype="float32"))
    around = math.ceil(_AROUND_MM / spacing[0]) if resolved.settings.mode == "volume" else 0
    found = faint.Measurements()
    for at, z in enumerate(trial.slices):
        own = [each for each in lesions if each.z == z]
        first, last = max(0, z - around), min(trial.volume.reader.shape[0], z + around + 1)
        values, mask = trial.voxels[0][at : at + 1], trial.voxels[1].through(lambda voxels: voxels[at : at + 1])  # noqa: B023
        slab = trial.slab(resolved, *(trial.read(list(range(first, last))) if around and own else (values, mask)))
        planes = [slab.plane(index) for index in range(len(slab.values))]
        inside = [slab.inside(index, plane) for index, plane in enumerate(planes)]
        fixed = slab.mask if mask.name is None else slab.mask.given(np.array(inside))

        def operator(hu: np.ndarray) -> np.ndarray:
            mapping = ArrayMapping(resolved.settings, spacing)
            return mapping.in_memory(hu + offset, fixed, slab.equaliser)[0]  # noqa: B023

        hu = np.array(planes, np.float32) - offset
        found.add(hu, [replace(each, z=z - first) for each in own], operator, spacing, DEPTH_MM, white=1)
        progress("Measuring", at + 1, len(trial.slices))
    return found.table()


def extremes(table: Table) -> dict[str, float | None]:
    """The worst tissue's contrast at the usual diameter, and the highest noise."""
    contrasts = [row["contrast"][USUAL_DIAMETER] for row in table.values() if USUAL_DIAMETER in row["contrast"]]
    noises = [row["noise"] for row in table.values() if row["noise"] is not None]
    return {"worst": min(contrasts, default=None), "noise": max(noises, default=None)}


def _sites_picture(trial: Trial, resolved: Resolved, lesions: list[Lesions]) -> bytes:
    from matplotlib.patches import Ellipse

    flat = replace(resolved, settings=replace(resolved.settings, dtype="uint8", mode="slice"))
    shown = list(enumerate(trial.slices))[:: math.ceil(len(trial.slices) / _MOST_PANELS)]
    pictures, (_, down, across) = trial.slab(flat, *trial.voxels).mapped(), trial.volume.spacing
    columns = min(_COLUMNS, len(shown))
    rows, shape = math.ceil(len(shown) / columns), pictures.shape[1] * down / (pictures.shape[2] * across)
    figure = new_figure(max(columns * _PANEL_INCHES, 6), rows * (_PANEL_INCHES * np.clip(shape, 0.2, 3) + 0.3) + 0.6)
    for number, (at, z) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, number)
        show(axes, pictures[at], 0, 255, f"Slice {z}", aspect=down / across)
        for each in (each for each in lesions if each.z == z):
            for y, x in each.centres:
                size = each.diameter / across, each.diameter / down
                axes.add_patch(Ellipse((x, y), *size, fill=False, color=_COLOURS[each.tissue]))
    names = [name for name in TISSUES if any(each.tissue == name for each in lesions)]
    marks = [Ellipse((0, 0), 1, 1, color=_COLOURS[name]) for name in names]
    figure.legend(marks, names, loc="outside lower center", ncols=len(names), frameon=False, labelcolor=INK)
    return to_png(figure)
