"""The method in plain NumPy. Read this first: the ways of way.py take the same steps, quickly and piece by piece.

Every pixel counts in the histogram of every other, weighted by a power of their distance. A pixel's brightness is its
rank in its own histogram, after that is clipped to limit the contrast. Here `downscale` is 1, levels are not dithered,
and the result is left as real numbers. `colour.tinted` adds the tint, of the values or of `edges.cleaned` ones.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from whe_dask.method import noise, votes
from whe_dask.method.anchors import anchored, anchors_of
from whe_dask.method.brain import Brain, find_brain
from whe_dask.method.curves import head_curves, level_table
from whe_dask.method.weights import VOTES, DistanceWeight
from whe_dask.settings import HOUNSFIELD_RANGE, Settings


def tone_map(image: np.ndarray, spacing: tuple[float, ...], settings: Settings) -> np.ndarray:
    """A slice, or a volume in volume mode, from 0 to 1. NaN is outside the image. `settings` must be resolved."""
    table, inside = level_table(settings), ~np.isnan(image)
    levels = len(table.weights)

    # 1. Each value has a position on the base curve, and counts in the level in which that lies.
    position = np.interp(np.nan_to_num(image), table.edges, np.arange(levels + 1))
    level = np.minimum(position.astype(int), levels - 1)
    counts = table.weights[level] * inside

    # 2. A level's share of the local histograms is its pixels, convolved with the distance weight.
    kernel = distance_weights(image.shape, spacing, DistanceWeight.of(settings))
    presence = np.maximum(convolve(counts, kernel), 1e-300)

    # 3. Each level is clipped. How hard depends on the noise of the slice.
    planes = image.reshape(-1, *image.shape[-2:])
    caps = np.reshape([table.caps(slice_noise(plane)) for plane in planes], (*image.shape[:-2], 1, 1, levels))

    # 4. The result is the clipped histogram below the pixel, and what was clipped, spread evenly over all levels.
    anchors = anchors_of(settings)
    # The same tone curves are also read at the anchors.
    positions = np.array([position, *(np.full(image.shape, edge) for edge in (anchors.edges if anchors else ()))])
    below, total = np.zeros(positions.shape), np.zeros(image.shape)
    for z in range(levels):
        clipped = np.minimum(convolve(counts * (level == z), kernel) / presence, caps[..., z])
        below += clipped * np.clip(positions - z, 0, 1)
        total += clipped
    equalised, *at_anchors = below + (1 - total) * positions / levels

    # 5. So one value has other greys in other places. Anchors hold those of some values within bounds.
    if anchors:
        equalised = anchored(anchors, position, equalised, np.array(at_anchors))
    if not settings.finds_brain:
        return np.where(inside, equalised, 0)

    # 6. Equalising gives little to what is rare, as blood is. So in the head, tissues vote for whole curves instead.
    brain, skull = (np.interp(position, np.arange(levels + 1), curve) for curve in head_curves(settings))
    shares = [head_shares(plane, spacing[-2:], settings.region == "head") for plane in planes]
    of_brain, of_skull = np.stack(shares, axis=1).reshape(2, *image.shape)
    return np.where(inside, (1 - of_brain - of_skull) * equalised + of_brain * brain + of_skull * skull, 0)


def head_shares(plane: np.ndarray, spacing: tuple[float, ...], stated: bool) -> np.ndarray:
    """The shares of the brain's and the skull's curve at each pixel. `stated` says that all of the slice is head."""
    values = np.nan_to_num(plane, nan=HOUNSFIELD_RANGE[0]).clip(*HOUNSFIELD_RANGE)
    rows, columns = (votes.block_edges(*axis) for axis in zip(plane.shape, spacing, strict=True))
    sums, peaks = (each.reduceat(each.reduceat(values, rows[:-1]), columns[:-1], 1) for each in (np.add, np.maximum))
    blocks = votes.Blocks.of(sums / np.outer(np.diff(rows), np.diff(columns)), peaks, np.multiply(plane.shape, spacing))
    found = Brain.stated(blocks) if stated else find_brain(blocks)
    if found is None:
        return np.zeros((2, *plane.shape))
    by_pixel = blocks.votes(found.belongs).repeat(np.diff(rows), 1).repeat(np.diff(columns), 2)
    kernel = distance_weights(plane.shape, spacing, VOTES)
    brain, skull, rest = (convolve(each.astype(float), kernel / kernel.sum()) for each in by_pixel)
    return votes.curve_shares(brain, skull, rest, found.sure, stated)


def distance_weights(shape: tuple[int, ...], spacing: tuple[float, ...], weight: DistanceWeight) -> np.ndarray:
    """The weight at each offset from −n to n, along each axis of n pixels."""
    offsets = np.ix_(*(np.abs(np.arange(-n, n + 1.0)) for n in shape))
    kernel = weight.at([offset * step for offset, step in zip(offsets, spacing, strict=True)], min(spacing))
    for offset, n in zip(offsets, shape, strict=True):
        kernel *= np.clip(weight.reach * n - offset + 0.5, 0, 1)
    return kernel


def convolve(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """With the image mirrored at its edges."""
    return fftconvolve(np.pad(values, [(n, n) for n in values.shape], "symmetric"), kernel, "valid")


def slice_noise(plane: np.ndarray) -> float:
    """From differences between nearby pixels, in patches of soft tissue."""
    if min(plane.shape) < noise.PATCH:
        return np.inf
    starts = np.ix_(*map(noise.patch_starts, plane.shape))
    patches = sliding_window_view(plane, (noise.PATCH, noise.PATCH))[starts].reshape(-1, noise.PATCH, noise.PATCH)
    means, (lo, hi) = patches.mean(axis=(1, 2)), noise.SOFT_TISSUE_HU
    soft = patches[(means > lo) & (means < hi)]
    both_ways = np.concatenate([soft, soft.swapaxes(1, 2)], axis=2)
    differences = np.abs(both_ways[:, noise.APART :] - both_ways[:, : -noise.APART]).mean(axis=(1, 2))
    return noise.noise_of(differences, len(patches))
