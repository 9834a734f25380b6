"""Every step: how well a picture shows a disc of any value in any tissue, as a share of the best window.

It has no list of lesions, so a preset cannot be tuned to one.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality.lesions import Picture
from whe_dask.quality.perception import difference, mean_colour
from whe_dask.quality.regions import Regions, windows_for

# In HU, after a blur of 1 mm.
TISSUES = {
    "lung": (-920, -700),
    "dense lung": (-600, -250),
    "fat": (-125, -70),
    "soft tissue": (25, 75),
    "organ": (95, 190),
    "vessel or marrow": (230, 520),
    "bone": (650, 1400),
    "brain": (22, 42),
}
VALUES = (-1000, -850, -700, -550, -400, -250, -100, -50, 0, 20, 50, 70, 100, 150, 200, 300, 450, 700, 1000, 1400)

_BLUR_MM, _RADIUS_MM, _MOST_PLACES, _FEWEST_PLACES = 1, 3, 3, 3
# All discs of a slice are shifted at once. So far apart, those of different tissues hardly change each other's greys.
_APART_MM, _CLEAR_MM = 30, 15
# In CIEDE2000: a step that is obvious, and one that even the best window hardly shows.
_OBVIOUS, _FAINT = 20, 8

Pixels = tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Disc:
    tissue: str
    pixels: Pixels


def place_discs(regions: Regions, seed: int = 0) -> list[Disc]:
    """The rarest tissue chooses first."""
    blurred, rng = regions.blurred(regions.values, _BLUR_MM), np.random.default_rng(seed)
    room = {}
    for tissue, (lo, hi) in TISSUES.items():
        own = regions.between(blurred, lo, hi) & (regions.brain == (tissue == "brain"))
        room[tissue] = np.argwhere(regions.depth(own) >= _RADIUS_MM)

    def beyond(free: np.ndarray, centre: np.ndarray, millimetres: float) -> np.ndarray:
        return free[np.linalg.norm((free - centre) * regions.spacing, axis=1) >= millimetres]

    discs = []
    for tissue in sorted(room, key=lambda name: len(room[name])):
        for _ in range(_MOST_PLACES):
            if len(room[tissue]):
                centre = rng.choice(room[tissue])
                discs.append(Disc(tissue, _around(centre, regions)))
                room = {
                    name: beyond(free, centre, _APART_MM if name == tissue else _CLEAR_MM)
                    for name, free in room.items()
                }
    return discs


def _around(centre: np.ndarray, regions: Regions) -> Pixels:
    y, x = np.ix_(
        *((np.arange(n) - at) * step for n, at, step in zip(regions.plane.shape, centre, regions.spacing, strict=True))
    )
    return np.nonzero(np.hypot(y, x) <= _RADIUS_MM)


class Steps:
    """The steps of each tissue to each value, gathered from one slice or many."""

    def __init__(self) -> None:
        # For each: the disc's colour before and after the shift, and the step in the best window.
        self._found: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray, float]]] = defaultdict(list)

    def add(self, regions: Regions, discs: list[Disc], picture: Picture) -> None:
        if not discs:
            return
        values, plain = regions.values, picture(0)
        for value in VALUES:
            added = np.zeros(values.shape, np.float32)
            for disc in discs:
                added[disc.pixels] = value - values[disc.pixels].mean()
            shifted = picture(added)
            for disc in discs:
                best = _in_best_window(disc.tissue, values[disc.pixels], added[disc.pixels])
                if best >= _FAINT:
                    before, after = mean_colour(plain[disc.pixels]), mean_colour(shifted[disc.pixels])
                    self._found[disc.tissue, value].append((before, after, best))

    def summary(self, vision: str = "normal") -> dict[str, Any]:
        """The `"cells"` with the worst first, that as `"worst_cell"`, and the `"fifth_percentile"` of all steps."""
        cells: list[dict[str, Any]] = []
        everything: list[float] = []
        for (tissue, value), found in self._found.items():
            before, after, best = map(np.array, zip(*found, strict=True))
            shares = np.minimum(difference(before, after, vision), _OBVIOUS) / np.minimum(best, _OBVIOUS)
            everything += shares.tolist()
            if len(shares) >= _FEWEST_PLACES:
                cells.append(
                    {"tissue": tissue, "value": value, "share": float(np.median(shares)), "places": len(shares)}
                )
        cells.sort(key=lambda cell: cell["share"])
        return {
            "worst_cell": cells[0] if cells else None,
            "fifth_percentile": float(np.percentile(everything, 5)) if everything else None,
            "cells": cells,
        }


def _in_best_window(tissue: str, values: np.ndarray, added: np.ndarray) -> float:
    before, after = (
        np.array([mean_colour(windowed(each, *WINDOWS[name])) for name in windows_for(tissue)])
        for each in (values, values + added)
    )
    return float(difference(before, after).max())


def as_grid(cells: list[dict[str, Any]]) -> dict[str, list[float]]:
    """For each tissue that has any cells: its share at each of `VALUES`, or NaN."""
    shares = {(cell["tissue"], cell["value"]): cell["share"] for cell in cells}
    found = [tissue for tissue in TISSUES if any(cell["tissue"] == tissue for cell in cells)]
    return {tissue: [shares.get((tissue, value), math.nan) for value in VALUES] for tissue in found}
