"""The words on the canvas: the patient's sides, the slice, the window, and the figures of a region."""

from typing import Any

from napari.components.overlays import TextOverlay

from whe_dask.viewing.cuts import ENDS, Ruler
from whe_dask.viewing.live import layers
from whe_dask.viewing.live.screen import Screen, plane_of

COLOUR = "#ffd24d"

# Blank lines keep the letters clear of the titles above and the figures below.
_SIDES = {"top_center": " \n \n{}", "bottom_center": "{}\n \n \n ", "middle_left": "{}", "middle_right": "{}"}
_FACTS, _REGION = "bottom_left", "bottom_right"


class Captions:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._overlays = {
            position: TextOverlay(
                position=position, color=COLOUR, gridded=position in _SIDES, box=position not in _SIDES
            )
            for position in (*_SIDES, _FACTS, _REGION)
        }
        for position, overlay in self._overlays.items():
            viewer.canvas.overlays[f"whe_{position}"] = overlay

    def close(self) -> None:
        for position in self._overlays:
            self._write(position, "")

    @property
    def sides(self) -> str:
        """At the top, the bottom, the left and the right."""
        return "".join(self._overlays[position].text.strip() for position in _SIDES)

    @property
    def facts(self) -> str:
        return str(self._overlays[_FACTS].text)

    @property
    def region(self) -> str:
        return str(self._overlays[_REGION].text)

    @region.setter
    def region(self, text: str) -> None:
        self._write(_REGION, text)

    def _write(self, position: str, text: str) -> None:
        self._overlays[position].update({"text": text, "visible": bool(text)})

    def follow(self, screen: Screen | None) -> None:
        if screen is None or len(screen.axes) != 2 or min(screen.axes) < 0:
            self.close()
            return
        for position, letter in zip(_SIDES, self._letters(screen) or [""] * 4, strict=True):
            self._write(position, letter and _SIDES[position].format(letter))
        self._write(_FACTS, "\n".join(filter(None, (self._slice(screen), self._window(screen)))))

    def _letters(self, screen: Screen) -> str:
        axes = [axis - screen.layer.ndim + 3 for axis in screen.axes]
        if screen.scan.volume.geometry != "full" or min(axes) < 0 or screen.layer.rotate.trace() < screen.layer.ndim:
            return ""
        towards = map(str, self._viewer.scene.camera.orientation2d)
        return "".join(
            ENDS[axis][:: 1 if way in ("down", "right") else -1] for axis, way in zip(axes, towards, strict=True)
        )

    def _slice(self, screen: Screen) -> str:
        """Counted as napari's slider does."""
        plane, turned = plane_of(self._viewer), layers.upright(screen.scan.volume)
        if screen.layer.ndim < 3 or not 0 <= (index := screen.index[plane - 3]) < turned.reader.shape[plane]:
            return ""
        position = f", {Ruler.of(turned, plane).text(int(index))}" * (turned.geometry != "none")
        return f"Slice {index} / {turned.reader.shape[plane] - 1}{position}, counted {turned.counted_on_screen(plane)}"

    def _window(self, screen: Screen) -> str:
        lo, hi = screen.layer.contrast_limits
        level = (lo + hi) / 2 - (0 if layers.scan_of(screen.layer) else screen.scan.shown.offset)
        digits = ".0f" if screen.scan.shown.unit else ".4g"
        return f"Level {level:{digits}}, width {hi - lo:{digits}} {screen.scan.shown.unit}".rstrip()
