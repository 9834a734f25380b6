"""Measuring halos: how far the brightness beside a step edge strays from that far away."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SIZE = 512
_BESIDE, _FAR = slice(2, 10), slice(-32, None)
_NOISE_HU = 15


@dataclass(frozen=True)
class Halo:
    """All in grey levels, on the worse side of the edge.

    `contrast` is the noise's standard deviation far from the edge, `overshoot` the mean beside the edge against
    the mean far from it, and `slope` the steepest change of the mean over 16 pixels, which is what the eye sees.
    """

    contrast: float
    overshoot: float
    slope: float


def step_edge(low: float = -800, high: float = 50) -> np.ndarray:
    """Lung beside soft tissue, with noise, in HU."""
    step = np.where(np.arange(_SIZE) < _SIZE // 2, low, high)
    return np.rint(step + np.random.default_rng(0).normal(0, _NOISE_HU, (_SIZE, _SIZE))).astype(np.int16)


def measure(result: np.ndarray) -> Halo:
    """Of an operator's result for `step_edge`, on a scale of 0 to 255."""
    sides = result[:, _SIZE // 2 :].astype(float), result[:, _SIZE // 2 - 1 :: -1].astype(float)
    profiles = [side.mean(axis=0) for side in sides]
    smoothed = [ndimage.uniform_filter1d(profile[_BESIDE.start :], 8) for profile in profiles]
    return Halo(
        contrast=float(np.mean([side[:, _FAR].std() for side in sides])),
        overshoot=float(max(abs(profile[_BESIDE].mean() - profile[_FAR].mean()) for profile in profiles)),
        slope=float(max(np.abs(profile[16:] - profile[:-16]).max() for profile in smoothed)),
    )


def at_contrast(
    operator: Callable[[np.ndarray, float], np.ndarray],
    contrast: float,
    lo: float,
    hi: float,
    edge: tuple[float, ...] = (),
) -> Halo:
    """The halo of `operator(image, strength)` at the strength between `lo` and `hi` that comes nearest `contrast`."""
    image, tried = step_edge(*edge), []
    for _ in range(14):
        strength = math.sqrt(lo * hi)
        tried.append(measure(operator(image, strength)))
        lo, hi = (strength, hi) if tried[-1].contrast < contrast else (lo, strength)
    return min(tried, key=lambda halo: abs(halo.contrast - contrast))
