"""The PNG preview: the middle cut of each plane, tone-mapped and in the usual windows.

It is drawn with Pillow, because importing Matplotlib would take longer than mapping a scan.
"""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from whe_dask.display.documents import printable
from whe_dask.display.figures import BACKGROUND, INK
from whe_dask.display.greys import windowed
from whe_dask.display.legend import HEIGHT, legend
from whe_dask.viewing.cuts import View

PANEL, GAP, LEFT, TOP = 512, 8, 34, 64

_LONGEST_SIDE = 2048
_LABEL_PLACES = ((0.025, 0.5), (0.975, 0.5), (0.5, 0.04), (0.5, 0.96))
_LABEL_COLOUR = "#ffd24d"


def sheet(view: View) -> bytes:
    stride = -(-max(view.shape) // _LONGEST_SIDE)
    picks = [
        tuple(np.array([n // 2]) if each == axis else np.arange(0, n, stride) for each, n in enumerate(view.shape))
        for axis in view.planes
    ]
    cuts, rows = view.read(picks), []
    for axis, source, result in zip(view.planes, cuts.sources, cuts.results, strict=True):
        values = cuts.shown.in_unit(source.squeeze(axis))
        greys = [
            result.squeeze(axis),
            *(np.rint(255 * windowed(values, *ends)) for ends in cuts.shown.windows.values()),
        ]
        rows.append([in_proportion(grey.astype(np.uint8), view.steps(axis), PANEL) for grey in greys])
    titles = ["Tone-mapped"] + [
        f"{name} ({min(ends):g} to {max(ends):g} {cuts.shown.unit}".strip() + ")"
        for name, ends in cuts.shown.windows.items()
    ]
    heights = [max(row[0].height, PANEL // 4) for row in rows]
    bottom, tint = TOP + sum(heights) + GAP * len(rows), view.both.tint
    page = Image.new("RGB", (LEFT + len(titles) * (PANEL + GAP), bottom + (HEIGHT + GAP if tint else 0)), BACKGROUND)
    if tint:
        page.paste(legend(tint, PANEL), (LEFT, bottom))
    draw, font, top = ImageDraw.Draw(page), ImageFont.load_default(16), TOP
    name = printable(view.both.source.name).encode("latin-1", "replace").decode("latin-1")
    draw.text((page.width / 2, 18), f"{name}   (not for diagnosis)", INK, font, "mm")
    for axis, row, height in zip(view.planes, rows, heights, strict=True):
        caption = Image.new("RGB", (height, LEFT), BACKGROUND)
        ImageDraw.Draw(caption).text((height / 2, LEFT / 2), view.plane_name(axis), INK, font, "mm")
        page.paste(caption.rotate(90, expand=True), (0, top))
        for column, (title, panel) in enumerate(zip(titles, row, strict=True)):
            left = LEFT + column * (PANEL + GAP) + (PANEL - panel.width) // 2
            page.paste(panel, (left, top))
            if top == TOP:
                draw.text((left + panel.width / 2, TOP - 14), title, INK, font, "mm")
            for side, (x, y) in zip(view.sides(axis), _LABEL_PLACES, strict=False):
                place = (left + x * panel.width, top + y * panel.height)
                draw.text(place, side, _LABEL_COLOUR, font, "mm", stroke_width=2, stroke_fill="black")
        top += height + GAP
    content = io.BytesIO()
    page.save(content, "PNG", compress_level=1)
    return content.getvalue()


def in_proportion(cut: np.ndarray, steps: np.ndarray, width: int, most_height: int | None = None) -> Image.Image:
    """A cut with square pixels, as wide as `width` unless it is then too tall. `steps` is from `View.steps`."""
    image, extent = Image.fromarray(np.ascontiguousarray(cut)), np.abs(steps) @ cut.shape[1::-1]
    zoom = min(width / extent[0], (most_height or 4 * width) / extent[1])
    size = np.maximum(np.rint(extent * zoom), 1).astype(int)
    # Shrinking first averages the pixels; the turn that follows only interpolates.
    shrunk = np.maximum(np.minimum(image.size, np.rint(np.linalg.norm(steps, axis=0) * zoom * image.size)), 1)
    to_cut = np.linalg.inv(zoom * steps * image.size / shrunk)
    matrix = np.column_stack([to_cut, shrunk / 2 - to_cut @ size / 2]).ravel().tolist()
    image = image.resize((int(shrunk[0]), int(shrunk[1])), Image.Resampling.BILINEAR)
    return image.transform((size[0], size[1]), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)
