"""Quality figures of a tone-mapped image. Of a 3-D array they are the mean over the slices along its first axis.

Results are taken on a scale of 0 to 255: floats up to 1, and 12- or 16-bit values, are brought to it.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage, special

from whe_dask.display.greys import to_grey, white_level
from whe_dask.errors import ArgumentError
from whe_dask.quality.faint import lesion_contrast

__all__ = ["entropy", "gradient_magnitude", "lesion_contrast", "structural_fidelity"]

WINDOW = 11
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)

_FREQUENCIES = (16, 8, 4, 2, 1)
_VALID = (slice(WINDOW // 2, -(WINDOW // 2)),) * 2


def structural_fidelity(source: Any, result: Any, mask: Any = None) -> float:
    """S of TMQI, from 0 to 1: whether the local structure that `source` has is visible in `result`, and no other.

    Five scales need 161 pixels a side. A smaller image is scored on the scales that fit, with a warning.

    References
    ----------
    Yeganeh and Wang, "Objective Quality Assessment of Tone-Mapped Images", IEEE TIP 22(2), 2013.

    Examples
    --------
    >>> picture = np.random.default_rng(0).integers(0, 256, (200, 200))
    >>> structural_fidelity(picture, picture) > 0.9 > structural_fidelity(picture, picture // 100)
    True
    """
    source = _checked("source", source, np.shape(result))
    if scales_that_fit(source.shape) < len(SCALE_WEIGHTS):
        if not scales_that_fit(source.shape):
            raise ArgumentError(too_small(source.shape))
        warnings.warn(too_small(source.shape), stacklevel=2)
    return _mean(lambda grey, inside, z: slice_fidelity(source[z], grey, inside), result, mask)


def entropy(result: Any, mask: Any = None) -> float:
    """Shannon entropy of the 256 grey levels, in bits.

    Examples
    --------
    >>> entropy([[0, 1], [2, 255]])
    2.0
    """
    return _mean(lambda grey, inside, _: slice_entropy(grey, inside), result, mask)


def gradient_magnitude(result: Any, mask: Any = None) -> float:
    """`sqrt(Σ |∇I|²) / pixels`, from central differences in floating point.

    Examples
    --------
    >>> gradient_magnitude([[0, 100], [0, 100]])
    50.0
    """
    return _mean(lambda grey, inside, _: slice_gradient(grey, inside), result, mask)


def scales_that_fit(shape: tuple[int, ...]) -> int:
    return sum(-(-min(shape[-2:]) // 2**scale) >= WINDOW for scale in range(len(SCALE_WEIGHTS)))


def too_small(shape: tuple[int, ...]) -> str:
    fit = scales_that_fit(shape)
    outcome = f"S is from the finest {fit}, and not comparable with published figures" if fit else "S is not defined"
    return (
        f"Slices of {shape[-2]} × {shape[-1]} are too small for five scales, which need 161 pixels a side: {outcome}."
    )


def slice_fidelity(source: np.ndarray, grey: np.ndarray, inside: np.ndarray | None = None) -> float:
    """NaN where the image or the mask leaves nothing to score."""
    means = [(local * weight).sum() / weight.sum() for local, weight in _scales(source, grey, inside) if weight.any()]
    weights = np.array(SCALE_WEIGHTS[: len(means)])
    exponents = weights * sum(SCALE_WEIGHTS) / weights.sum() if means else weights
    return float(np.prod(np.maximum(means, 0) ** exponents)) if means else float("nan")


def structural_map(source: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """The local fidelity at the finest scale; five pixels smaller on each side."""
    return next(_scales(source, grey, None))[0]


def slice_entropy(grey: np.ndarray, inside: np.ndarray | None = None) -> float:
    counts = np.bincount(np.rint(grey.ravel() if inside is None else grey[inside]).astype(np.uint8))
    shares = counts[counts > 0] / counts.sum()
    return float((shares * np.log2(1 / shares)).sum())


def slice_gradient(grey: np.ndarray, inside: np.ndarray | None = None) -> float:
    squares = sum(np.square(np.gradient(grey, axis=axis)) for axis in (0, 1) if grey.shape[axis] > 1)
    if inside is None:
        return float(np.sqrt(np.sum(squares)) / grey.size)
    # The step at the mask's edge is not the image's.
    return float(np.sqrt(np.sum(squares * ndimage.binary_erosion(inside, border_value=1))) / inside.sum())


def _scales(source: np.ndarray, grey: np.ndarray, inside: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """At each scale that fits: the local fidelity, and the share of each of its pixels that is inside."""
    finite = source[np.isfinite(source)]
    lo, hi = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    stretched = (np.nan_to_num(source.astype(float), nan=lo).clip(lo, hi) - lo) / ((hi - lo) or 1) * (2**32 - 1)
    images = [stretched, grey, np.ones(grey.shape) if inside is None else inside.astype(float)]
    for frequency in _FREQUENCIES[: scales_that_fit(source.shape)]:
        yield _local_fidelity(images[0], images[1], frequency), images[2][_VALID]
        padded = (np.pad(image, [(0, n % 2) for n in image.shape], mode="edge") for image in images)
        images = [(each[::2, ::2] + each[1::2, ::2] + each[::2, 1::2] + each[1::2, 1::2]) / 4 for each in padded]


def _local_fidelity(source: np.ndarray, result: np.ndarray, frequency: float) -> np.ndarray:
    def local(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, 1.5, radius=WINDOW // 2)[_VALID]

    def deviation(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        # At 2³², the rounding error of a flat patch would count as visible structure.
        variance = local(values * values) - mean * mean
        return np.sqrt(np.where(variance > 4e-15 * mean * mean, variance, 0))

    mean1, mean2 = local(source), local(result)
    sigma1, sigma2 = deviation(source, mean1), deviation(result, mean2)
    both = sigma1 * sigma2
    covariance = np.clip(local(source * result) - mean1 * mean2, -both, both)
    threshold = 128 / (1.4 * 260 * (0.0192 + 0.114 * frequency) * np.exp(-((0.114 * frequency) ** 1.1)))
    p1, p2 = (special.ndtr((sigma - threshold) / (threshold / 3)) for sigma in (sigma1, sigma2))
    return (2 * p1 * p2 + 0.01) / (p1 * p1 + p2 * p2 + 0.01) * (covariance + 10) / (both + 10)


def _checked(name: str, image: Any, shape: tuple[int, ...]) -> np.ndarray:
    """As a stack of slices."""
    array = np.asarray(image)
    if array.ndim not in (2, 3) or array.dtype.kind not in "buif" or not array.size or array.shape != shape:
        raise ArgumentError(
            f"The {name} is {array.dtype} of shape {array.shape}. It must be a 2-D or 3-D array of real numbers "
            f"with the result's shape, {shape}."
        )
    return array.reshape(-1, *array.shape[-2:])


def _mean(figure: Callable[[np.ndarray, np.ndarray | None, int], float], result: Any, mask: Any) -> float:
    slices = _checked("result", result, np.shape(result))
    masks = [None] * len(slices) if mask is None else list(_checked("mask", mask, np.shape(result)) != 0)
    white = white_level(slices.dtype, float(np.nan_to_num(slices, posinf=0).max()))
    values = [
        figure(to_grey(plane, white), inside, z)
        for z, (plane, inside) in enumerate(zip(slices, masks, strict=True))
        if inside is None or inside.any()
    ]
    if np.isnan(values).all():
        raise ArgumentError("The mask leaves nothing to score. Give one that covers some of the image.")
    return float(np.nanmean(values))
