"""Reading Zarr v2 and v3: plain arrays, and OME-Zarr 0.4 to 0.6, and NIfTI-Zarr."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from whe_dask.errors import SourceError, damaged, reading
from whe_dask.formats.reader import Box, Reader, check_dtype
from whe_dask.formats.record import KEY, apply_record
from whe_dask.formats.units import millimetres
from whe_dask.formats.volume import Volume, axial_affine, spacing_guess, usable_affine
from whe_dask.formats.zarr import nifti_header, ome, root_in
from whe_dask.storage import places
from whe_dask.storage.files import ALWAYS_ALLOWED_BYTES
from whe_dask.storage.stores import StoredArray, open_store

_MAX_CHUNK_BYTES, _MAX_OVERHANG = 16 << 30, 8
_COLOUR = 3
_PLAIN_STEPS = ("scale", "translation")


def open_zarr(place: str) -> Volume:
    """Open the finest level of an image, an array, or a group's only array."""
    if not places.is_url(place) and Path(place).is_file():
        volume = _open(f"{place}/{root_in(place) or ''}".rstrip("/"), place)
    elif not any(places.exists(f"{place}/{name}") for name in places.ZARR_METADATA):
        raise SourceError(f"{place} holds no Zarr metadata. Check the path, and that it was written to the end.")
    else:
        volume = _open(place, "")
    return volume.replace(name=place, files=(place,))


def _open(place: str, archive: str) -> Volume:
    node = zarr.open(open_store(place, archive), mode="r")
    attributes: dict[str, Any] = dict(node.attrs)
    multiscales, record = attributes.get("ome", attributes).get("multiscales"), attributes.get(KEY)
    if isinstance(node, zarr.Array):
        stored = StoredArray(place, archive)
        roles = _roles(place, stored.array.shape, getattr(stored.array.metadata, "dimension_names", None))
        return apply_record(Volume(_reader(place, stored, roles), axial_affine(), place, "zarr"), record)
    if not multiscales:
        return _open(f"{place}/{_only_member(place, node)}", archive)
    volume, origin = _image(place, archive, multiscales[0], ours=record is not None)
    if record is None and nifti_header.NAME in node:
        return nifti_header.with_header(volume, archive)
    if nifti_header.NAME in attributes:
        raise SourceError(
            f"{place} is NIfTI-Zarr of an early draft. Convert its source again with a current nifti-zarr."
        )
    recorded = apply_record(volume, record, stated=(0, 1, 2))
    if origin is not None and not np.allclose(origin, recorded.affine[:3, 3], rtol=0, atol=1e-6):  # Corrected since.
        affine = recorded.affine.copy()
        affine[:3, 3] = origin
        return recorded.replace(affine=affine, nifti=None)
    return recorded


def _only_member(place: str, group: Any) -> str:
    members = sorted(name for name in group if name not in ("OME", "labels"))
    if len(members) != 1:
        found = ", ".join(members[:8]) or "nothing"
        raise SourceError(
            f"{place} is a Zarr group that holds {found}, not one image. Give the path of an array in it."
        )
    return members[0]


def _inside(place: str, path: str) -> str:
    if ".." in path.replace("\\", "/").split("/"):
        raise damaged(place, "it names an array that lies outside it")
    return f"{place}/{path}"


def _image(place: str, archive: str, multiscale: dict[str, Any], ours: bool) -> tuple[Volume, np.ndarray | None]:
    """The finest level, and its origin if that is stated."""
    dataset = multiscale["datasets"][0]
    stored = StoredArray(_inside(place, dataset["path"]), archive)
    # We write every shard. Another program that re-encoded the array may have left out the black ones.
    stored.complete = ours and stored.array.shards is not None
    if not places.is_url(place):
        stored.check((slice(None),) * stored.array.ndim)
    shape = stored.array.shape
    axes = ome.axes_of(multiscale, len(shape))
    if len(axes) != len(shape):
        raise damaged(place, f"it names {len(axes)} axes, but its array has {len(shape)}")
    names = [{"time": "t", "channel": "c"}.get(axis.get("type", ""), axis["name"]) for axis in axes]
    roles = _roles(place, shape, names, ours)
    steps, further = (list(ome.flattened(each.get("coordinateTransformations"))) for each in (dataset, multiscale))
    # From 0.6 on, further ones lead to other systems of coordinates, such as an atlas's.
    is_elsewhere = "coordinateSystems" in multiscale and any(step["type"] not in _PLAIN_STEPS for step in further)
    steps += [] if is_elsewhere else further
    affine, is_oriented, notes = _affine(place, roles, axes, *_scale_and_shift(place, archive, steps, len(shape)))
    if is_elsewhere:
        notes.append("A transformation into another system of coordinates is left out.")
    types = {step["type"] for step in steps}
    volume = Volume(_reader(place, stored, roles), affine, place, "zarr", "full" if is_oriented else "spacing")
    volume = volume.noting(*notes) if "scale" in types else volume.replace(geometry="none")
    return volume, affine[:3, 3] if "translation" in types else None


def _scale_and_shift(place: str, archive: str, steps: list[dict[str, Any]], count: int) -> tuple[np.ndarray, ...]:
    scale, shift = np.ones(count), np.zeros(count)
    for step in steps:
        if step["type"] not in _PLAIN_STEPS:
            raise SourceError(f"{place} has a transformation of the type {step['type']}. Save it as OME-Zarr 0.5.")
        numbers = step.get(step["type"]) or StoredArray(_inside(place, step["path"]), archive).array[...]
        scale, shift = (scale * numbers, shift * numbers) if step["type"] == "scale" else (scale, shift + numbers)
    return scale, shift


def _affine(
    place: str, roles: tuple[int | str, ...], axes: list[dict[str, Any]], scale: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, bool, list[str]]:
    """With whether the orientation is stated, and notes."""
    spacing, origin, directions, notes = np.ones(3), np.zeros(3), {}, []
    for role, axis, size, offset in zip(roles, axes, scale, shift, strict=True):
        if isinstance(role, int) and role != _COLOUR:
            unit = millimetres(axis.get("unit") or "mm")
            if unit is None and str(axis["unit"]).lower() not in ("pixel", "pixels", "px"):
                raise SourceError(f"{place} measures an axis in {axis['unit']!r}. Save it in a unit of length.")
            if not (unit and axis.get("unit")):
                notes = [spacing_guess("The scales have no unit of length", "the millimetre")]
            spacing[role], origin[role] = size * (unit or 1), offset * (unit or 1)
            if (direction := ome.direction_of(axis)) is not None:
                directions[role] = direction
    affine, is_oriented = axial_affine(spacing, origin), len(directions) == 3
    if is_oriented:
        affine[:3, :3] = np.column_stack([directions[role] for role in range(3)]) * spacing
    if is_oriented and ome.has_ras_translation(axes):
        affine[:3, 3] = origin[::-1]
    if not usable_affine(affine):
        raise damaged(place, "its scales do not describe a grid in space")
    return affine, is_oriented, notes


def _roles(place: str, shape: tuple[int, ...], names: Any, ours: bool = False) -> tuple[int | str, ...]:
    """By name if there are names; else the last three axes are space. Channels are colours only in `ours`."""
    names = [str(name).lower() for name in names or [""] * len(shape)]
    other = [axis for axis, name in enumerate(names) if name in ("t", "c", "time", "channel")]
    spatial = [axis for axis in range(len(shape)) if axis not in other][-3:]
    if sorted(names[axis] for axis in spatial) in (["x", "y", "z"], ["x", "y"]):
        spatial.sort(key=names.__getitem__, reverse=True)
    colours = [axis for axis in other if ours and names[axis] == "c" and shape[axis] == 3]
    frames = [axis for axis, size in enumerate(shape) if axis not in (*spatial, *colours) and size != 1]
    if len(spatial) < 2 or len(frames) > 1:
        raise SourceError(
            f"{place} has the shape {shape}. Save it with two or three axes of space and at most one more."
        )
    roles: dict[int, int | str] = {axis: role for role, axis in enumerate(spatial, 3 - len(spatial))}
    roles |= dict.fromkeys(colours, _COLOUR)
    return tuple(roles.get(axis, "frame" if axis in frames else "unit") for axis in range(len(shape)))


def _reader(place: str, stored: StoredArray, roles: tuple[int | str, ...]) -> "ZarrReader":
    check_dtype(place, np.dtype(stored.array.dtype))
    if not 0 < math.prod(stored.array.chunks) * stored.array.dtype.itemsize <= _MAX_CHUNK_BYTES:
        raise SourceError(f"{place} has chunks of {stored.array.chunks}; the limit is 16 GB a chunk. Rechunk it.")
    reader = ZarrReader(stored, roles)
    within = math.prod(map(min, stored.array.chunks, stored.array.shape)) * reader.dtype.itemsize
    if math.prod(stored.array.chunks) * reader.dtype.itemsize > max(ALWAYS_ALLOWED_BYTES, _MAX_OVERHANG * within):
        raise SourceError(f"{place} has chunks of {stored.array.chunks}, far larger than the array itself. Rechunk it.")
    return reader


class ZarrReader(Reader):
    """A Zarr array with a role for each axis: 0 to 2 for space, 3 for colour, "frame", or "unit" for a length of 1."""

    def __init__(self, stored: StoredArray, roles: tuple[int | str, ...]) -> None:
        self.stored, self.roles = stored, roles
        sizes, chunks = (dict(zip(roles, each, strict=True)) for each in (stored.array.shape, stored.array.chunks))
        self.shape = tuple(sizes.get(axis, 1) for axis in range(3))
        self.grain = tuple(min(chunks.get(axis, 1), sizes.get(axis, 1)) for axis in range(3))
        self.frames, self.channels = sizes.get("frame", 1), (3,) if _COLOUR in roles else ()
        self.overread = math.prod(stored.array.chunks) // max(1, math.prod(self.grain))
        self.dtype = np.dtype(stored.array.dtype).newbyteorder("=")

    def read(self, frame: int, box: Box) -> np.ndarray:
        with reading(self.stored.place):
            values = self.stored[self._where(frame, box)].astype(self.dtype, copy=False)
        values = values.transpose(np.argsort([role for role in self.roles if isinstance(role, int)]))
        return values if 0 in self.roles else values[None]

    def _where(self, frame: int, box: Box) -> tuple[Any, ...]:
        sides: dict[int | str, Any] = {"frame": frame, "unit": 0, _COLOUR: slice(None), 0: box[0], 1: box[1], 2: box[2]}
        return tuple(sides[role] for role in self.roles)
