"""The record that every result carries: how it was made, and the geometry that its format cannot hold."""

import json
from typing import Any

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.volume import Volume, usable_affine
from whe_dask.version import FORMAT_VERSION, VERSION

KEY = "whe"

_VERSIONS = {"format_version": FORMAT_VERSION, "version": VERSION}
_SAME_SPACING = 1e-3


def mapping_record(settings: dict[str, Any], mask: str | None) -> dict[str, Any]:
    """For a result that is mapped with `settings`. Like every record, it names neither files nor people."""
    return {**_VERSIONS, "job": "map", "settings": settings, "value_range": settings["value_range"], "mask": mask}


def copy_record(source: Volume, job: str = "convert") -> dict[str, Any]:
    """For a result that has the values of `source`. If those were mapped, it still says how."""
    earlier = {key: value for key, value in (source.record or {}).items() if key in ("settings", "value_range", "mask")}
    return {**_VERSIONS, "job": job, **earlier, "hounsfield": source.hounsfield, "inverted": source.inverted}


def with_geometry(volume: Volume) -> dict[str, Any]:
    """The record of `volume` for a format without an affine of its own."""
    geometry = {"affine": volume.affine.tolist(), "geometry": volume.geometry, "axes": list(volume.axes)}
    return {**(volume.record or {}), **geometry, "nifti": volume.nifti}


def to_text(record: dict[str, Any] | None) -> str:
    return json.dumps({KEY: record}, separators=(",", ":"), allow_nan=False)


def from_text(text: str | bytes | None) -> Any:
    """The record in `text`, or None if someone else wrote it."""
    try:
        return json.loads((text.rstrip(b"\0") if isinstance(text, bytes) else text) or "")[KEY]
    except (ValueError, KeyError, TypeError):
        return None


def apply_record(volume: Volume, record: Any, stated: tuple[int, ...] = ()) -> Volume:
    """`volume` with what its `record` says, if it has one.

    Along the `stated` axes the format has a spacing of its own. If that differs, someone corrected it, and it holds.
    """
    if record is None:
        return volume
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise damaged(volume.name, "its record of how it was made has no format version")
    if version > FORMAT_VERSION:
        raise SourceError(
            f"{volume.name} has format version {version}, and this whe-dask reads up to {FORMAT_VERSION}. Upgrade it."
        )
    record = dict(record)
    if "affine" in record:
        affine, axes = np.array(record.pop("affine"), float), tuple(record.pop("axes"))
        if not usable_affine(affine) or sorted(axes) != [0, 1, 2]:
            raise damaged(volume.name, "its recorded geometry is not valid")
        own, geometry, nifti = volume.spacing, record.pop("geometry"), record.pop("nifti")
        volume = volume.spaced(own).replace(affine=affine, axes=axes, geometry=geometry, nifti=nifti)
        spacing = [own[axis] if axis in stated else step for axis, step in enumerate(volume.spacing)]
        if not np.allclose(spacing, volume.spacing, rtol=_SAME_SPACING, atol=0):
            volume = volume.spaced(spacing)
    hounsfield = volume.hounsfield or bool(record.get("hounsfield"))
    return volume.replace(record=record, hounsfield=hounsfield, inverted=bool(record.get("inverted")))
