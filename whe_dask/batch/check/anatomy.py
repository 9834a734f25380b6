"""What small pictures of a scan's slices, in HU, say of the body in them."""

import base64

import numpy as np

from whe_dask.batch.check.statistics import Part
from whe_dask.method.values import TISSUE_ABOVE_HU

OUTLINE_SHAPE = (6, 8, 8)

_BONE_HU, _LUNG_HU = 200, (-950, -500)
# Of the body in a slice, this share lies within the skull, in this share of a head's slices.
_IN_SKULL, _HEAD_SLICES = 0.35, 0.15
_LUNG_SHARE = 0.12
# Air, fat, organs and bone are about equally far apart in an outline.
_SHADES = ((-1000, -150, 100, 400), (0, 85, 170, 255))


def enclosed(marks: np.ndarray) -> np.ndarray:
    """Where a slice has marks above, below, to the left and to the right."""
    found = np.ones(marks.shape, bool)
    for axis in (1, 2):
        found &= np.logical_or.accumulate(marks, axis)
        found &= np.flip(np.logical_or.accumulate(np.flip(marks, axis), axis), axis)
    return found


def body_part(axial: np.ndarray) -> Part:
    """A head has slices that are mostly within bone, and a chest much lung."""
    tissue, bone = axial > TISSUE_ABOVE_HU, axial > _BONE_HU
    in_skull = (enclosed(bone) & tissue & ~bone).sum(axis=(1, 2))
    if np.mean(in_skull > _IN_SKULL * tissue.sum(axis=(1, 2))) > _HEAD_SLICES:
        return Part.HEAD
    lung = enclosed(tissue) & (axial > _LUNG_HU[0]) & (axial < _LUNG_HU[1])
    return Part.CHEST if lung.sum() > _LUNG_SHARE * tissue.sum() else Part.OTHER


def outline(upright: np.ndarray) -> str:
    """The volume blurred to `OUTLINE_SHAPE`, in base 64. Its middle and its size are those of the body."""
    tissue, picture = upright > TISSUE_ABOVE_HU, np.interp(upright, *_SHADES).astype(np.float32)
    for axis, count in enumerate(OUTLINE_SHAPE):
        places, amounts = np.arange(tissue.shape[axis]), tissue.sum(axis=tuple({0, 1, 2} - {axis})) + 1e-9
        middle = np.average(places, weights=amounts)
        radius = 2 * np.sqrt(np.average(np.square(places - middle), weights=amounts)) + 0.5
        distances = (places - middle) / radius * count / 2 - (np.arange(count) - (count - 1) / 2)[:, None]
        weights = np.exp(-2 * (np.square(distances) - np.square(distances).min(axis=1, keepdims=True)))
        picture = np.tensordot(picture, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32), (0, 1))
    return base64.b64encode(np.rint(picture).astype(np.uint8).tobytes()).decode()


def picture_of(outline: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(outline), np.uint8).reshape(OUTLINE_SHAPE).astype(np.float32)
