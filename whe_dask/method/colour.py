"""Colour pictures are mapped on the V of HSV; hue and saturation stay."""

import numpy as np


def brightness(values: np.ndarray) -> np.ndarray:
    """The V of a slab with a fourth axis of channels; a grey slab as it is."""
    return values.max(axis=3) if values.ndim == 4 else values


def recolour(source: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """The colours of the slab `source` at the brightness `mapped`. Black has no hue, and becomes grey."""
    if source.ndim == 3:
        return mapped
    old = source.max(axis=3, keepdims=True)
    shares = np.divide(source, old, out=np.ones(source.shape, np.float32), where=old > 0, dtype=np.float32)
    shares *= mapped[..., None]
    return shares if mapped.dtype.kind == "f" else np.rint(shares, out=shares).astype(mapped.dtype)
