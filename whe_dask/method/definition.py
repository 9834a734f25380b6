"""The method in plain NumPy. Read this first: `Equaliser` takes the same steps, only quickly and piece by piece.

Every pixel counts in the histogram of every other, weighted by a power of their distance. A pixel's brightness is its
rank in its own histogram, after that is clipped to limit the contrast. Here `downscale` is 1, levels are not dithered,
and the result is left as real numbers.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from whe_dask.method import noise
from whe_dask.method.curves import level_table
from whe_dask.method.weights import DistanceWeight
from whe_dask.settings import Settings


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
    below, total = np.zeros(image.shape), np.zeros(image.shape)
    for z in range(levels):
        clipped = np.minimum(convolve(counts * (level == z), kernel) / presence, caps[..., z])
        below += clipped * np.clip(position - z, 0, 1)
        total += clipped
    return np.where(inside, below + (1 - total) * position / levels, 0)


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
