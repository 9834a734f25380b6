"""Drawing pictures of scans with Matplotlib."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BACKGROUND, INK = "#111111", "#dddddd"


def new_figure(width: float, height: float) -> "Figure":
    """A dark figure, in inches at 100 pixels each. It needs no display, and no global state of pyplot."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=100, facecolor=BACKGROUND, layout="constrained")


def to_png(figure: "Figure") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return content.getvalue()


def show(axes: Any, image: np.ndarray, lo: float, hi: float, title: str = "", **options: Any) -> Any:
    """Draw `image` without ticks, from black at `lo` to white at `hi`."""
    axes.set(xticks=[], yticks=[], facecolor="black")
    axes.set_title(title, color=INK, fontsize=11, parse_math=False)
    return axes.imshow(image, vmin=lo, vmax=hi, **{"cmap": "gray", **options})
