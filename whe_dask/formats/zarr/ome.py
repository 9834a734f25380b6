"""What OME-Zarr's metadata says of space, in the versions 0.4 to 0.6."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from whe_dask.formats.volume import Volume

# RFC 4's orientations, for each of the RAS+ axes: along it, and against it.
_ORIENTATIONS = (
    ("left-to-right", "right-to-left"),
    ("posterior-to-anterior", "anterior-to-posterior"),
    ("inferior-to-superior", "superior-to-inferior"),
)


def axes_of(multiscale: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """From 0.6 on, they belong to the system of coordinates that the levels lead to."""
    systems = {each["name"]: each["axes"] for each in multiscale.get("coordinateSystems") or ()}
    axes = multiscale.get("axes") or "tczyx"[-count:]
    if systems:
        outputs = [step.get("output") for step in multiscale["datasets"][0].get("coordinateTransformations", ())]
        names = (each.get("name") if isinstance(each, dict) else each for each in outputs)
        axes = next((systems[name] for name in names if name in systems), next(iter(systems.values())))
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]


def flattened(steps: Iterable[dict[str, Any]] | None) -> Iterator[dict[str, Any]]:
    """The transformations in the order in which they are applied."""
    for step in steps or ():
        if step["type"] == "sequence":
            yield from flattened(step["transformations"])
        elif step["type"] != "identity":
            yield step


def direction_of(axis: dict[str, Any]) -> np.ndarray | None:
    """As a unit vector in RAS+, if the axis has an anatomical orientation."""
    orientation = axis.get("orientation")
    name = orientation.get("value") if isinstance(orientation, dict) else orientation
    for world, names in enumerate(_ORIENTATIONS):
        if name in names:
            return np.eye(3)[world] * (1 if name == names[0] else -1)
    return None


def has_ras_translation(axes: list[dict[str, Any]]) -> bool:
    """A translation is ITK's, in LPS. But ngff-zarr keeps NIfTI's, and then writes orientations as bare strings."""
    return any(isinstance(axis.get("orientation"), str) for axis in axes)


def space_axes(volume: Volume) -> list[dict[str, Any]]:
    """For an oblique scan, each has the nearest orientation."""
    axes: list[dict[str, Any]] = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    for at, world in enumerate(volume.world_axes if volume.geometry == "full" else ()):
        value = _ORIENTATIONS[world][int(volume.affine[world, at] < 0)]
        axes[at]["orientation"] = {"type": "anatomical", "value": value}
    return axes
