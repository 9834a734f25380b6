"""From values to grey levels: the usual windows on CT, and the scale of a result."""

import math
from typing import Any

import numpy as np

# From black to white, in HU.
WINDOWS = {"Lung": (-1350, 150), "Soft tissue": (-160, 240), "Bone": (-500, 1300), "Brain": (0, 80)}


def windowed(values: np.ndarray, black: float, white: float) -> np.ndarray:
    """From 0 to 1."""
    return np.nan_to_num((values.astype(np.float32) - black) / (white - black)).clip(0, 1)


def white_level(dtype: np.dtype[Any], highest: float) -> float:
    """The value that stands for white in a result of unknown origin."""
    if dtype.kind in "fb" and highest <= 1:
        return 1.0
    return next((float(top) for top in (255, 4095, 65535) if highest <= top), highest)


def to_grey(result: np.ndarray, white: float) -> np.ndarray:
    return np.nan_to_num(result * np.float64(255 / white)).clip(0, 255)


def shows_brain(plane: np.ndarray, spacing: tuple[float, ...]) -> bool:
    """Whether much of the tissue in a slice in HU is unenhanced and soft, with dense bone on every side of it."""
    bone, enclosed = plane > 300, (plane > 0) & (plane < 60)
    for axis in (0, 1):
        enclosed &= np.logical_or.accumulate(bone, axis)
        enclosed &= np.flip(np.logical_or.accumulate(np.flip(bone, axis), axis), axis)
    return bool(enclosed.sum() > max(0.25 * (plane > -500).sum(), 1000 / math.prod(spacing)))
