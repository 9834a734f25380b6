"""What differs from level to level: its edges on the base curve, its clip limit and its weight."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from whe_dask.checks import Points
from whe_dask.settings import Settings

# As (HU, grey).
_FAT_FLOOR = ((-300, 0), (-130, 22), (0, 25), (10, 31))


def interpolated(points: Points, values: np.ndarray) -> np.ndarray:
    """Linearly in the logarithm, and level beyond the first and the last point."""
    at, numbers = np.array(points).T
    return np.exp(np.interp(values, at, np.log(numbers)))


def level_edges(curve: Points | None, lo: float, hi: float, levels: int) -> np.ndarray:
    """The values between which the base curve rises by equal steps."""
    if curve is None:
        return np.linspace(lo, hi, levels + 1)
    knots = np.array([lo, *(at for at, _ in curve if lo < at < hi), hi])
    slopes, widths = interpolated(curve, knots), np.diff(knots)
    # Between two knots the slope is an exponential, which can be integrated and inverted exactly.
    growth = np.diff(np.log(slopes))
    growth[np.abs(growth) < 1e-14] = 1e-14
    rises = np.cumsum([0, *(slopes[:-1] * widths * np.expm1(growth) / growth)])
    wanted = rises[-1] * np.arange(1, levels) / levels
    piece = np.searchsorted(rises, wanted, "right") - 1
    shares = np.log1p((wanted - rises[piece]) * growth[piece] / (slopes[piece] * widths[piece])) / growth[piece]
    return np.array([lo, *(knots[piece] + shares * widths[piece]), hi])


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Arrays with an item for each level. The caps are the highest shares of a local histogram that it may hold."""

    edges: np.ndarray
    weights: np.ndarray
    noisy_caps: np.ndarray
    quiet_caps: np.ndarray
    noise_range: tuple[float, float] | None

    def caps(self, noise: float) -> np.ndarray:
        """For a slice whose noise has the standard deviation `noise`: blended in the logarithm, like all points."""
        if self.noise_range is None:
            return self.noisy_caps
        quiet, noisy = self.noise_range
        share = math.log(min(max(noise, quiet), noisy) / quiet) / math.log(noisy / quiet)
        return self.quiet_caps ** (1 - share) * self.noisy_caps**share


@lru_cache(maxsize=8)
def level_table(settings: Settings) -> LevelTable:
    """For settings with a fixed range and a number of levels."""
    assert settings.fixed_range and settings.levels
    edges = level_edges(settings.curve, *settings.fixed_range, settings.levels)
    middles, per_slope = edges[:-1] / 2 + edges[1:] / 2, np.diff(edges) / 255

    def caps(limit: Points | None) -> np.ndarray:
        own = interpolated(limit, middles) * per_slope if limit else np.full(len(middles), np.inf)
        own = np.minimum(own, settings.clip_limit / len(middles))
        return np.minimum(own * settings.strength, 1) if settings.strength else np.zeros(len(middles))

    weights = interpolated(settings.level_weights or ((0, 1),), middles)
    noisy, quiet = caps(settings.slope_limit), caps(settings.quiet_slope_limit or settings.slope_limit)
    return LevelTable(edges, weights / weights.max(), noisy, quiet, settings.noise_range)


def head_curves(settings: Settings) -> np.ndarray:
    """The brain's and the skull's curve at the edges of the levels, from 0 to 1.

    Strength is a power on each level's rise, so that 0 gives the base curve, and none makes a curve fall. Both stay
    above a floor, since they also reach the fat beside the skull, which must not look like gas.
    """
    edges = level_table(settings).edges
    given = [np.interp(edges, *np.array(points).T) for points in (settings.brain_curve, settings.skull_curve)]
    rises = np.maximum(np.diff(given), 1e-9)
    curves = np.cumsum((rises / rises.max(axis=1, keepdims=True)) ** settings.strength, axis=1)
    floor = np.interp(edges[1:], *np.transpose(_FAT_FLOOR)) / 255
    return np.pad(np.maximum(curves / curves[:, -1:], floor), ((0, 0), (1, 0)))
