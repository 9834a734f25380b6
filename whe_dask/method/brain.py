"""Finding the brain in the blocks of one slice: a large piece of soft tissue, with its values, that bone encloses.

Each slice is judged alone, so that no result depends on how a scan is cut into chunks. votes.py sorts the blocks.

1. From each soft block we look in four straight and four slanted directions. A direction has a wall if bone comes
   before an open block. A block is closed if it has four straight walls, and exposed if it has fewer than three. It is
   plain if it and its neighbours have a brain's values, and sheltered if it is plain and has five walls.
2. A piece is connected thick tissue: soft, without its outermost blocks, so that the skull's natural openings join
   nothing. A closed skull is known by a piece's closed blocks, if they are most of it. An opened one is known by the
   sheltered blocks that lie three deep, which those of a spinal canal never do. A small brain is known by the share
   that such blocks have of all tissue. The slice counts as a head as far as the best of these four says.
3. Soft blocks that are not exposed belong to the brain. So does all of a piece that is both sheltered and exposed:
   that is a brain under an opening. Nothing belongs that lies far from the pieces that counted.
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

    is_walled, is_thick = marks[1:3]
    pieces, counts, middles = enclosure.measure_pieces(is_thick, marks[2:])
    whole, closed, deep, sheltered, exposed = counts * blocks.area
    by_size = np.maximum(ramp(closed * (closed > whole / 2), _CLOSED_AREA), ramp(deep, _OPENED_AREA))
    if not (sure := float(max(by_share, by_size.max()))):
        return None

    belongs = is_walled
    if (wholly := ramp(exposed, _EXPOSED_AREA) * (sheltered >= _LOBE_AREA)).any():
        belongs = np.maximum(belongs, _with_rim(wholly[pieces]))
    if by_size.any():
        belongs = belongs * _within_reach(blocks, middles[by_size > 0])
    return Brain(sure, belongs)


def _with_rim(values: np.ndarray) -> np.ndarray:
    """The highest of each block and its eight neighbours, for `values` that are 0 at the edges."""
    for axis in (0, 1):
        values = np.maximum(values, np.maximum(np.roll(values, 1, axis), np.roll(values, -1, axis)))
    return values


def _within_reach(blocks: Blocks, middles: np.ndarray) -> np.ndarray:
    """Whether each block is near one of the `middles`, which are a row and a column each."""
    rows, columns = (
        ((np.arange(count) - at[:, None]) * step) ** 2
        for count, at, step in zip(blocks.means.shape, middles.T, blocks.steps, strict=True)
    )
    return (columns[:, None, :] <= _REACH_MM**2 - rows[:, :, None]).any(axis=0)
