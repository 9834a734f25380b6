"""A scan with its result, and the files that are made about them."""

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from whe_dask.errors import TargetError
from whe_dask.formats import places
from whe_dask.formats.opening import open_source
from whe_dask.formats.volume import Volume
from whe_dask.pipeline import targets
from whe_dask.pipeline.masks import on_grid_of
from whe_dask.quality.metrics import white_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BACKGROUND, INK = "#111111", "#dddddd"


@dataclass(frozen=True)
class Pair:
    """`result` has the axes of `source`."""

    source: Volume
    result: Volume

    @classmethod
    def open(cls, source: places.PathLike, result: places.PathLike, **choice: Any) -> "Pair":
        """`choice` is the series and the axis of the source."""
        scan = open_source(places.absolute(source), **choice)
        return cls(scan, on_grid_of(open_source(places.absolute(result)), scan))

    @property
    def recorded_white(self) -> float | None:
        """The result's value for white, if whe made it."""
        dtype = (self.result.record or {}).get("settings", {}).get("dtype")
        return {"uint8": 255.0, "uint16": 65535.0, "float32": 1.0}.get(dtype)

    def white(self, highest: float) -> float:
        return self.recorded_white or white_level(self.result.dtype, highest)


def check_output(path: places.PathLike, suffixes: tuple[str, ...], inputs: list[Volume], overwrite: bool) -> str:
    """The absolute form of `path`, if a picture or a page may be written there."""
    place = places.absolute(path)
    if not place.lower().endswith(suffixes) or places.is_url(place):
        raise TargetError(f"{place} must be a local file that ends in {' or '.join(suffixes)}. Rename it.")
    with targets.looking_at(place):
        targets.check_apart(place, suffixes[0][1:], inputs)
        targets.check_replaceable(place, suffixes[0][1:], overwrite)
    return place


def write_output(place: str, content: bytes) -> None:
    with targets.looking_at(place):
        places.write(place, content)


def new_figure(width: float, height: float) -> "Figure":
    """A dark figure, in inches at 100 pixels each. It needs no display, and no global state of pyplot."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=100, facecolor=BACKGROUND, layout="constrained")


def to_png(figure: "Figure") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": None})
    return content.getvalue()


def show(axes: Any, image: np.ndarray, lo: float, hi: float, title: str = "", **options: Any) -> Any:
    """Draw `image` without ticks, from black at `lo` to white at `hi`."""
    axes.set(xticks=[], yticks=[], facecolor="black")
    axes.set_title(title, color=INK, fontsize=11, parse_math=False)
    return axes.imshow(image, vmin=lo, vmax=hi, **{"cmap": "gray", **options})


def printable(name: str) -> str:
    """The last part of a path, without what a page or a font cannot take."""
    return "".join(each if each.isprintable() else "?" for each in places.split(name)[1])
