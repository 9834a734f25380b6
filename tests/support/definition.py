"""The method by brute force, pixel pair by pixel pair, sharing nothing with the package."""

import numpy as np


def floyd_steinberg(values, top):
    work = np.array(values, float)
    out = np.zeros(work.shape, int)
    height, width = work.shape
    for y in range(height):
        for x in range(width):
            if np.isnan(work[y, x]):
                continue
            rounded = np.rint(work[y, x])
            out[y, x] = min(max(rounded, 0), top)
            for dy, dx, share in ((0, 1, 7), (1, -1, 3), (1, 0, 5), (1, 1, 1)):
                if y + dy < height and 0 <= x + dx < width:
                    work[y + dy, x + dx] += (work[y, x] - rounded) * share / 16
    return out


def definition(
    image,
    spacing,
    value_range,
    levels,
    exponent=1,
    clip_limit=8,
    reach=1,
    dither_levels=False,
    mask=None,
    distance=2,
    cutoff=np.inf,
    factors=None,
):
    """All axes of `image` are weighted."""
    lo, hi = value_range
    values = np.where(True if mask is None else mask, np.asarray(image, float), np.nan)
    inside = ~np.isnan(values)
    t = levels * np.clip((values - lo) / (hi - lo), 0, 1)
    level = np.minimum(np.floor(np.nan_to_num(t)), levels - 1).astype(int)
    if dither_levels:
        planes = np.clip(t - 0.5, 0, levels - 1).reshape(-1, *t.shape[-2:])
        level = np.reshape([floyd_steinberg(plane, levels - 1) for plane in planes], t.shape)
    offsets = np.meshgrid(*(np.arange(-n, n + 1) for n in t.shape), indexing="ij")
    p = {"euclidean": 2, "manhattan": 1, "maximum": np.inf}.get(distance, distance)
    apart = np.linalg.norm([offset * step for offset, step in zip(offsets, spacing, strict=True)], ord=p, axis=0)
    exponents = np.atleast_1d(exponent).astype(float)
    laws = zip(exponents, factors or [1] * len(exponents), strict=True)
    weight = sum(factor * np.maximum(apart, min(spacing)) ** -a for a, factor in laws) * (apart <= cutoff)
    for offset, n in zip(offsets, t.shape, strict=True):
        weight = weight * np.clip(reach * n - abs(offset) + 0.5, 0, 1)
    mirrored_level, mirrored_inside = (np.pad(each, [(n, n) for n in t.shape], "symmetric") for each in (level, inside))
    out = np.zeros(t.shape)
    for pixel in map(tuple, np.argwhere(inside)):
        around = tuple(slice(at, at + 2 * n + 1) for at, n in zip(pixel, t.shape, strict=True))
        histogram = np.bincount(mirrored_level[around].ravel(), (weight * mirrored_inside[around]).ravel(), levels)
        clipped = np.minimum(histogram / histogram.sum(), clip_limit / levels)
        below = clipped @ np.clip(t[pixel] - np.arange(levels), 0, 1)
        out[pixel] = below + (1 - clipped.sum()) * t[pixel] / levels
    return out
