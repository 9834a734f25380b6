"""Trying a grid of settings on a few slices."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from whe_dask.checks import choice
from whe_dask.config import load_settings, to_toml
from whe_dask.display.documents import check_document, write_document
from whe_dask.display.greys import WINDOWS
from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats.opening import Choice
from whe_dask.method.blocks import Blockwise
from whe_dask.method.colour import recolour
from whe_dask.method.levels import Levelled
from whe_dask.method.resolving import Resolved
from whe_dask.quality import contrast, metrics
from whe_dask.quality.faint import NOISE_BOUND, TISSUES, USUAL_DIAMETER
from whe_dask.quality.montage import Montage
from whe_dask.quality.trial import Trial
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

# The paper's grid, with our default clip limit added.
EXPONENTS = (0.7, 1.0, 1.5, 2.0)
CLIP_LIMITS = (1.0, 5.0, 8.0, 10.0, 20.0)
STRENGTHS = (0.5, 0.75, 1.0, 1.25, 1.5)
MAX_SETTINGS = 144


def sweep(
    source: PathLike,
    output: PathLike,
    *,
    exponents: Sequence[float] = EXPONENTS,
    clip_limits: Sequence[float] | None = None,
    strengths: Sequence[float] | None = None,
    by: str | None = None,
    slices: int = 3,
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
    """Try a grid of settings. Write a montage to the PNG `output`, and the best setting to a .toml file beside it.

    Parameters
    ----------
    exponents
        The rows of the grid.
    clip_limits, strengths
        Its columns, one of the two. By default strengths for settings with a `slope_limit`, and else clip limits.
    by
        `"contrast"`: the worst tissue's lesion contrast, among the settings whose noise is at most 1.35 times the
        windows'. `"fidelity"`: TMQI's S. By default the first for CT, and the second for other data.
    slices
        How many to measure on, evenly spread. The montage shows the middle one.

    The other parameters are those of `process`.

    Returns
    -------
    The `"best"` setting, what it was ranked `"by"`, the grid with its figures, and the `"picture"` and `"config"`.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 160), f"{folder}/scan.nii").target
    >>> whe.sweep(scan, f"{folder}/sweep.png", by="fidelity", exponents=[1], clip_limits=[0, 8])["best"]["clip_limit"]
    8.0
    """
    base, progress = load_settings(preset, config, settings), progress or no_progress
    by = None if by is None else choice("by", by, ("contrast", "fidelity"))
    varied, columns = _columns(base, clip_limits, strengths)
    if base.mode != "slice" or not 0 < len(exponents) * len(columns) <= MAX_SETTINGS:
        raise ArgumentError(f"A sweep needs slice mode, and a grid of 1 to {MAX_SETTINGS} settings.")
    grid = [[base.updated({"exponent": a, varied: c}) for c in columns] for a in exponents]
    trial = Trial.open(source, Choice.of(series, axis, spacing=spacing, labels_by=labels_by), mask, slices, progress)
    picture = check_document(output, (".png",), [trial.volume], overwrite)
    best_file = check_document(f"{picture[:-4]}.toml", (".toml",), [trial.volume], overwrite)
    _check_size(trial)
    found = trial.resolved(base)
    log.info("Range: %g to %g.", *found.value_range)
    for note in found.notes:
        log.warning(note)
    filled = found.settings.updated({"dtype": "uint8", "tint": ()})
    resolved = [
        [replace(found, settings=filled.updated({"exponent": a, varied: c})) for c in columns] for a in exponents
    ]
    fidelity, shown = _tried(trial, resolved, progress)
    if np.isnan(fidelity).all():
        raise ArgumentError("The mask leaves nothing to score on the sampled slices. Sample more with --slices.")
    figures = {"structural_fidelity": fidelity}
    is_ct = trial.is_hounsfield or base.hu_offset != "auto" or base.units == "hu"
    sites = contrast.find_sites(trial, base, (USUAL_DIAMETER,)) if by == "contrast" or (is_ct and not by) else []
    if sites:
        figures |= _lesion_figures(trial, resolved, sites, progress)
    elif by == "contrast":
        raise SourceError(f"{trial.volume.name} has no tissue that would hold a lesion. Try more --slices.")
    elif is_ct and not by:
        log.warning("No tissue in the sampled slices would hold a lesion, so the settings are ranked by fidelity.")
    best = _best(figures)
    windows, middle = {}, len(trial.slices) // 2
    if is_ct:
        needed = {TISSUES[each.tissue].window for each in sites}
        windows = {name: ends for name, ends in WINDOWS.items() if name != "Brain" or name in needed}
    plane = trial.planes_in_hu(base)[trial.slices[middle]] if is_ct else trial.scan.sample[0]
    write_document(picture, Montage(grid, varied, figures, best, trial.volume.spacing).png(shown, plane, windows))
    summary = {name: float(each[best]) for name, each in figures.items()}
    told = ", ".join(f"{name.replace('_', ' ')} {value:.3f}" for name, value in summary.items())
    chosen = grid[best[0]][best[1]]
    write_document(
        best_file, f"# The best of a sweep on {len(trial.slices)} slices: {told}.\n{to_toml(chosen)}".encode()
    )
    return {
        **{"picture": picture, "config": best_file, "by": "contrast" if sites else "fidelity"},
        "best": {name: chosen.as_dict()[name] for name in ("exponent", "clip_limit", "strength")} | summary,
        **{"exponents": list(exponents), f"{varied}s": [each.as_dict()[varied] for each in grid[0]]},
        **{"slices": trial.slices, **{name: each.tolist() for name, each in figures.items()}},
    }


def _columns(
    base: Settings, clip_limits: Sequence[float] | None, strengths: Sequence[float] | None
) -> tuple[str, Sequence[float]]:
    if clip_limits is not None and strengths is not None:
        raise ArgumentError("A sweep varies either clip limits or strengths. Give one of them.")
    if clip_limits is None and (strengths is not None or base.slope_limit):
        return "strength", STRENGTHS if strengths is None else strengths
    return "clip_limit", CLIP_LIMITS if clip_limits is None else clip_limits


def _check_size(trial: Trial) -> None:
    shape = trial.volume.reader.shape
    if not metrics.scales_that_fit(shape):
        raise SourceError(f"{trial.volume.name} cannot be swept. {metrics.too_small(shape)}")
    if metrics.scales_that_fit(shape) < len(metrics.SCALE_WEIGHTS):
        log.info(metrics.too_small(shape))


def _best(figures: dict[str, np.ndarray]) -> tuple[int, int]:
    merit = figures["structural_fidelity"]
    if "contrast" in figures:
        allowed = figures["noise"] <= NOISE_BOUND
        if not allowed.any():
            log.warning("Every setting has more than %g times the windows' noise; took the calmest.", NOISE_BOUND)
        merit = np.where(allowed, figures["contrast"], -np.inf) if allowed.any() else -figures["noise"]
    row, column = np.unravel_index(np.nanargmax(merit), merit.shape)
    return int(row), int(column)


def _lesion_figures(
    trial: Trial, grid: list[list[Resolved]], sites: list[Any], progress: Progress
) -> dict[str, np.ndarray]:
    flat, found = [each for row in grid for each in row], []
    for each in flat:
        extremes = contrast.extremes(contrast.measure(trial, each, sites))
        found.append((extremes["worst"], extremes["noise"] or 0))
        progress("Measuring lesions", len(found), len(flat))
    worst, noise = np.array(found).T.reshape(2, len(grid), -1)
    return {"contrast": worst, "noise": noise}


def _tried(trial: Trial, grid: list[list[Resolved]], progress: Progress) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """The mean S of each setting, and its middle slice."""
    values, mask = trial.voxels
    scores = np.full((len(grid), len(grid[0]), len(values)), np.nan)
    shown: list[list[np.ndarray]] = [[] for _ in grid]
    for done, (row, z) in enumerate(product(range(len(grid)), range(len(values))), 1):
        slabs = [trial.slab(each, values, mask) for each in grid[row]]
        levelled = slabs[0].levelled(z)
        inside = None if mask.name is None else levelled.level < levelled.levels
        source = slabs[0].plane(z).astype(float) * (-1 if trial.volume.inverted else 1)
        for column, result in enumerate(at_limits([slab.equaliser.blockwise for slab in slabs], levelled)):
            scores[row, column, z] = metrics.slice_fidelity(source, result.astype(float), inside)
            if z == len(values) // 2:
                shown[row].append(recolour(Montage.thinned(values[z])[None], Montage.thinned(result)[None])[0])
        progress("Sweeping", done, len(grid) * len(values))
    return np.ma.masked_invalid(scores).mean(axis=2).filled(np.nan), shown


def at_limits(ways: list[Blockwise], levelled: Levelled) -> list[np.ndarray]:
    """One slice through ways that differ only in their limits, convolved once."""
    strictest = max(ways, key=lambda each: len(each.bins_of(levelled)))
    bins = strictest.bins_of(levelled)
    corrections = [each.blank() for each in ways]
    for block, layer, scale in strictest.smoothed_blocks(levelled, bins):
        for way, correction in zip(ways, corrections, strict=True):
            way.add_block(layer.copy(), scale, bins, block, levelled, correction)
    return [each.finish(levelled, correction) for each, correction in zip(ways, corrections, strict=True)]
