"""Keys and the mouse, as a reader of CT expects them. The keys are those of the HTML page."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image

from whe_dask.viewing.live.screen import plane_of

if TYPE_CHECKING:
    from whe_dask.viewing.live.dock import Dock

WINDOW_KEYS = {"l": "Lung", "s": "Soft tissue", "b": "Bone", "h": "Brain"}
SETS_WINDOW, MEASURES, PANS = DRAGS = ("Changes the window", "Measures a region", "Moves the picture")

_STEPS = {"Down": 1, "Right": 1, "Up": -1, "Left": -1, "PageDown": 10, "PageUp": -10}
_ZOOM = 1.25
# A drag of this many pixels doubles the window's width, or moves it by its width.
_PIXELS = 250
_LEFT_BUTTON = 1


def _is_for_looking(layer: Any) -> bool:
    return layer is not None and (isinstance(layer, Image) or "whe" in layer.metadata)


class Steering:
    """It leaves a drag to a layer's tool, such as a brush, and the keys to a user's own labels and shapes."""

    def __init__(self, dock: "Dock", hooks: ExitStack) -> None:
        self._dock, self._viewer, self._is_fitted, self._turned = dock, dock.viewer, True, 0.0
        viewer = self._viewer
        self._keys: dict[str, Callable[[], None]] = {
            **{key: partial(dock.choose_window, name) for key, name in WINDOW_KEYS.items()},
            **{key: partial(self._step, steps) for key, steps in _STEPS.items()},
            **{key: partial(self._zoom, _ZOOM) for key in ("+", "Shift-+", "=")},
            **{"-": partial(self._zoom, 1 / _ZOOM), "0": self.fit, "p": dock.next_plane, "c": dock.switch_tint},
            "w": lambda: dock.choose_window(
                dock.windows.itemText((dock.windows.currentIndex() + 1) % max(1, dock.windows.count()))
            ),
            "r": lambda: dock.drags.setCurrentText(SETS_WINDOW if dock.drags.currentText() == MEASURES else MEASURES),
        }
        keymap, self._wheels = dict(viewer.keymap), list(viewer.mouse_wheel_callbacks)
        self._bind(viewer)
        ours = {key for key, action in viewer.keymap.items() if keymap.get(key) is not action}
        hooks.callback(self._let_go, ours, keymap)
        viewer.mouse_wheel_callbacks[:] = [self._wheel]
        viewer.mouse_drag_callbacks.append(self._drag)
        camera = viewer.scene.camera
        for event, handler in (
            (camera.events.mouse_pan, self.take_mouse),
            (camera.events.mouse_zoom, self.take_mouse),
            (viewer.dims.events.ndisplay, self._dimensions_changed),
            (viewer.layers.selection.events.active, self._selection_changed),
            (viewer.canvas.events.size, self.keep_fitted),
        ):
            event.connect(handler, position="last")  # After napari, which gives the camera the mouse back.
            hooks.callback(event.disconnect, handler)
        self._selection_changed()

    def _bind(self, owner: Any) -> None:
        for key, action in self._keys.items():
            owner.bind_key(key, lambda _, action=action: action(), overwrite=True)

    def _selection_changed(self, *_: Any) -> None:
        """The selected layer is asked before the viewer, and has other uses for our keys."""
        if _is_for_looking(layer := self._viewer.layers.selection.active):
            self._bind(layer)
        self.take_mouse()

    def _let_go(self, keys: set[Any], keymap: dict[Any, Any]) -> None:
        for key in keys:
            self._viewer.bind_key(key, keymap.get(key), overwrite=True)
        for layer, key in product(filter(_is_for_looking, self._viewer.layers), self._keys):
            layer.bind_key(key, None, overwrite=True)
        self._viewer.mouse_wheel_callbacks[:] = self._wheels
        self._viewer.mouse_drag_callbacks.remove(self._drag)
        self._viewer.scene.camera.update({"mouse_pan": True, "mouse_zoom": True})

    @property
    def _steers(self) -> bool:
        return self._dock.scan is not None and self._viewer.dims.ndisplay == 2

    def take_mouse(self, *_: Any) -> None:
        """From napari's camera, which would zoom and pan."""
        if self._steers:
            self._viewer.scene.camera.mouse_pan = self._viewer.scene.camera.mouse_zoom = False

    def _dimensions_changed(self, *_: Any) -> None:
        self._viewer.scene.camera.mouse_pan = self._viewer.scene.camera.mouse_zoom = not self._steers

    def fit(self) -> None:
        self._is_fitted = True
        self._viewer.fit_to_view()

    def keep_fitted(self, *_: Any) -> None:
        """Unless the user has zoomed or moved the picture."""
        if self._is_fitted and self._steers:
            self.fit()

    def _step(self, steps: int) -> None:
        dims = self._viewer.dims
        if (axis := dims.ndim - 3 + plane_of(self._viewer)) >= 0 and self._dock.on_screen:
            layer = self._dock.source
            step = abs(layer.scale[axis - dims.ndim]) if layer.ndim > 2 else dims.range[axis].step
            dims.set_point(axis, dims.point[axis] + steps * step)

    def _zoom(self, factor: float, around: Any = None) -> None:
        camera, self._is_fitted = self._viewer.scene.camera, False
        camera.zoom *= factor
        if around is not None:
            fixed = np.array(around)[list(self._viewer.dims.displayed)]
            camera.center = tuple(fixed + (np.array(camera.center)[-2:] - fixed) / factor)

    def _wheel(self, viewer: Any, event: Any) -> None:
        if not self._steers or "Alt" in event.modifiers:
            for callback in self._wheels:
                callback(viewer, event)
        elif "Control" in event.modifiers:
            self._zoom(_ZOOM ** float(np.clip(event.delta[1], -1, 1)), event.position)
        else:  # A touchpad sends fractions of a notch.
            steps, self._turned = np.modf(self._turned - np.clip(event.delta[1], -1, 1))[::-1]
            self._step(int(steps))

    def _drag(self, viewer: Any, event: Any) -> Iterator[None]:
        active = viewer.layers.selection.active
        if not self._steers or "Alt" in event.modifiers or (active is not None and active.mode != "pan_zoom"):
            return
        dock, camera = self._dock, self._viewer.scene.camera
        doing = PANS if "Shift" in event.modifiers or event.button != _LEFT_BUTTON else dock.drags.currentText()
        pixel, corner, centre = np.array(event.pos), np.array(event.position), np.array(camera.center)[-2:]
        lo, hi = dock.source.contrast_limits
        signs = np.array([1 if str(way) in ("down", "right") else -1 for way in camera.orientation2d])
        yield
        while event.type == "mouse_move":
            right, down = np.array(event.pos) - pixel
            moved = signs * (down, right) / camera.zoom
            if doing == PANS:
                camera.center, self._is_fitted = tuple(centre - moved), False
            elif doing == MEASURES:  # The pointer may have crossed into the other pane, so its own position is no use.
                opposite = corner.copy()
                opposite[list(viewer.dims.displayed)] += moved
                dock.measure(corner, opposite)
            else:
                level, half = (lo + hi) / 2 + (hi - lo) * down / _PIXELS, (hi - lo) / 2 * 2 ** (right / _PIXELS)
                dock.windows.setCurrentIndex(-1)
                dock.source.contrast_limits = level - half, level + half
            yield
