"""The legend that leads from HU to the colours of a tint. It is drawn with Pillow, which is quick to import."""

import base64
import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from whe_dask.checks import TintPoints
from whe_dask.display.figures import BACKGROUND, INK
from whe_dask.method.colour import tinted

HEIGHT = 28

_BAR, _MARGIN, _LABEL_PIXELS = 12, 16, 32
# A value has no one grey, so the bar only brightens as the picture does.
_GREYS = (0.08, 0.9)


def key_colours(tint: TintPoints, length: int) -> np.ndarray:
    """So many colours from 0 to 255, along which the tint's points lie evenly."""
    values = np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(tint)), [point[0] for point in tint])
    return np.rint(255 * tinted(tint, values, np.linspace(*_GREYS, length))).astype(np.uint8)


def legend(tint: TintPoints, width: int = 480) -> Image.Image:
    """The tint's points lie evenly along the bar, and as many are labelled as fit."""
    values, length = [point[0] for point in tint], width - 2 * _MARGIN - _LABEL_PIXELS
    places = np.linspace(0, length - 1, len(values))
    image = Image.new("RGB", (width, HEIGHT), BACKGROUND)
    image.paste(Image.fromarray(key_colours(tint, length)[None].repeat(_BAR, 0)), (_MARGIN, 0))
    draw, font, step = ImageDraw.Draw(image), ImageFont.load_default(11), -(-len(values) * _LABEL_PIXELS // length)
    for place, value in zip(places[::step], values[::step], strict=True):
        draw.text((_MARGIN + place, _BAR + 3), f"{value:g}", INK, font, "mt")
    draw.text((width - 4, _BAR + 3), "HU", INK, font, "rt")
    return image


def legend_png(tint: TintPoints, width: int = 480) -> bytes:
    content = io.BytesIO()
    legend(tint, width).save(content, "PNG")
    return content.getvalue()


def legend_element(tint: TintPoints) -> str:
    """For a page; empty without a tint."""
    if not tint:
        return ""
    address = f"data:image/png;base64,{base64.b64encode(legend_png(tint)).decode()}"
    return f'<img id="legend" alt="The colour of each HU" src="{address}">'
