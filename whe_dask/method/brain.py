"""Finding the brain in the blocks of one slice: a large piece of soft tissue, with its values, that bone encloses.

Each slice is judged alone, so that no result depends on how a scan is cut into chunks. votes.py sorts the blocks.

1. From each soft block we look in four straight and four slanted directions. A direction has a wall if bone comes
   before an open block. A block is closed if it has four straight walls, and exposed if it has fewer than three. It is
   plain if it and its neighbours have a brain's values, and sheltered if it is plain and has five walls.
2. A piece is connected thick tissue: soft, without its outermost blocks, so that the skull's natural openings join
   nothing. A closed skull is known by a piece's closed blocks, if they are most of it. An opened one is known by the
   sheltered blocks that lie three deep, which those of a spinal canal never do. A small brain is known by the share
   that such blocks have of all tissue. The slice counts as a head as far as the best of these four says.
3. The cranial cavity is the pieces that are mostly closed, or partly sheltered. Muscle beside the skull is neither. A
   small piece that is not closed must also lie near the main ones, which the tongue does not.
4. Soft blocks in and beside those pieces belong to the brain, unless they are exposed. So does all of a piece that is
   both sheltered and exposed: that is a brain under an opening. Nothing belongs that lies far from the main pieces.
"""

from dataclasses import dataclass

import numpy as np

from whe_dask.method.fast import enclosure
from whe_dask.method.votes import Blocks, ramp

_BRAIN_HU = (10, 55)
_MOST_DIRECTIONS = 5
# These pairs say where evidence begins to count, and where it counts in full. Areas are in cm².
# A trunk's pieces reach 3.1 in a closed skull's terms, in the spinal canal, and 5.6 in an opened one's, below the neck.
_CLOSED_AREA, _OPENED_AREA = (3.5, 5.5), (7.0, 10.0)
# Near the vertex a brain is too small for that, but it is a good share of all tissue.
_CLOSED_SHARE, _OPENED_SHARE = (0.05, 0.10), (0.05, 0.08)
# Beside a brain, a smaller piece is one of its lobes. It is exposed if this much of it has fewer than three walls.
_LOBE_AREA, _EXPOSED_AREA = 3.0, (1.5, 2.5)
# A piece lies in the cranial cavity by the share of it that is closed, or by the area that is sheltered.
_CAVITY_SHARE, _CAVITY_AREA = (0.55, 0.75), (1.0, 2.0)
# No tongue is so large, and no lobe so many blocks from the rest of the brain.
_HEMISPHERE_AREA, _LOBE_GAP = 35.0, 10
# From the middle of the cerebellum to the eyes.
_REACH_MM = 150


@dataclass(frozen=True, eq=False)
class Brain:
    """How `sure` it is that the slice has a brain, and how much each block `belongs` to it. Both run from 0 to 1."""

    sure: float
    belongs: np.ndarray

    @classmethod
    def stated(cls, blocks: Blocks) -> "Brain":
        return cls(1.0, blocks.is_soft)


def find_brain(blocks: Blocks) -> Brain | None:
    walls = enclosure.count_walls(blocks.is_bone, blocks.is_open)
    marks, (all_closed, all_deep, all_sheltered) = enclosure.mark(
        blocks.means, blocks.is_soft, walls, _BRAIN_HU, _MOST_DIRECTIONS
    )
    tissue = max(int(np.count_nonzero(blocks.is_tissue)), 1)
    by_share = max(ramp(all_closed / tissue, _CLOSED_SHARE), ramp(all_sheltered / tissue, _OPENED_SHARE))
    if not (by_share or all_closed * blocks.area > _CLOSED_AREA[0] or all_deep * blocks.area > _OPENED_AREA[0]):
        return None  # No piece has more than all together.

    is_closed, is_walled, is_thick = marks[:3]
    pieces, counts, middles = enclosure.measure_pieces(is_thick, marks)
    enclosed, _, whole, closed, deep, sheltered, exposed = counts * blocks.area
    by_closing = ramp(closed * (closed > whole / 2), _CLOSED_AREA)
    by_size = np.maximum(by_closing, ramp(deep, _OPENED_AREA))
    if not (sure := float(max(by_share, by_size.max()))):
        return None

    is_main = (by_closing > 0) | ((by_size > 0) & (whole >= _HEMISPHERE_AREA))
    is_main = is_main if is_main.any() else by_size > 0
    in_cavity = ramp(enclosed / np.maximum(whole, blocks.area), _CAVITY_SHARE)
    as_lobe = np.where(is_main, 1, ramp(sheltered, _CAVITY_AREA))
    if is_main.any() and (as_lobe[~is_main] > in_cavity[~is_main]).any():
        as_lobe *= np.bincount(pieces[_widened(is_main[pieces], _LOBE_GAP)], minlength=len(whole)) > 0
    in_cavity = np.maximum(in_cavity, as_lobe)

    # At the very vertex, no tissue is thick.
    belongs = is_walled * _widened(in_cavity[pieces], 2) if in_cavity.any() else is_closed
    if (wholly := ramp(exposed, _EXPOSED_AREA) * (sheltered >= _LOBE_AREA) * in_cavity).any():
        belongs = np.maximum(belongs, _widened(wholly[pieces], 1))
    if is_main.any():
        belongs = belongs * _within_reach(blocks, middles[is_main])
    return Brain(sure, belongs)


def _widened(values: np.ndarray, steps: int) -> np.ndarray:
    """For each block, the highest of the `values` within so many `steps` along both axes."""
    for _ in range(2):
        wide = values.copy()
        for step in range(1, steps + 1):
            np.maximum(wide[step:], values[:-step], out=wide[step:])
            np.maximum(wide[:-step], values[step:], out=wide[:-step])
        values = wide.T
    return values


def _within_reach(blocks: Blocks, middles: np.ndarray) -> np.ndarray:
    """Whether each block is near one of the `middles`, which are a row and a column each."""
    rows, columns = (
        ((np.arange(count) - at[:, None]) * step) ** 2
        for count, at, step in zip(blocks.means.shape, middles.T, blocks.steps, strict=True)
    )
    return (columns[:, None, :] <= _REACH_MM**2 - rows[:, :, None]).any(axis=0)
