"""Reading Zarr v2 and v3: plain arrays, and OME-Zarr 0.4 and 0.5."""

import math
from typing import Any

import numpy as np
import zarr

from whe_dask.errors import SourceError
from whe_dask.formats import places
from whe_dask.formats.reader import check_dtype, damaged, reading
from whe_dask.formats.record import KEY, apply_record
from whe_dask.formats.stores import StoredArray, ZarrReader, open_store
from whe_dask.formats.volume import MILLIMETRES, Volume, axial_affine, usable_affine

_MAX_CHUNK_BYTES = 16 << 30
# The anatomical orientations that OME-Zarr's RFC 4 lets an axis have, as RAS+ directions.
_DIRECTIONS = {
    **{"left-to-right": (1, 0, 0), "posterior-to-anterior": (0, 1, 0), "inferior-to-superior": (0, 0, 1)},
    **{"right-to-left": (-1, 0, 0), "anterior-to-posterior": (0, -1, 0), "superior-to-inferior": (0, 0, -1)},
}


def open_zarr(place: str) -> Volume:
    """Open the finest level of an image, an array, or a group's only array."""
    with reading(place):
        if not any(places.exists(f"{place}/{name}") for name in places.ZARR_METADATA):
            raise SourceError(f"{place} holds no Zarr metadata. Check the path, and that it was written to the end.")
        node = zarr.open(open_store(place, True), mode="r")
        attributes: dict[str, Any] = dict(node.attrs)
        multiscales = attributes.get("ome", attributes).get("multiscales")
        if isinstance(node, zarr.Array):
            volume = _plain(place)
        elif multiscales:
            volume = _image(place, multiscales[0])
        else:
            return open_zarr(f"{place}/{_only_member(place, node)}").replace(name=place, files=(place,))
        return apply_record(volume, attributes.get(KEY))


def _only_member(place: str, group: Any) -> str:
    members = sorted(name for name in group if name not in ("OME", "labels"))
    if len(members) != 1:
        found = ", ".join(members[:8]) or "nothing"
        raise SourceError(
            f"{place} is a Zarr group that holds {found}, not one image. Give the path of an array in it."
        )
    return members[0]


def _plain(place: str) -> Volume:
    stored = StoredArray(place, read_only=True)
    roles = _roles(place, stored.array.shape, getattr(stored.array.metadata, "dimension_names", None))
    return Volume(_reader(place, stored, roles), axial_affine(), place, "zarr", files=(place,))


def _image(place: str, multiscale: dict[str, Any]) -> Volume:
    dataset = multiscale["datasets"][0]
    if ".." in dataset["path"].split("/"):
        raise damaged(place, "its finest level lies outside it")
    stored = StoredArray(f"{place}/{dataset['path']}", read_only=True)
    shape = stored.array.shape
    axes: list[Any] = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes") or "tczyx"[-len(shape) :]
    ]
    if len(axes) != len(shape):
        raise damaged(place, f"it names {len(axes)} axes, but its array has {len(shape)}")
    kinds = [{"time": "t", "channel": "c"}.get(axis.get("type", ""), axis["name"]) for axis in axes]
    roles = _roles(place, shape, kinds)
    scale, shift = np.ones(len(shape)), np.zeros(len(shape))
    for step in (*dataset.get("coordinateTransformations", ()), *(multiscale.get("coordinateTransformations") or ())):
        if step["type"] not in ("scale", "translation", "identity"):
            raise SourceError(f"{place} has a {step['type']} transformation. Save it as OME-Zarr 0.4 or 0.5.")
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    spacing, origin, directions = np.ones(3), np.zeros(3), []
    for role, axis, size, offset in zip(roles, axes, scale, shift, strict=True):
        if isinstance(role, int):
            unit = axis.get("unit") or "millimeter"
            if unit not in MILLIMETRES:
                raise SourceError(f"{place} measures an axis in {unit!r}. Save it in a metric unit such as millimeter.")
            spacing[role], origin[role] = size * MILLIMETRES[unit], offset * MILLIMETRES[unit]
            directions.append((role, _DIRECTIONS.get((axis.get("orientation") or {}).get("value", ""))))
    affine = axial_affine(spacing, origin)
    oriented = len(directions) == 3 and all(direction for _, direction in directions)
    for role, direction in directions if oriented else ():
        affine[:3, role] = np.multiply(direction or 0, spacing[role])
    if not usable_affine(affine):
        raise damaged(place, "its scales do not describe a grid in space")
    return Volume(
        _reader(place, stored, roles), affine, place, "zarr", "full" if oriented else "spacing", files=(place,)
    )


def _roles(place: str, shape: tuple[int, ...], names: Any) -> tuple[int | str, ...]:
    """By name where there are names; otherwise the last three axes are space."""
    names = [str(name).lower() for name in names or [""] * len(shape)]
    other = [axis for axis, name in enumerate(names) if name in ("t", "c", "time", "channel")]
    spatial = [axis for axis in range(len(shape)) if axis not in other][-3:]
    if sorted(names[axis] for axis in spatial) in (["x", "y", "z"], ["x", "y"]):
        spatial.sort(key=names.__getitem__, reverse=True)
    frames = [axis for axis, size in enumerate(shape) if axis not in spatial and size != 1]
    if len(spatial) < 2 or len(frames) > 1:
        raise SourceError(
            f"{place} has the shape {shape}. Save it with two or three axes of space and at most one more."
        )
    roles: dict[int, int | str] = {axis: role for role, axis in enumerate(spatial, 3 - len(spatial))}
    return tuple(roles.get(axis, "frame" if axis in frames else "unit") for axis in range(len(shape)))


def _reader(place: str, stored: StoredArray, roles: tuple[int | str, ...]) -> ZarrReader:
    check_dtype(place, np.dtype(stored.array.dtype))
    if not 0 < math.prod(stored.array.chunks) * stored.array.dtype.itemsize <= _MAX_CHUNK_BYTES:
        raise SourceError(f"{place} has chunks of {stored.array.chunks}; the limit is 16 GB a chunk. Rechunk it.")
    return ZarrReader(stored, roles)
