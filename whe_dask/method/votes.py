"""The blocks of about 3 mm into which a slice is cut, and the tone curves that they vote for."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from whe_dask.method.fast import enclosure

BLOCK_MM = 3.0
# Votes are weighted by this power of their distance, which counts as at least a block.
EXPONENT = 3.0

_TISSUE_HU, _SOFT_HU, _SKULL_HU = -500, (-30, 100), (200, 400)
# In a block that is soft on the whole, a pixel must reach the second, or noise would pass for bone.
_BONE_HU = (300, 600)
# The brain's share of its votes and the rest's at which the head's curves begin, and at which they alone hold.
_HEAD_SHARE = (0.05, 0.55)
# What a vote for the skull weighs beside one for the brain. More shows the skull better, and a bleed beside it worse.
_SKULL_WEIGHT = 0.25
# The brain has this much everywhere, so that rounding does not decide where nothing votes.
_STANDING_VOTE = 0.001


@lru_cache(maxsize=16)
def block_edges(pixels: int, spacing: float) -> np.ndarray:
    """Along one axis, the same from either end. That takes an odd number of blocks, or one for each pixel."""
    count = round(pixels * spacing / BLOCK_MM) | 1
    if count >= pixels:
        return np.arange(pixels + 1)
    half = np.arange(count // 2 + 1) * pixels // count
    return np.concatenate([half, pixels - half[::-1]])


def ramp(values: Any, ends: tuple[float, float]) -> Any:
    """From 0 at the first end to 1 at the second, for a number or an array."""
    shares = (values - ends[0]) / (ends[1] - ends[0])
    return min(max(shares, 0.0), 1.0) if isinstance(shares, float) else np.minimum(np.maximum(shares, 0), 1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The `means` of the blocks in HU, and what they are. An open block is fat or air. `steps` are in millimetres."""

    means: np.ndarray
    steps: tuple[float, ...]
    is_tissue: np.ndarray
    is_soft: np.ndarray
    is_bone: np.ndarray
    is_open: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, peaks: np.ndarray, millimetres: Iterable[float]) -> "Blocks":
        """Of a slice that is so many `millimetres` high and wide."""
        steps = tuple(length / count for length, count in zip(millimetres, means.shape, strict=True))
        return cls(means, steps, *enclosure.classify(means, peaks, _TISSUE_HU, _SOFT_HU, _BONE_HU))

    @property
    def area(self) -> float:
        """Of one block, in cm²."""
        return self.steps[0] * self.steps[1] / 100

    def votes(self, brain: np.ndarray) -> np.ndarray:
        """For the brain, for the skull, and for the rest of the body, if each block belongs so much to the `brain`."""
        votes = np.empty((3, *self.means.shape), np.float32)
        votes[0] = brain
        votes[1] = _SKULL_WEIGHT * ramp(self.means, _SKULL_HU)
        votes[2] = (self.is_tissue & (self.is_open | self.is_soft)) - votes[0]
        return votes


def curve_shares(brain: np.ndarray, skull: np.ndarray, rest: np.ndarray, sure: float, stated: bool) -> np.ndarray:
    """From the weighted votes at each place: the shares of the brain's and of the skull's curve in its tone curve."""
    brain = np.maximum(brain, 0) + _STANDING_VOTE
    of_head = 1.0 if stated else sure * ramp(brain / (brain + np.maximum(rest, 0)), _HEAD_SHARE)
    of_brain = of_head * brain / (brain + np.maximum(skull, 0))
    return np.array([of_brain, of_head - of_brain])
