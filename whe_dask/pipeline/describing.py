"""What `whe info` shows."""

from typing import Any

from whe_dask.errors import SourceError, public
from whe_dask.formats.opening import Choice, fetch, is_staged, list_contents, open_source, source_format
from whe_dask.formats.zipped import scan_in
from whe_dask.pipeline.job import chosen_access
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.storage import places
from whe_dask.storage.staging import Staging


def describe(
    source: places.PathLike, anonymous: bool = False, config: str | None = None, **choice: Any
) -> dict[str, Any]:
    """Where a source leaves a choice, only its series are listed. `choice` is as for `open_volume`."""
    with chosen_access(None, anonymous, config).granted():
        place, how = places.absolute(source), Choice.of(**choice)
        if not is_staged(place):
            return _described(place, how)
        with Staging() as staging:
            return dict(_public(_described(fetch(staging, place), how)))


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _public(each) for name, each in value.items()}
    return list(map(_public, value)) if isinstance(value, list) else public(value) if isinstance(value, str) else value


def _described(place: str, how: Choice) -> dict[str, Any]:
    format = zipped.format if (zipped := scan_in(place)) else source_format(place)
    facts: dict[str, Any] = {"source": place, "format": format.name}
    contents = None if zipped else list_contents(format, place)
    if contents and (len(contents.series) > 1 or not format.is_picture):
        facts |= {
            "series": [each.summary() for each in contents.listed],
            "others": sorted(set(contents.others.values())),
        }
        if how.series is None and len(contents.candidates) > 1:
            return facts
    volume = open_source(place, how, contents)
    try:
        values = "tone-mapped, not HU" if "settings" in (volume.record or {}) else str(inspection(volume).verdict)
    except SourceError as error:
        values = f"unknown. {error}"
    notes = list(volume.notes)
    if volume.reader.shape[0] == 1 and volume.spacing[0] == 1 and not volume.spacing_is_guess:
        notes.append("A single slice need not state its thickness, so 1 mm may be a guess.")
    return facts | {
        "tilt": round(volume.tilt, 2) if volume.is_sheared else 0,
        "shape": list(volume.shape),
        "dtype": volume.dtype.name,
        "values": values,
        "spacing": list(volume.spacing),
        "orientation": volume.orientation or None,
        "affine": volume.affine.tolist(),
        "notes": notes,
        "record": volume.record,
    }
