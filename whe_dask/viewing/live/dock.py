"""The dock: it keeps a tone-mapped layer beside a source layer, in `whe view` and in plain napari."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QComboBox, QFileDialog, QFormLayout, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from whe_dask.config import load_settings
from whe_dask.display.greys import WINDOWS
from whe_dask.errors import WheError
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice
from whe_dask.runtime import Progress
from whe_dask.viewing.cuts import PLANES
from whe_dask.viewing.live import layers, saving
from whe_dask.viewing.live.background import Background
from whe_dask.viewing.live.controls import Controls
from whe_dask.viewing.live.scan import Cuttable, LayerData, Mapped, Scan

WINDOW_KEYS = {"l": "Lung", "s": "Soft tissue", "b": "Bone", "h": "Brain"}
PLANE_KEY = "p"

_SIDES = (*["The patient's left is on the right"] * 2, "The patient faces left")
_HELP = "Keys: L lung, S soft tissue, B bone, H brain, P plane. For research and viewing, not for diagnosis."


def _guarded(method: Callable[..., None]) -> Callable[..., None]:
    """An error becomes a message in the dock. Qt's own arguments, such as a button's state, are dropped."""

    def call(self: "Dock", *_: Any, **options: Any) -> None:
        try:
            method(self, **options)
        except Exception as error:
            self.fail(error)

    return call


class Dock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # Plug-ins get a proxy whose layers are never the same objects twice.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.scan: Scan | None = None
        self.source: Any = None
        self.result: Any = None
        self._choices: list[Any] = []
        self._build()
        self._hooks = ExitStack()
        self._hook_in()
        self._list_layers()

    def _hook_in(self) -> None:
        viewer = self.viewer
        for event, handler in (
            (viewer.layers.events.inserted, self._list_layers),
            (viewer.layers.events.removed, self._list_layers),
            (viewer.dims.events.order, self._plane_changed),
            (viewer.cursor.events.position, self._read_out),
            (viewer.events.status, self._read_out),
        ):
            event.connect(handler)
            self._hooks.callback(event.disconnect, handler)
        keys = {key: partial(self.windows.setCurrentText, name) for key, name in WINDOW_KEYS.items()}
        for key, action in {**keys, PLANE_KEY: self._next_plane}.items():
            former = next((each for bound, each in viewer.keymap.items() if str(bound) == key.upper()), None)
            viewer.bind_key(key, lambda _, action=action: action(), overwrite=True)
            self._hooks.callback(viewer.bind_key, key, former, overwrite=True)
        self._hooks.callback(self.working.cancel)

    def changeEvent(self, event: Any) -> None:
        """napari removes a dock by taking its parent away, and the object lives on."""
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._hooks.close()
        super().changeEvent(event)

    def _build(self) -> None:
        self.layer_box, self.windows, self.planes = QComboBox(), QComboBox(), QComboBox()
        self.controls, self.message, hint = Controls(self.refresh), QLabel(), QLabel(_HELP)
        self.working = Background(self.fail, lambda: self.say("Cancelled. Change a setting or the plane to go on."))
        self.saving = Background(self.fail, lambda: self.say("Cancelled. Saving under the same name continues."))
        self.save_button, self.settings_button = QPushButton("Save result"), QPushButton("Save settings")
        layout, form, buttons = QVBoxLayout(self), QFormLayout(), QHBoxLayout()
        for label, box in (("Layer", self.layer_box), ("Window", self.windows), ("Plane", self.planes)):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            form.addRow(label, box)
        for label in (self.message, hint):
            label.setWordWrap(True)
            label.setTextFormat(Qt.TextFormat.PlainText)
        buttons.addWidget(self.save_button)
        buttons.addWidget(self.settings_button)
        layout.addLayout(form)
        layout.addWidget(self.controls)
        layout.addLayout(buttons)
        for widget in (self.working, self.saving, self.message):
            layout.addWidget(widget)
        layout.addStretch()
        layout.addWidget(hint)
        self.layer_box.activated.connect(self._take_layer)
        self.windows.currentTextChanged.connect(self._set_window)
        self.planes.activated.connect(self._set_plane)
        self.save_button.clicked.connect(self._ask_for_target)
        self.settings_button.clicked.connect(self._ask_for_config)

    def close_threads(self) -> None:
        self.working.wait()
        self.saving.wait()

    def say(self, text: str) -> None:
        self.message.setText(text)

    def fail(self, error: Exception) -> None:
        self.say(f"Error: {error}" if isinstance(error, WheError) else f"Error: {type(error).__name__}: {error}")

    def _list_layers(self, *_: Any) -> None:
        if self.result is not None and self.result not in self.viewer.layers:
            self.result = None
        self._choices = [each for each in self.viewer.layers if isinstance(each, Image) and "whe" not in each.metadata]
        self.layer_box.clear()
        self.layer_box.addItems([each.name for each in self._choices])
        if self.source in self._choices:
            self.layer_box.setCurrentIndex(self._choices.index(self.source))
        else:
            self.scan = self.source = None
            self._take_layer()

    @_guarded
    def _take_layer(self) -> None:
        if not self._choices:
            return
        self.source = layer = self._choices[self.layer_box.currentIndex()]
        # Even a scan that is at hand waits for the event loop, as napari may be in the midst of adding its layer.
        known = layers.scan_of(layer)
        work = (lambda _: known) if known else partial(Scan, layers.volume_of(layer), Choice())
        self.working.start("Looking at the values", work, self.attach)

    def attach(self, scan: Scan, start: Callable[[], Cuttable | None] | None = None) -> None:
        """Show `scan`, which is that of the source layer. `start` may fill the controls, and return a saved result."""
        self.working.cancel()
        self.scan = scan
        if self.result is not None:
            self.viewer.layers.remove(self.result)
        if own := layers.scan_of(self.source):
            self.source.data.waits = False
        self.windows.blockSignals(True)
        self.windows.clear()
        self.windows.addItems(WINDOW_KEYS.values() if scan.shown.unit else scan.shown.windows)
        self.windows.setCurrentText(scan.shown.usual)
        self.windows.blockSignals(False)
        self.planes.clear()
        names = PLANES if scan.volume.geometry == "full" else ("Slice", "Cut along a row", "Cut along a column")
        self.planes.addItems(names[: 1 if self.source.ndim == 2 else 3])
        self.controls.fill(load_settings("ct" if scan.shown.unit else None), None)
        saved = start() if start else None
        if own:
            self._set_plane(plane=self.source.data.order.index(0))
        if saved:
            self._show(saved, "Saved result")
        else:
            self.refresh()

    @_guarded
    def refresh(self) -> None:
        """Map with what the controls say."""
        if self.scan is None:
            return
        settings = self.controls.settings()
        make = partial(Mapped, self.scan, settings, self.controls.chosen_mask())
        if self.scan.resolves_at_once(settings):
            self._show(make())
        else:
            self.working.start("Finding the range", lambda _: make(), self._show)

    def _show(self, picture: Cuttable, name: str = "Tone-mapped") -> None:
        assert self.scan
        own = self.source.data if layers.scan_of(self.source) else None
        data = LayerData(picture, *((own.order, own.flips) if own else ((0, 1, 2), ())))
        data.waits = False
        shown: Any = data if self.source.ndim > 2 else picture.cut(0, 0, 0)
        limits = layers.white_range(picture.dtype)
        if self.result is None:
            place = {
                name: getattr(self.source, name)
                for name in ("scale", "translate", "rotate", "shear", "affine", "units")
            }
            self.result = Image(shown, contrast_limits=limits, metadata={"whe": True}, **place, **layers.PLAIN_IMAGE)
            self.viewer.layers.append(self.result)
        else:
            self.result.data = shown
            self.result.contrast_limits_range = self.result.contrast_limits = limits
        self.result.name = name
        self.say(" ".join([*self.scan.volume.notes, *getattr(picture, "notes", ())]))
        self._plane_changed()

    @property
    def _plane(self) -> int:
        """Which of the layers' last three axes the screen cuts across."""
        dims = self.viewer.dims
        return min({0, 1, 2} - {axis - dims.ndim + 3 for axis in dims.order[-2:]})

    @_guarded
    def _set_plane(self, plane: int | None = None) -> None:
        first, plane = self.viewer.dims.ndim - 3, self.planes.currentIndex() if plane is None else plane
        if first >= 0 and plane != self._plane:
            others = (first + axis for axis in range(3) if axis != plane)
            self.viewer.dims.order = (*range(first), first + plane, *others)
            self.viewer.reset_view()

    def _next_plane(self) -> None:
        if self.planes.count():
            self._set_plane(plane=(self._plane + 1) % self.planes.count())

    @_guarded
    def _plane_changed(self) -> None:
        """Label the sides, and start whatever pass the plane needs."""
        if self.scan is None or self.result is None:
            return
        self.planes.setCurrentIndex(min(self._plane, self.planes.count() - 1))
        if self.scan.volume.geometry == "full":
            self.viewer.canvas.overlays.text.update({"text": _SIDES[self._plane], "visible": True, "color": "#ffd24d"})
        shown = [layer for layer in (self.source, self.result) if isinstance(layer.data, LayerData)]
        needs = [(layer.data.cuttable, layer.data.order[self._plane]) for layer in shown]
        needs = [(cuttable, axis) for cuttable, axis in needs if not cuttable.is_ready(axis)]

        def prepare(progress: Progress) -> None:
            for cuttable, axis in needs:
                cuttable.prepare(axis, progress)

        def redraw(_: None) -> None:
            for layer in shown:
                layer.refresh()

        if needs:
            self.working.start("Going through the scan", prepare, redraw)
        else:
            self.working.cancel()

    @_guarded
    def _set_window(self) -> None:
        if self.scan and (name := self.windows.currentText()):
            # The values of our own layers are in HU already.
            offset = 0 if layers.scan_of(self.source) else self.scan.shown.offset
            ends = WINDOWS[name] if self.scan.shown.unit else self.scan.shown.windows[name]
            self.source.contrast_limits = sorted(end + offset for end in ends)

    @_guarded
    def _read_out(self) -> None:
        """The source's value under the pointer, whichever layer that is over."""
        if self.scan is None or self.viewer.dims.ndisplay != 2 or len(self.viewer.cursor.position) < self.source.ndim:
            return
        position = np.array(self.viewer.dims.point, float)
        shown = list(self.viewer.dims.displayed)
        position[shown] = np.array(self.viewer.cursor.position)[shown]
        value = self.source.get_value(position, world=True)
        if value is not None and np.ndim(value) == 0:
            value = value if layers.scan_of(self.source) else self.scan.shown.in_unit(np.asarray(value))
            self.viewer.status = f"{float(value):.6g} {self.scan.shown.unit}".strip() + f" in {self.source.name}"

    @_guarded
    def _ask_for_target(self) -> None:
        outputs = sorted(registry.outputs(), key=lambda each: (each.is_folder, not each.suffixes))
        filters = {
            f"{each.name} ({' '.join('*' + suffix for suffix in each.suffixes) or '*'})": each for each in outputs
        }
        path, chosen = QFileDialog.getSaveFileName(self, "Save result", "tone-mapped", ";;".join(filters))
        if path:
            output, confirmed = registry.output_by_suffix(path), Path(path).exists()  # The dialog has asked about that.
            if output is None:
                output = filters.get(chosen, outputs[0])
                path, confirmed = path + "".join(output.suffixes[:1]), confirmed and not output.suffixes
            self.save(target=path, format=output.name, overwrite=confirmed)

    @_guarded
    def save(self, target: str, format: str | None = None, overwrite: bool = False) -> None:
        if self.scan is None or self.saving.is_busy:
            self.say("Wait until the scan is open, and any other result is saved.")
            return
        chosen = self.scan, self.controls.settings(), self.controls.chosen_mask()
        work = partial(saving.save_result, *chosen, target, format, overwrite)
        self.saving.start("Saving", work, lambda report: self.say(" ".join([f"Saved {report.target}.", *report.notes])))

    @_guarded
    def _ask_for_config(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self, "Save settings", "settings.toml", "Config (*.toml)")
        if path:
            named = path if path.lower().endswith(".toml") else f"{path}.toml"
            chosen = self.scan, self.controls.settings(), self.controls.chosen_mask()
            self.say(f"Saved {saving.save_settings(*chosen, named, overwrite=named == path)}.")
