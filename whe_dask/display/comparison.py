"""A scan and a result on its grid."""

from dataclasses import dataclass, replace

from whe_dask.checks import TintPoints, tint_points
from whe_dask.display.greys import white_level
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.placing import on_grid_of
from whe_dask.formats.volume import Volume
from whe_dask.storage import places


@dataclass(frozen=True)
class Comparison:
    """`result` has the axes of `source`."""

    source: Volume
    result: Volume

    @classmethod
    def of(cls, source: Volume, result: Volume) -> "Comparison":
        return cls(source, on_grid_of(result, source))

    @classmethod
    def open(cls, source: places.PathLike, result: places.PathLike, choice: Choice) -> "Comparison":
        scan, mapped = open_source(places.absolute(source), choice), open_source(places.absolute(result))
        if scan.is_sheared and mapped.geometry == "full" and not mapped.is_sheared:
            scan = open_source(places.absolute(source), replace(choice, untilt=True))
        return cls.of(scan, mapped)

    @property
    def settings(self) -> dict[str, object]:
        """With which whe made the result; empty if it did not."""
        return dict((self.result.record or {}).get("settings", {}))

    @property
    def tint(self) -> TintPoints:
        return recorded_tint(self.result)

    @property
    def recorded_white(self) -> float | None:
        """The result's value for white, if whe made it."""
        return {"uint8": 255.0, "uint16": 65535.0, "float32": 1.0}.get(str(self.settings.get("dtype")))

    def white(self, highest: float) -> float:
        return self.recorded_white or white_level(self.result.dtype, highest)


def recorded_tint(result: Volume) -> TintPoints:
    """Empty unless whe made it with one, and it still has its colours."""
    recorded = (result.record or {}).get("settings", {}).get("tint")
    return tint_points(f"The tint in the record of {result.name}", recorded if result.reader.channels else None)
