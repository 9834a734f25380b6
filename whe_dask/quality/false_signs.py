"""Measures of what a picture shows that is not there: shading, gas, and ground glass at edges.

Pictures run from 0 to 1, in grey or in colour.
"""

import math

import numpy as np
from scipy import ndimage

from whe_dask.display.greys import WINDOWS
from whe_dask.method.colour import luma
from whe_dask.quality.lesions import Picture
from whe_dask.quality.regions import Regions

_MUSCLE_HU, _MUSCLE_BLUR_MM, _LEAST_MUSCLE_MM2 = (30, 50), 1.5, 200
# Muscle lies at no edge if the values around it stay between these.
_SMOOTH_HU, _SMOOTH_MM = (0, 90), 3.0
_FAT_HU, _FAT_BLUR_MM, _GAS_HU, _GAS_GREY = (-130, -20), 0.7, -200, 18
_BLUE_CB = 20
_SKIN_MM, _PLEURA_MM = 2.5, 2.0
# A solid nodule, and the ring of ground glass around a part-solid one.
_DISC_HU, _DISC_MM, _RING_HU, _RING_MM, _NOISE_HU = 30, 10, -550, 4, 15
_LUNG_HU, _BLURS_MM, _MARGIN_MM = -850, (0.5, 0.8), 3


def spread(regions: Regions, picture: np.ndarray) -> float | None:
    """How many grey levels the shade of muscle varies over a slice: its 95th less its 5th percentile.

    What the soft-tissue window shows too does not count. None for a slice with little muscle, or with a brain.
    """
    values = regions.blurred(regions.values, _MUSCLE_BLUR_MM)
    muscle = regions.between(values, *_MUSCLE_HU) & (regions.depth(regions.between(values, *_SMOOTH_HU)) > _SMOOTH_MM)
    if muscle.sum() * math.prod(regions.spacing) < _LEAST_MUSCLE_MM2 or regions.brain.any():
        return None
    shade = 255 * (regions.blurred(luma(picture), _MUSCLE_BLUR_MM) - values / np.ptp(WINDOWS["Soft tissue"]))
    return float(np.ptp(np.percentile(shade[muscle], (5, 95))))


def false_gas(regions: Regions, picture: np.ndarray) -> float:
    """The area in mm² of the largest patch of fat that is about as black as air."""
    fat = regions.between(regions.blurred(regions.values, _FAT_BLUR_MM), *_FAT_HU)
    fat &= ndimage.minimum_filter(regions.values, 5) >= _GAS_HU
    patches, _ = ndimage.label(fat & (ndimage.gaussian_filter(255 * luma(picture), 1) < _GAS_GREY))
    return float(np.bincount(patches.ravel())[1:].max(initial=0) * math.prod(regions.spacing))


def is_blue(picture: np.ndarray) -> np.ndarray:
    """Whether each pixel has the colour of ground glass."""
    if picture.ndim == 2:
        return np.zeros(picture.shape, bool)
    return np.asarray(255 * (picture[..., 2] - luma(picture)) / 1.772 > _BLUE_CB)


def blue_edges(regions: Regions, picture: np.ndarray) -> dict[str, float]:
    """The share of the pixels along the `"skin"`, and along the `"pleura"`, that are blue. Only those that it has."""
    body, blue = regions.between(regions.values, -math.inf, math.inf), is_blue(picture)
    borders = {"skin": (body, _SKIN_MM), "pleura": (regions.lung, _PLEURA_MM)}
    return {
        name: float(blue[np.maximum(regions.distance(region), regions.distance(~region)) <= millimetres].mean())
        for name, (region, millimetres) in borders.items()
        if region.any() and not region.all()
    }


def blue_around_nodules(regions: Regions, picture: Picture) -> dict[str, float]:
    """In mm²: the most blue around a `"bare"` solid nodule, and the least around one `"with a halo"`.

    They are put into the deepest place of the lung, without its vessels. Empty if there is no room.
    """
    depth, outer = regions.depth(regions.lung), _DISC_MM / 2 + _RING_MM
    if depth.max() < outer + 2 * _MARGIN_MM:
        return {}
    distance = regions.distance(np.arange(depth.size).reshape(depth.shape) == depth.argmax())
    noise = np.random.default_rng(0).normal(0, _NOISE_HU, depth.shape)

    def area(ring: float, blur: float) -> float:
        nodule = np.select([distance <= _DISC_MM / 2, distance <= outer], [_DISC_HU, ring], _LUNG_HU)
        added = (distance <= outer + 2 * _MARGIN_MM) * (regions.blurred(nodule, blur) + noise - regions.values)
        blue = is_blue(picture(added.astype(np.float32))) & (distance <= outer + _MARGIN_MM)
        return float(blue.sum() * math.prod(regions.spacing))

    return {
        "bare": max(area(_LUNG_HU, blur) for blur in _BLURS_MM),
        "with a halo": min(area(_RING_HU, blur) for blur in _BLURS_MM),
    }
