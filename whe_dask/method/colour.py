"""Colour: that of photographs, which is kept, and the tint that says a voxel's density.

Photographs are mapped on the V of HSV. A tint is the Cb and Cr of YCbCr (BT.601, full range), whose Y is the grey.
"""

import numpy as np

from whe_dask.checks import TintPoints

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# What a unit of Cb, and one of Cr, adds to red, green and blue.
_PER_CHROMA = np.array([[0, -0.344136, 1.772], [1.402, -0.714136, 0]])


def brightness(values: np.ndarray) -> np.ndarray:
    """The V of a slab with a fourth axis of channels; a grey slab as it is."""
    return values.max(axis=3) if values.ndim == 4 else values


def recolour(source: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """The colours of the slab `source` at the brightness `mapped`, unless that is tinted. Black becomes grey."""
    if source.ndim == 3 or mapped.ndim == 4:
        return mapped
    old = source.max(axis=3, keepdims=True)
    shares = np.divide(source, old, out=np.ones(source.shape, np.float32), where=old > 0, dtype=np.float32)
    shares *= mapped[..., None]
    return shares if mapped.dtype.kind == "f" else np.rint(shares, out=shares).astype(mapped.dtype)


def luma(picture: np.ndarray) -> np.ndarray:
    """The grey under the tint of a slice; a grey slice as it is."""
    return picture @ _LUMA if picture.ndim == 3 else picture


def hues(tint: TintPoints, values: np.ndarray) -> np.ndarray:
    """What the tint adds to red, green and blue at each of `values`, as shares of white."""
    at, *chromas = np.transpose(tint)
    return np.stack([np.interp(np.rint(values), at, chroma) for chroma in chromas], axis=-1) @ _PER_CHROMA / 255


def tinted(tint: TintPoints, values: np.ndarray, greys: np.ndarray) -> np.ndarray:
    """The definition, for greys from 0 to 1. A colour that does not fit into RGB keeps its grey and hue, and pales."""
    added, greys = hues(tint, np.nan_to_num(values)), greys[..., None]
    room = np.where(added > 0, 1 - greys, greys)
    fitting = np.divide(room, np.abs(added), out=np.ones(added.shape), where=np.abs(added) > room)
    return np.asarray(greys + added * fitting.min(axis=-1, keepdims=True))
