"""From scans to napari's layers, and back."""

from typing import Any

import numpy as np

from whe_dask.display.documents import printable
from whe_dask.errors import ArgumentError
from whe_dask.formats.reader import ArrayReader, FramesReader
from whe_dask.formats.volume import Volume, axial_affine
from whe_dask.pipeline.arrays import plain_array
from whe_dask.storage import places
from whe_dask.viewing.live.layer_data import LabelData, LayerData
from whe_dask.viewing.scan import Cuttable, Scan


def source_layer(scan: Scan) -> tuple[LayerData, dict[str, Any]]:
    """The data and the arguments of an image layer, upright as radiologists expect it.

    napari cannot cut obliquely, so its world has the directions of the scan's own axes, and the patient's origin.
    Whatever has the same directions then lies in its place, however it is cropped, flipped or spaced.
    """
    volume, (order, flips) = scan.volume, _viewing_axes(scan.volume)
    turned = upright(volume)
    is_result = "settings" in (volume.record or {})
    window = white_range(volume.dtype) if is_result else scan.shown.windows[scan.shown.usual]
    data = LayerData(scan, order, flips, None if is_result else scan.shown)
    frames = int(volume.reader.frames > 1)
    origin = np.linalg.solve(directions(volume), turned.affine[:3, 3]) if volume.geometry == "full" else np.zeros(3)
    return data, {
        "name": printable(places.split(volume.name)[1] or volume.name),
        "scale": (*(1.0,) * frames, *turned.spacing),
        "translate": (*(0.0,) * frames, *origin),
        "contrast_limits": sorted(window),
        "colormap": "gray_r" if volume.inverted else "gray",
        **(as_picture(scan) if scan.tint else PLAIN_IMAGE),
    }


def labels_layer(scan: Scan) -> tuple[LabelData, dict[str, Any]]:
    """The same for a label map."""
    data, arguments = source_layer(scan)
    place = {name: arguments[name] for name in ("name", "scale", "translate")}
    return LabelData(scan, data.order, data.flips), {**place, "cache": False, "multiscale": False}


def _viewing_axes(volume: Volume) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Without an orientation, the order of the file is kept."""
    return volume.viewing_axes if volume.geometry == "full" else ((0, 1, 2), ())


def upright(volume: Volume) -> Volume:
    """With the axes of its layer."""
    return volume.turned(*_viewing_axes(volume))


def directions(volume: Volume) -> np.ndarray:
    """In the patient, of each axis of its layer: one column for each."""
    turned = upright(volume)
    return np.asarray(turned.affine[:3, :3] / turned.spacing)


def shear(volume: Volume, plane: int, ndim: int) -> np.ndarray:
    """The affine of a layer that gives the cuts across `plane` their true angles. Gantry tilt needs one."""
    down, across = (axis for axis in range(3) if axis != plane)
    cosine = round(float(directions(volume)[:, down] @ directions(volume)[:, across]), 4)
    affine = np.eye(ndim + 1)
    affine[[ndim - 3 + down, ndim - 3 + across], ndim - 3 + across] = cosine, np.sqrt(1 - cosine**2)
    return affine


def place_of(layer: Any) -> dict[str, Any]:
    """The arguments that put another layer in the same place."""
    place = {name: getattr(layer, name) for name in ("scale", "translate", "rotate", "shear", "units")}
    return {**place, "affine": layer.affine.affine_matrix}


# napari would guess colour from a short last axis, and keep every slice that it has seen.
PLAIN_IMAGE = {
    "rgb": False,
    "multiscale": False,
    "cache": False,
    "interpolation2d": "linear",
    "projection_mode": "none",
}


def as_picture(picture: Cuttable) -> dict[str, Any]:
    """The arguments for a layer that shows a result, and so is no scan to map."""
    return {**PLAIN_IMAGE, "rgb": bool(picture.tint), "metadata": {"whe": True, "tint": picture.tint}}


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
