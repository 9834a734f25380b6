"""Lesion contrast: whether a faint, simulated lesion is as visible in a picture as in the window that it replaces.

In each slice, a few sites are drawn for every tissue, well apart. A tissue is known by its smoothed values alone, so
contrast agent can pass for bone. Discs with soft edges are added, and the slice is mapped with and without them.
Contrast is the mean change within 0.4 diameters of the centre, minus that between 0.6 and 1 diameter; the median over
the sites. Noise is the standard deviation of the result minus its 5 × 5 mean, at the sites of the usual diameter.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import ndimage

from whe_dask.display.greys import WINDOWS, white_level, windowed
from whe_dask.errors import ArgumentError
from whe_dask.method.masks import body
from whe_dask.method.values import TISSUE_ABOVE_HU
from whe_dask.quality.regions import Regions
from whe_dask.quality.visibility import grain
from whe_dask.settings import HOUNSFIELD_RANGE

Operator = Callable[[np.ndarray], Any]
# For each tissue: "contrast" and "sites" by diameter, and "noise". A figure without sites is None.
Table = dict[str, dict[str, Any]]

DIAMETERS = (5, 12, 25)
USUAL_DIAMETER = 12
NOISE_BOUND = 1.35

_SMOOTHING_MM, _MARGIN_MM, _GAP_MM, _SOFTENING_PIXELS = 1.5, 1.0, 20.0, 0.7
_MOST_SITES = 4


@dataclass(frozen=True)
class Tissue:
    """Where it lies in HU, the step of a lesion in it, and the window in which it is read."""

    ends: tuple[float, float]
    step: float
    window: str


TISSUES = {
    "lung": Tissue((-930, -650), 150, "Lung"),
    "fat": Tissue((-130, -60), 30, "Soft tissue"),
    "organ": Tissue((30, 170), -30, "Soft tissue"),
    "bone": Tissue((250, 1200), -120, "Bone"),
    "brain": Tissue((20, 42), -8, "Brain"),
}


@dataclass(frozen=True)
class Lesions:
    """Discs of one `diameter` in one `tissue` of slice `z`, at `centres` (row, column)."""

    z: int
    tissue: str
    diameter: float
    centres: tuple[tuple[int, int], ...]


def lesion_contrast(
    source: Any,
    operator: Operator,
    spacing: Any = 1.0,
    *,
    slices: Sequence[int] | None = None,
    diameters: Sequence[float] = DIAMETERS,
    head: bool | None = None,
    depth: float | None = None,
    white: float | None = None,
    seed: int = 0,
) -> Table:
    """How much of its window's contrast and noise each tissue gets from `operator`. 1 equals the window.

    Faint discs are added to each tissue, and the slice is mapped with and without them. The lesions are simulated,
    and the figures say nothing of diagnostic value.

    Parameters
    ----------
    source
        A slice in HU, or slices along the first axis.
    operator
        Takes a float32 slice in HU and returns its picture, best undithered.
    spacing
        Millimetres: one number, (row, column), or (slice, row, column).
    slices, diameters
        The slices to measure on, by default all; and the discs' sizes in millimetres.
    head
        Whether to measure brain, in place of organ. By default that is done in slices that show a skull around it, and
        if most do, organ is left out of the others too.
    depth
        For an operator that takes the whole volume: the discs are repeated through this many millimetres of slices.
    white
        The operator's value for white. By default 1, 255, 4095 or 65535, whichever its result fits.
    seed
        For drawing the sites.

    Returns
    -------
    For each tissue that was found: `"contrast"` and the number of `"sites"` by diameter, and `"noise"`.

    Examples
    --------
    >>> import whe_dask as whe
    >>> scan = whe.phantom(12, 160)
    >>> def lung_window(values):
    ...     return ((values + 1350) / 1500).clip(0, 1)
    >>> table = whe.metrics.lesion_contrast(scan.data[6].compute(), lung_window, scan.spacing[1:])
    >>> table["lung"]["contrast"][12] > 0.8 > table["organ"]["contrast"][12]
    True
    """
    volume = np.asarray(source)
    try:
        steps = tuple(np.broadcast_to(np.array(spacing, float), 2 if np.size(spacing) == 2 else 3).tolist())
    except (TypeError, ValueError):
        steps = (math.nan,)
    if volume.ndim not in (2, 3) or volume.dtype.kind not in "uif" or not volume.size or not min(steps) > 0:
        raise ArgumentError("Lesion contrast needs a 2-D or 3-D array in HU, and its spacing in millimetres.")
    if depth and len(steps) < 3:
        raise ArgumentError("Discs with a depth need the spacing between slices too. Give three numbers.")
    volume = volume.reshape(-1, *volume.shape[-2:])
    chosen = range(len(volume)) if slices is None else slices
    lesions = draw_lesions({z: volume[z] for z in chosen}, steps[-2:], diameters, head, seed)
    found = Measurements()
    found.add(volume, lesions, operator, steps, depth, white)
    return found.table()


def draw_lesions(
    planes: Mapping[int, np.ndarray],
    spacing: tuple[float, ...],
    diameters: Sequence[float] = DIAMETERS,
    head: bool | None = None,
    seed: int = 0,
) -> list[Lesions]:
    """Seeded sites that their tissue surrounds, far enough apart not to disturb one another."""
    brains = {z: Regions(plane, spacing).brain.any() if head is None else head for z, plane in planes.items()}
    # In a head, what lies in the range of organs is grey matter or muscle, and is not read in their window.
    is_head, lesions = 2 * sum(brains.values()) >= len(brains), list[Lesions]()
    for z, plane in planes.items():
        skipped = {"organ"} if brains[z] else {"brain", "organ"} if is_head else {"brain"}
        lesions += _in_slice(plane, z, spacing, diameters, skipped, seed)
    return lesions


def _smoothed(plane: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    plain = np.nan_to_num(plane.astype(np.float32), nan=HOUNSFIELD_RANGE[0]).clip(*HOUNSFIELD_RANGE)
    return ndimage.gaussian_filter(plain, [_SMOOTHING_MM / step for step in spacing])


def _in_slice(
    plane: np.ndarray, z: int, spacing: tuple[float, ...], diameters: Sequence[float], skipped: set[str], seed: int
) -> Iterator[Lesions]:
    smooth, inside = _smoothed(plane, spacing), body(plane, spacing, TISSUE_ABOVE_HU)
    for number, (name, tissue) in enumerate(TISSUES.items()):
        region = inside & (smooth >= tissue.ends[0]) & (smooth <= tissue.ends[1])
        if name in skipped or not region.any():
            continue
        room = ndimage.distance_transform_edt(np.pad(region, 1), spacing)[1:-1, 1:-1]
        for diameter in diameters:
            rng, centres = np.random.default_rng([seed, z, number, round(diameter)]), list[np.ndarray]()
            free = np.argwhere(room > diameter / 2 + _MARGIN_MM)
            while len(free) and len(centres) < _MOST_SITES:
                centres.append(free[rng.integers(len(free))])
                free = free[np.linalg.norm((free - centres[-1]) * spacing, axis=1) > 3 * diameter + _GAP_MM]
            if centres:
                yield Lesions(z, name, diameter, tuple((int(y), int(x)) for y, x in centres))


class Measurements:
    """The figures of each site, gathered from one scan or several."""

    def __init__(self) -> None:
        self._contrasts: dict[tuple[str, float], list[float]] = defaultdict(list)
        self._noises: dict[str, list[float]] = defaultdict(list)

    def add(
        self,
        volume: np.ndarray,
        lesions: list[Lesions],
        operator: Operator,
        spacing: tuple[float, ...],
        depth: float | None = None,
        white: float | None = None,
    ) -> None:
        """With `depth`, the operator takes the whole volume; else a slice."""
        count = max(1, round(depth / spacing[0])) if depth else 1

        def picture(z: int, added: Any) -> np.ndarray:
            values = np.array(volume if depth else volume[z], np.float32)
            values[slice(max(0, z - count // 2), z + (count + 1) // 2) if depth else ...] += added
            result = np.asarray(operator(values))
            if result.shape != values.shape:
                raise ArgumentError(
                    f"The operator turned the shape {values.shape} into {result.shape}. It must keep it."
                )
            return (result[z] if depth else result).astype(float)

        for z, own in groupby(lesions, lambda each: each.z):
            plain = picture(z, 0)
            white = white or white_level(plain.dtype, round(np.nanmax(plain), 3))
            for each in own:
                sites = [_site(plain.shape, centre, each.diameter, spacing[-2:]) for centre in each.centres]
                discs = np.zeros(plain.shape, np.float32)
                for box, distance in sites:
                    discs[box] += ndimage.gaussian_filter((distance <= 0.5).astype(float), _SOFTENING_PIXELS)
                change = picture(z, TISSUES[each.tissue].step * discs) - plain
                for box, distance in sites:
                    self._add_site(each, volume[z][box], plain[box] / white, change[box] / white, distance)

    def _add_site(
        self, lesions: Lesions, source: np.ndarray, plain: np.ndarray, change: np.ndarray, distance: np.ndarray
    ) -> None:
        tissue, ring = TISSUES[lesions.tissue], (distance >= 0.6) & (distance <= 1)
        black, white = WINDOWS[tissue.window]
        step = change[distance <= 0.4].mean() - (change[ring].mean() if ring.any() else 0)
        self._contrasts[lesions.tissue, lesions.diameter].append(step * (white - black) / tissue.step)
        if lesions.diameter == USUAL_DIAMETER:
            ours, theirs = (grain(each)[distance <= 0.5].std() for each in (plain, windowed(source, black, white)))
            self._noises[lesions.tissue] += [ours / theirs] if theirs > 1e-6 else []

    def table(self) -> Table:
        """The medians over the sites."""
        table: Table = {}
        for name in TISSUES:
            if own := {size: found for (tissue, size), found in sorted(self._contrasts.items()) if tissue == name}:
                table[name] = {
                    "contrast": {size: _median(found) for size, found in own.items()},
                    "sites": {size: len(found) for size, found in own.items()},
                    "noise": _median(self._noises[name]),
                }
        return table


def _site(
    shape: tuple[int, ...], centre: tuple[int, int], diameter: float, spacing: tuple[float, ...]
) -> tuple[tuple[slice, ...], np.ndarray]:
    """A box around a site, and the distances from its centre in diameters."""
    radii = [math.ceil(diameter / step) + 3 for step in spacing]
    box = tuple(slice(max(0, at - r), min(n, at + r + 1)) for at, r, n in zip(centre, radii, shape, strict=True))
    y, x = np.ogrid[box]
    return box, np.hypot((y - centre[0]) * spacing[0], (x - centre[1]) * spacing[1]) / diameter


def _median(figures: list[float]) -> float | None:
    return float(np.median(figures)) if figures else None
