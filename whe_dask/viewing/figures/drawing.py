"""Laying out and drawing cuts with Matplotlib. All cuts of a figure have one scale."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D

from whe_dask.checks import TintPoints
from whe_dask.display.figures import BACKGROUND, INK
from whe_dask.display.legend import key_colours
from whe_dask.viewing.figures.outlines import outlines
from whe_dask.viewing.figures.panels import Panel
from whe_dask.viewing.figures.place import Crop

# In inches, but for the type, which is in points.
_GAP, _LINE, _KEY_BAR, _KEY_WIDTH, _TYPE = 0.04, 0.16, 0.08, 3.0, 7
_LETTERS_TO_AN_INCH = 18
# The height of a panel, in widths.
_LOWEST, _TALLEST = 0.3, 3
_SIDE_PLACES = (
    (0.01, 0.5, "left", "center"),
    (0.99, 0.5, "right", "center"),
    (0.5, 0.99, "center", "top"),
    (0.5, 0.01, "center", "bottom"),
)
_BACKING = {"facecolor": "black", "alpha": 0.6, "edgecolor": "none", "pad": 0.8}


@dataclass(frozen=True)
class Medium:
    """Panels share `width` inches, but each has at least `least_panel` and at most `most_panel`.

    The resolution is the nearest to `dpi` that gives each voxel a whole number of pixels, up to `most_pixels` in all.
    """

    background: str
    ink: str
    width: float
    least_panel: float
    most_panel: float
    dpi: float
    most_pixels: float


# As wide as two columns of a journal, or with one panel as one column.
PAPER = Medium("white", "black", 7.0, 1.6, 3.4, 300, 40e6)
# Browsers play H.264 of up to nine million pixels.
SCREEN = Medium(BACKGROUND, INK, 12.0, 3.0, 3.0, 170, 8e6)


@dataclass(frozen=True)
class Cut:
    """One cut, with a picture for each panel. `sides` are those at its left, right, top and bottom, if known."""

    crop: Crop
    caption: str
    sides: str
    pictures: list[np.ndarray]
    labels: np.ndarray | None


class ScanFigure(Figure):
    """A figure whose text stays text in PDF and SVG, and which shows itself in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "whe"}):
            super().savefig(*arguments, **options)

    def encoded(self, format: str) -> bytes:
        """The file, which is the same whenever it is made."""
        content, undated = io.BytesIO(), {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(format)
        self.savefig(content, format=format, dpi=self.dpi, facecolor=self.get_facecolor(), metadata=undated)
        return content.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.encoded("png"), {"width": round(130 * self.get_figwidth())}


@dataclass(frozen=True)
class _Grid:
    """The sizes of a figure's panels, in pixels: their `width`, and the `heights` of the rows."""

    cuts_in_a_row: int
    width: int
    heights: list[int]
    pixels_per_mm: float
    dpi: float
    shows_every_voxel: bool

    @classmethod
    def of(cls, crops: list[Crop], panels: int, medium: Medium) -> "_Grid":
        in_a_row = len(crops) if panels == 1 and len(crops) <= 4 else max(1, int(math.sqrt(1.5 * len(crops) / panels)))
        inches = min(max(medium.width / (in_a_row * panels), medium.least_panel), medium.most_panel)
        sizes = np.array([crop.size for crop in crops])
        inches_per_mm = inches / max(sizes[:, 0].max(), sizes[:, 1].max() / _TALLEST)
        rows = (sizes[at : at + in_a_row, 1].max() for at in range(0, len(crops), in_a_row))
        heights = [max(each * inches_per_mm, _LOWEST * inches) for each in rows]
        finest = min(np.linalg.norm(crop.to_millimetres[:2, :2], axis=0).min() for crop in crops)
        voxels_per_inch = 1 / (finest * inches_per_mm)
        most = math.sqrt(
            medium.most_pixels / (inches * in_a_row * panels * (sum(heights) + _LINE * (len(heights) + 5)))
        )
        times = min(max(1, round(medium.dpi / voxels_per_inch)), int(most / voxels_per_inch))
        dpi = float(times * voxels_per_inch or most)
        return cls(
            in_a_row, round(inches * dpi), [round(each * dpi) for each in heights], inches_per_mm * dpi, dpi, times > 0
        )


class Drawing:
    """The `figure` of some cuts. `unit` is that of the scale bars, and `note` stands at the bottom."""

    def __init__(self, cuts: Sequence[Cut], panels: Sequence[Panel], medium: Medium, unit: str, note: str) -> None:
        self._grid = grid = _Grid.of([cut.crop for cut in cuts], len(panels), medium)
        self._type: dict[str, Any] = {"fontsize": _TYPE, "color": medium.ink, "parse_math": False, "usetex": False}
        gap, line = self._pixels(_GAP), self._pixels(_LINE)
        width = gap + grid.cuts_in_a_row * len(panels) * (grid.width + gap)
        tints = list(dict.fromkeys(panel.tint for panel in panels if panel.tint))
        notes = textwrap.wrap(note, int(_LETTERS_TO_AN_INCH * width / grid.dpi))
        tops = np.cumsum([line + gap, *(each + line + gap for each in grid.heights)])
        height = int(tops[-1]) + line * (2 * len(tints) + len(notes)) + gap
        self._size = width + width % 2, height + height % 2  # Video needs even sizes.
        # Matplotlib rounds the size down, and a product may fall just short of a whole number.
        inches = (self._size[0] + 1e-6) / grid.dpi, (self._size[1] + 1e-6) / grid.dpi
        self.figure = ScanFigure(inches, grid.dpi, facecolor=medium.background)
        self.figure.set_layout_engine("none")
        self._captions, self._images, self._outlines = [], list[Any](), list[Any]()
        for number, cut in enumerate(cuts):
            row, place = divmod(number, grid.cuts_in_a_row)
            lefts = [gap + (place * len(panels) + at) * (grid.width + gap) for at in range(len(panels))]
            self._captions.append(self._text(lefts[0], tops[row] + grid.heights[row] + gap, ""))
            for left, panel in zip(lefts, panels, strict=True):
                axes = self._axes(left, tops[row], grid.width, grid.heights[row])
                self._frame(axes, cut, grid.heights[row], unit)
                if row == 0:
                    axes.set_title(panel.title, y=1, pad=3, **self._type)
        for number, tint in enumerate(tints):
            self._key(tint, tops[-1] + 2 * line * number)
        for number, text in enumerate(notes, 2 * len(tints)):
            self._text(gap, tops[-1] + line * number, text)
        self.show(cuts)

    def show(self, cuts: Sequence[Cut]) -> None:
        """Put other cuts with the same crops in the place of the present ones."""
        for caption, cut in zip(self._captions, cuts, strict=True):
            caption.set_text(cut.caption)
        for image, picture in zip(self._images, (each for cut in cuts for each in cut.pictures), strict=True):
            image.set_data(picture if picture.ndim == 3 else picture[..., None].repeat(3, axis=2))
        for cut, own in zip(cuts, np.reshape(self._outlines, (len(cuts), -1)), strict=True):
            edges, colours = ([], []) if cut.labels is None else outlines(cut.labels)
            for lines in own:
                lines.set(segments=edges, color=colours)

    def _pixels(self, inches: float) -> int:
        return round(inches * self._grid.dpi)

    def _axes(self, left: float, top: float, width: float, height: float) -> Any:
        across, down = self._size
        return self.figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))

    def _text(self, left: float, top: float, text: str) -> Any:
        return self.figure.text(left / self._size[0], 1 - top / self._size[1], text, va="top", **self._type)

    def _frame(self, axes: Any, cut: Cut, height: int, unit: str) -> None:
        """Set up a panel in millimetres, with all that does not change from slice to slice."""
        grid, crop = self._grid, cut.crop
        placed = Affine2D(crop.to_millimetres) + axes.transData
        blank = np.zeros((len(crop.rows), len(crop.columns), 3), np.uint8)
        # With "none", PDF and SVG hold the very pixels.
        interpolation = "none" if grid.shows_every_voxel else "antialiased"
        self._images.append(
            axes.imshow(blank, origin="upper", aspect="auto", interpolation=interpolation, transform=placed)
        )
        lines = LineCollection([], linewidths=0.6, capstyle="projecting", transform=placed)
        self._outlines.append(axes.add_collection(lines, autolim=False))
        (x, y), (across, down) = crop.middle, np.array([grid.width, height]) / grid.pixels_per_mm
        axes.set(xlim=(x - across / 2, x + across / 2), ylim=(y + down / 2, y - down / 2), facecolor="black")
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
        on_picture = self._type | {"color": "white", "bbox": _BACKING}
        for side, (u, v, ha, va) in zip(cut.sides, _SIDE_PLACES, strict=False):
            axes.text(u, v, side, ha=ha, va=va, transform=axes.transAxes, **on_picture)
        length, margin = _round_length(across / 4), self._pixels(1.5 * _GAP) / grid.pixels_per_mm
        right, bottom = x + across / 2 - margin, y + down / 2 - margin
        bar = Line2D([right - length, right], [bottom] * 2, linewidth=1.5, color="white", solid_capstyle="butt")
        bar.set_path_effects([withStroke(linewidth=2.5, foreground="black")])
        axes.add_line(bar)
        axes.text(right, bottom - margin / 2, f"{length:g} {unit}", ha="right", va="bottom", **on_picture)

    def _key(self, tint: TintPoints, top: float) -> None:
        """The tint's points lie evenly along a bar, under the last panel."""
        margin = self._pixels(2 * _LINE)
        width = min(self._pixels(_KEY_WIDTH), self._size[0] - 2 * margin)
        axes = self._axes(self._size[0] - margin - width, top, width, self._pixels(_KEY_BAR))
        axes.imshow(key_colours(tint, 256)[None], aspect="auto", extent=(0, 1, 0, 1), interpolation="none")
        every = math.ceil(len(tint) * margin / width)
        labels = [f"{point[0]:g}".replace("-", "−") for point in tint[::every]]
        axes.set_xticks(np.linspace(0, 1, len(tint))[::every], labels)
        axes.set_yticks([])
        axes.tick_params(colors=self._type["color"], labelsize=_TYPE - 1, length=2, pad=1, width=0.5)
        axes.spines[:].set_visible(False)
        axes.text(1.02, 0.4, "HU", va="center", transform=axes.transAxes, **self._type)


def _round_length(most: float) -> float:
    """The longest of 1, 2, 5, 10, 20 and so on that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(each * power for each in (1, 2, 5) if each * power <= most * (1 + 1e-9))
