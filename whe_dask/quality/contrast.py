"""How well given settings show disease on a scan: `whe contrast`."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from whe_dask.config import load_settings
from whe_dask.display.documents import check_document, write_document
from whe_dask.display.figures import new_figure, to_png
from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice
from whe_dask.method.colour import luma
from whe_dask.method.resolving import Resolved
from whe_dask.quality import faint, false_signs, heat_map, outlined
from whe_dask.quality.anatomy import Anatomy
from whe_dask.quality.faint import USUAL_DIAMETER, Lesions, Table
from whe_dask.quality.lesions import Findings, simulate
from whe_dask.quality.perception import COLOUR_BLIND
from whe_dask.quality.sites import SitesPicture
from whe_dask.quality.steps import Steps, place_discs
from whe_dask.quality.trial import DEPTH_MM, Scene, Trial
from whe_dask.runtime import Progress, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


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
    labels_by: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """How visible lesions and anatomy are with the given settings, as a share of the usual windows.

    Parameters
    ----------
    source
        A CT scan.
    output
        A PNG file. It shows the heat map of every step. Below that is each of `lesions` beside its window, or without
        those the sites of the faint lesions.
    slices
        How many to measure on, evenly spread.
    lesions
        A file or an array with outlines of real lesions. Each connected part of each label is one.

    The other parameters are those of `process`.

    Returns
    -------
    `"every_step"` has the `"cells"` of that measure, the `"worst_cell"`, the `"fifth_percentile"`, and the worst cell
    under `"deuteranopia"` and `"protanopia"`. `"worst_case"` is the lesion with the least `"contrast"`, or with a tint
    the least `"colour"`, among the outlined `"lesions"` and the simulated `"kinds"`.
    A lesion that is reversed has a negative figure. `"spread"` is how many grey levels the shade of muscle varies in
    the middle slice, and `"false_gas"` the largest patch of fat that is as black as air, in mm².
    `"anatomy"` has a figure for each region, and `"false_rim"` is in grey levels. For faint lesions, `"tissues"` is as
    `metrics.lesion_contrast` gives it, with the `"worst"` contrast at 12 mm and the highest `"noise"`. The rest is
    `"slices"`, `"sites"`, `"settings"` and `"picture"`. A number under `"slice"` or `"slices"` is in the file's order.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 160), f"{folder}/scan.nii").target
    >>> whe.contrast(scan, preset="ct2", slices=1)["false_gas"] < 15
    True
    """
    chosen, progress = load_settings(preset, config, settings), progress or no_progress
    trial = Trial.open(source, Choice.of(series, axis, spacing=spacing, labels_by=labels_by), mask, slices, progress)
    outlines = None if lesions is None else trial.on_grid(lesions)
    picture = output and check_document(output, (".png",), [trial.volume, *filter(None, [outlines])], overwrite)
    discs, resolved = find_sites(trial, chosen, faint.DIAMETERS), trial.resolved(chosen)
    own = outlined.measure(trial, resolved, outlines, progress) if outlines else []
    if not discs and not own:
        raise SourceError(f"{trial.volume.name} has no tissue that would hold a lesion. Try more --slices.")
    steps, measured, findings, anatomy = Steps(), faint.Measurements(), Findings(), Anatomy()
    spreads, gas = [], 0.0
    for scene in _scenes(trial, resolved, progress):
        steps.add(scene.regions, place_discs(scene.regions, scene.z), scene.picture)
        _add_discs(measured, scene, discs)
        findings.add(scene.regions, simulate(scene.regions, scene.z), scene.picture)
        anatomy.add(scene.regions, greys := luma(scene.picture(0)))
        spreads += [each for each in [false_signs.spread(scene.regions, greys)] if each is not None]
        gas = max(gas, false_signs.false_gas(scene.regions, greys))
    every_step, table, kinds, real = steps.summary(), measured.table(), findings.rows(), [each.row for each in own]
    if picture:
        write_document(str(picture), _picture(every_step, own, SitesPicture(trial, resolved, discs)))
    comparable = [row for row in (*real, *kinds) if row["contrast"] is not None]
    sites = [
        {"slice": each.z, "tissue": each.tissue, "diameter": each.diameter, "centres": each.centres} for each in discs
    ]
    return {
        "every_step": every_step | {vision: steps.summary(vision)["worst_cell"] for vision in COLOUR_BLIND},
        "worst_case": min(comparable, key=lambda row: row["colour" if chosen.tint else "contrast"], default=None),
        **{"lesions": real, "kinds": kinds, "anatomy": anatomy.slopes(), "false_rim": anatomy.false_rim()},
        **{"spread": statistics.median(spreads) if spreads else None, "false_gas": gas},
        **{"tissues": table, **extremes(table), "slices": trial.slices, "sites": sites},
        **{"settings": resolved.settings.as_dict(), "picture": picture or None},
    }


def _picture(every_step: dict[str, Any], lesions: list[outlined.Outlined], sites: SitesPicture) -> bytes:
    """The heat map, above the outlined lesions or else the sites of the faint ones."""
    heights = heat_map.height_inches(every_step), outlined.height_inches(lesions) if lesions else sites.height_inches
    figure = new_figure(max(heat_map.WIDTH_INCHES, 0 if lesions else sites.width_inches), sum(heights))
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    if every_step["cells"]:
        heat_map.draw_heat_map(upper, every_step)
    if lesions:
        outlined.draw(lower, lesions)
    else:
        sites.draw(lower)
    return to_png(figure)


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
    measured.add(scene.values, own, scene.greys, scene.spacing, DEPTH_MM, white=1)


def extremes(table: Table) -> dict[str, float | None]:
    """The worst tissue's contrast at the usual diameter, and the highest noise."""
    contrasts = [row["contrast"][USUAL_DIAMETER] for row in table.values() if USUAL_DIAMETER in row["contrast"]]
    noises = [row["noise"] for row in table.values() if row["noise"] is not None]
    return {"worst": min(contrasts, default=None), "noise": max(noises, default=None)}
