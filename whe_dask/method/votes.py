"""Finding the brain by anatomy, and what each part of a slice then votes for.

A slice is cut into blocks of about 3 mm. Brain is what is soft and has bone on all sides, with no fat or air between.
Each slice is judged alone, so that slices stay independent.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

BLOCK_MM = 3.0
# Votes are weighted by this power of their distance, which counts as at least a block.
EXPONENT = 3.0

_TISSUE_HU, _SOFT_HU, _SKULL_HU = -500, (-30, 100), (200, 400)
# In a block that is soft on the whole, a pixel must reach the second, or noise would pass for bone.
_BONE_HU = (300, 600)
# The share of the body that must be enclosed for a slice to begin to count as head, and to count in full: on all four
# sides, which a spinal canal stays below; or on at least three, for a skull that is opened or cut off.
_CLOSED, _OPENED = (0.04, 0.10), (0.30, 0.45)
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


def ramp(values: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    """From 0 at the first end to 1 at the second."""
    return np.minimum(np.maximum((values - ends[0]) / (ends[1] - ends[0]), 0), 1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The `means` of the blocks in HU, and what they are. An open block is fat or air."""

    means: np.ndarray
    is_soft: np.ndarray
    is_bone: np.ndarray
    is_open: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, peaks: np.ndarray) -> "Blocks":
        is_low = means < _SOFT_HU[0]
        is_soft = ~is_low & (means <= _SOFT_HU[1]) & (peaks <= _BONE_HU[1])
        is_bone = ~is_soft & (peaks > _BONE_HU[0])
        return cls(means, is_soft, is_bone, is_low & ~is_bone)

    def headness(self, walls: np.ndarray) -> float:
        """From 0 to 1. `walls` counts for each block the directions in which bone comes before fat or air."""
        tissue, enclosing = max(1, int(np.count_nonzero(self.means > _TISSUE_HU))), walls * self.is_soft
        closed, opened = np.count_nonzero(enclosing == 4) / tissue, np.count_nonzero(enclosing >= 3) / tissue
        return (
            0.0
            if closed <= _CLOSED[0] and opened <= _OPENED[0]
            else float(max(ramp(closed, _CLOSED), ramp(opened, _OPENED)))
        )

    def votes(self, walls: np.ndarray | None) -> np.ndarray:
        """For the brain, for the skull, and for the rest of the body. Without `walls`, all is head."""
        votes = np.zeros((3, *self.means.shape), np.float32)
        votes[0] = self.is_soft if walls is None else self.is_soft & (walls >= 3)
        votes[1] = _SKULL_WEIGHT * ramp(self.means, _SKULL_HU)
        if walls is not None:
            votes[2] = (self.means > _TISSUE_HU) & (self.is_open | (self.is_soft & (walls < 3)))
        return votes


def curve_shares(brain: np.ndarray, skull: np.ndarray, rest: np.ndarray, headness: float, stated: bool) -> np.ndarray:
    """From the weighted votes at each place: the shares of the brain's and of the skull's curve in its tone curve."""
    brain = np.maximum(brain, 0) + _STANDING_VOTE
    of_head = 1.0 if stated else headness * ramp(brain / (brain + np.maximum(rest, 0)), _HEAD_SHARE)
    of_brain = of_head * brain / (brain + np.maximum(skull, 0))
    return np.array([of_brain, of_head - of_brain])
