"""From scans to napari's layers, and back."""

from typing import Any

import numpy as np

from whe_dask.display.documents import printable
from whe_dask.errors import ArgumentError
from whe_dask.formats.reader import ArrayReader, FramesReader
from whe_dask.formats.volume import Volume, axial_affine
from whe_dask.pipeline.arrays import plain_array
from whe_dask.viewing.live.scan import LayerData, Scan


def source_layer(scan: Scan) -> tuple[LayerData, dict[str, Any]]:
    """The data and the arguments of an image layer, upright as radiologists expect it and with true spacing."""
    volume, (order, flips) = scan.volume, scan.volume.viewing_axes
    flips = flips if volume.geometry == "full" else ()  # Without an orientation, the order of the file is kept.
    is_result = "settings" in (volume.record or {})
    window = white_range(volume.dtype) if is_result else scan.shown.windows[scan.shown.usual]
    data = LayerData(scan, order, flips, None if is_result else scan.shown)
    frames = (1.0,) * (volume.reader.frames > 1)
    return data, {
        "name": printable(volume.name),
        "scale": (*frames, *(volume.spacing[axis] for axis in order)),
        "contrast_limits": sorted(window),
        "colormap": "gray_r" if volume.inverted else "gray",
        **PLAIN_IMAGE,
    }


# napari would guess colour from a short last axis, and keep every slice that it has seen.
PLAIN_IMAGE = {
    "rgb": False,
    "multiscale": False,
    "cache": False,
    "interpolation2d": "linear",
    "projection_mode": "none",
}


def white_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    return 0, 1 if dtype.kind == "f" else np.iinfo(dtype).max


def volume_of(layer: Any) -> Volume:
    """Of any grey image layer. Its slices are its last two axes."""
    data = layer.data[0] if layer.multiscale else layer.data
    if layer.rgb or not 2 <= data.ndim <= 4:
        raise ArgumentError(f"The layer {layer.name} must be grey, with two to four axes. Choose another.")
    spacing = np.abs([*[min(layer.scale)] * 2, *layer.scale][-3:])
    if isinstance(data, np.ndarray) and data.ndim < 4:
        reader: Any = ArrayReader(data[(None,) * (3 - data.ndim)])
    else:
        reader = FramesReader(plain_array(data, True)[(None,) * (4 - data.ndim)])
    return Volume(reader, axial_affine(spacing), layer.name, "array", "spacing")


def scan_of(layer: Any) -> Scan | None:
    """If our reader made the layer."""
    scan = getattr(layer.data, "cuttable", None)
    return scan if isinstance(scan, Scan) else None
