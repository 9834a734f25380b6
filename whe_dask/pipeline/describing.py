"""What `whe info` shows."""

from typing import Any

from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice, list_contents, open_source, source_format
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.storage import places


def describe(source: places.PathLike, **choice: Any) -> dict[str, Any]:
    """Where a source leaves a choice, only its series are listed. `choice` is as for `open_volume`."""
    place, how = places.absolute(source), Choice.of(**choice)
    format = source_format(place)
    facts: dict[str, Any] = {"source": place, "format": format.name}
    contents = list_contents(format, place)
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
    return facts | {
        "shape": list(volume.shape),
        "dtype": volume.dtype.name,
        "values": values,
        "spacing": list(volume.spacing),
        "orientation": volume.orientation or None,
        "affine": volume.affine.tolist(),
        "notes": list(volume.notes),
        "record": volume.record,
    }
