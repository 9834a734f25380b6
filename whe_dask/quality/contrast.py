"""How well given settings show disease on a scan: `whe contrast`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.display.documents import check_document, write_document
from whe_dask.display.figures import INK, new_figure, show, to_png
from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice
from whe_dask.method.resolving import Resolved
from whe_dask.quality import faint, outlined
from whe_dask.quality.anatomy import Anatomy
from whe_dask.quality.faint import TISSUES, USUAL_DIAMETER, Lesions, Table
from whe_dask.quality.lesions import Findings, simulate
from whe_dask.quality.trial import DEPTH_MM, Scene, Trial
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

_COLOURS = dict(zip(TISSUES, ("#4fc3f7", "#ffd24d", "#ff7b6b", "#81c784", "#e18cf0"), strict=True))
_PANEL_INCHES, _COLUMNS, _MOST_PANELS = 4.6, 4, 16


def contrast(
    source: PathLike,
    output: PathLike | None = None,
    *,
    slices: int = 8,
    lesions: Any = None,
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
    """How visible lesions and anatomy are with the given settings, as a share of the usual windows.

    Parameters
    ----------
    source
        A CT scan.
    output
        A PNG file. It shows each of `lesions` beside its window, or without those the sites of the faint lesions.
    slices
        How many to measure on, evenly spread.
    lesions
        A file or an array with outlines of real lesions. Each connected part of each label is one.

    The other parameters are those of `process`.

    Returns
    -------
    `"worst_case"` is the lesion with the least contrast, among the outlined `"lesions"` and the simulated `"kinds"`.
    `"anatomy"` has a figure for each region, and `"false_rim"` is in grey levels. For faint lesions, `"tissues"` is as
    `metrics.lesion_contrast` gives it, with the `"worst"` contrast at 12 mm and the highest `"noise"`. The rest is
    `"slices"`, `"sites"`, `"settings"` and `"picture"`.
    """
    chosen, progress = load_settings(preset, config, settings), progress or no_progress
    trial = Trial.open(source, Choice.of(series, axis, spacing=spacing), mask, slices, progress)
    outlines = None if lesions is None else trial.on_grid(lesions)
    picture = output and check_document(output, (".png",), [trial.volume, *filter(None, [outlines])], overwrite)
    discs, resolved = find_sites(trial, chosen, faint.DIAMETERS), trial.resolved(chosen)
    own = outlined.measure(trial, resolved, outlines, progress) if outlines else []
    if not discs and not own:
        raise SourceError(f"{trial.volume.name} has no tissue that would hold a lesion. Try more --slices.")
    measured, findings, anatomy = faint.Measurements(), Findings(), Anatomy()
    for scene in _scenes(trial, resolved, progress):
        _add_discs(measured, scene, discs)
        findings.add(scene.regions, simulate(scene.regions, scene.z), scene.picture)
        anatomy.add(scene.regions, scene.picture(0))
    if picture:
        write_document(str(picture), outlined.draw(own) if own else _sites_picture(trial, resolved, discs))
    table, kinds, real = measured.table(), findings.rows(), [each.row for each in own]
    comparable = [row for row in (*real, *kinds) if row["contrast"] is not None]
    sites = [
        {"slice": each.z, "tissue": each.tissue, "diameter": each.diameter, "centres": each.centres} for each in discs
    ]
    return {
        "worst_case": min(comparable, key=lambda row: row["contrast"], default=None),
        **{"lesions": real, "kinds": kinds, "anatomy": anatomy.slopes(), "false_rim": anatomy.false_rim()},
        **{"tissues": table, **extremes(table), "slices": trial.slices, "sites": sites},
        **{"settings": resolved.settings.as_dict(), "picture": picture or None},
    }


def find_sites(trial: Trial, settings: Settings, diameters: tuple[int, ...]) -> list[Lesions]:
    """For faint lesions: those that lie inside the mask."""
    lesions = faint.draw_lesions(trial.planes_in_hu(settings), trial.volume.spacing[1:], diameters)
    slab, kept = trial.slab(trial.resolved(settings), *trial.voxels), []
    inside = {z: slab.inside(at, slab.plane(at)) for at, z in enumerate(trial.slices)}
    for each in lesions:
        own = inside[each.z]
        if centres := tuple(centre for centre in each.centres if own is None or own[centre]):
            kept.append(replace(each, centres=centres))
    return kept


def measure(trial: Trial, resolved: Resolved, discs: list[Lesions]) -> Table:
    """The faint lesions alone."""
    measured = faint.Measurements()
    for scene in _scenes(trial, resolved, no_progress):
        _add_discs(measured, scene, discs)
    return measured.table()


def _scenes(trial: Trial, resolved: Resolved, progress: Progress) -> Iterator[Scene]:
    for done, z in enumerate(trial.slices, 1):
        yield trial.scene(resolved, z)
        progress("Measuring", done, len(trial.slices))


def _add_discs(measured: faint.Measurements, scene: Scene, discs: list[Lesions]) -> None:
    own = [replace(each, z=scene.at) for each in discs if each.z == scene.z]
    measured.add(scene.values, own, scene.operator, scene.spacing, DEPTH_MM, white=1)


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
