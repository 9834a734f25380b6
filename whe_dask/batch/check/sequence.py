"""Slices that are blank, repeated or out of order. `miniatures` are small pictures of all slices, in HU."""

from itertools import pairwise

import numpy as np

from whe_dask.method.values import TISSUE_ABOVE_HU

# A slice is blank if it has so much less tissue than those on both sides.
_NEARLY_NONE = 0.02
# A body does not end from one slice to the next if it has this share of its largest cross-section there.
_ABRUPT = 0.25
# Two steps are false if both are so many times longer than they would be with the slices between them reversed.
_DETOUR = 1.15
# One is false if it is so many times longer than the steps around it: the first, if a shorter one could be had.
_LONG, _JUMP = 1.8, 5
# Below this share of the usual step, slices differ too little for their order to be told, as in the air above a head.
_SHORT = 0.8
_REACH, _AROUND = 128, 5
# Ribs and vertebrae repeat, so bone counts as soft tissue.
_BRIGHTEST_HU = 100


def blank_slices(miniatures: np.ndarray, is_constant: np.ndarray) -> tuple[list[int], list[int]]:
    """Those between others, and those at the ends. Where the body ends by itself, the slices beyond do not count."""
    tissue = np.where(is_constant, 0, (miniatures > TISSUE_ABOVE_HU).mean(axis=(1, 2)))
    filled = np.flatnonzero(tissue > _NEARLY_NONE * tissue.max())
    if not len(filled):
        return np.flatnonzero(is_constant).tolist() if is_constant.all() else [], []
    numbers, is_large = np.arange(len(tissue)), tissue > _ABRUPT * tissue.max()
    after = np.searchsorted(filled, numbers)
    is_abrupt = is_large[filled[np.maximum(after - 1, 0)]] & is_large[filled[np.minimum(after, len(filled) - 1)]]
    is_between = (numbers > filled[0]) & (numbers < filled[-1])
    is_blank = ~np.isin(numbers, filled) & (is_abrupt | (is_constant & is_between))
    return np.flatnonzero(is_blank & is_between).tolist(), np.flatnonzero(is_blank & ~is_between & is_constant).tolist()


def repeated_slices(sums: np.ndarray, is_constant: np.ndarray) -> list[int]:
    """All that have the same `sums` as another."""
    _, kinds, counts = np.unique(sums, axis=0, return_inverse=True, return_counts=True)
    return list(np.flatnonzero((counts[kinds.ravel()] > 1) & ~is_constant).tolist())


def out_of_order(miniatures: np.ndarray, left_out: list[int]) -> list[int]:
    """The slices on both sides of each false step. In a body, each slice is most like its neighbours."""
    numbers = np.setdiff1d(np.arange(len(miniatures)), left_out)
    if len(numbers) < 3:
        return []
    vectors = miniatures[numbers].reshape(len(numbers), -1)
    np.minimum(vectors, _BRIGHTEST_HU, out=vectors)
    vectors -= vectors.mean(axis=0)
    steps = np.array([np.linalg.norm(after - before) for before, after in pairwise(vectors)])
    is_detour, shortest = np.zeros(len(steps), bool), np.full(len(steps), np.inf)
    for start in range(0, len(steps), _REACH):
        own = slice(start, start + 2 * _REACH)
        apart, lengths = _distances(vectors[start : own.stop + 1]), steps[own]
        # Steps i and j would lead from slice i to slice j, and from i + 1 to j + 1.
        are_detours = (lengths[:, None] > _DETOUR * apart[:-1, :-1]) & (lengths > _DETOUR * apart[1:, 1:])
        is_detour[own] |= are_detours.any(axis=0) | are_detours.any(axis=1)
        shortest[own] = np.min([shortest[own], apart.min(axis=1)[:-1], apart.min(axis=0)[1:]], axis=0)
    # To swap the first two slices, or the last two, changes only one step.
    for step, end, third in ((1, 0, 2), (-2, -1, -3)):
        is_detour[step] |= steps[step] > _DETOUR * np.linalg.norm(vectors[end] - vectors[third])
    per_slice = steps / np.diff(numbers)
    usual = np.median(per_slice)
    around = np.maximum(_median_before(per_slice), _median_before(per_slice[::-1])[::-1])
    is_long = (per_slice > _LONG * around) & (steps > _DETOUR * shortest)
    is_jump = per_slice > _JUMP * np.maximum(around, usual)
    false = np.flatnonzero(((is_detour | is_long) & (per_slice > _SHORT * usual)) | is_jump)
    return list(np.union1d(numbers[false], numbers[false + 1]).tolist())


def _median_before(steps: np.ndarray) -> np.ndarray:
    """For each step, the median of the few before it; 0 for the first."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, (_AROUND, 0), "edge"), _AROUND)
    return np.concatenate([[0], np.median(windows[1:-1], axis=1)])


def _distances(vectors: np.ndarray) -> np.ndarray:
    """From each vector to each that comes after the next. All other distances are infinite."""
    squares = np.einsum("ij,ij->i", vectors, vectors)
    distances = np.sqrt((squares[:, None] + squares - 2 * vectors @ vectors.T).clip(0))
    distances[np.tril_indices(len(distances), 1)] = np.inf
    return np.asarray(distances)
