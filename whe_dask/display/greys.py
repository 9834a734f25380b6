"""From values to grey levels: the usual windows on CT, and the scale of a result."""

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
