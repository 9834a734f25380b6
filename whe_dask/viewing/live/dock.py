"""The dock: it keeps a tone-mapped layer beside a source layer, in `whe view` and in plain napari."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QFileDialog

from whe_dask.config import load_settings, nearest_preset
from whe_dask.display.greys import WINDOWS
from whe_dask.formats import registry
from whe_dask.formats.dicom import CAPTURE
from whe_dask.formats.opening import Choice
from whe_dask.runtime import Progress
from whe_dask.settings import Settings
from whe_dask.viewing.cuts import PLANES
from whe_dask.viewing.live import layers, saving
from whe_dask.viewing.live.captions import Captions
from whe_dask.viewing.live.layer_data import LayerData
from whe_dask.viewing.live.marks import Marks
from whe_dask.viewing.live.panel import Panel
from whe_dask.viewing.live.screen import Screen, plane_of
from whe_dask.viewing.live.steering import WINDOW_KEYS, Steering
from whe_dask.viewing.scan import Cuttable, Mapped, Scan


def _guarded(method: Callable[..., None]) -> Callable[..., None]:
    """An error becomes a message in the dock. Qt's own arguments, such as a button's state, are dropped."""

    def call(self: "Dock", *_: Any, **options: Any) -> None:
        try:
            method(self, **options)
        except Exception as error:
            self.fail(error)

    return call


class Dock(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(self.refresh, self._refuse, self._cancelled)
        self.viewer = napari_viewer
        self.scan: Scan | None = None
        self.source: Any = None
        self.result: Any = None
        self._choices: list[Any] = []
        # What the controls said when the picture on the screen was made.
        self._accepted: tuple[Settings, str | None] | None = None
        # The picture that will replace it, once it is ready.
        self._coming: tuple[Cuttable, str] | None = None
        self._connect()
        self._hooks = ExitStack()
        self.captions, self.marks, self._steering = (
            Captions(self.viewer),
            Marks(self.viewer),
            Steering(self, self._hooks),
        )
        self._hook_in()
        self._list_layers()

    def _hook_in(self) -> None:
        viewer = self.viewer
        for event, handler in (
            (viewer.layers.events.inserted, self._list_layers),
            (viewer.layers.events.removed, self._list_layers),
            (viewer.dims.events.order, self._plane_changed),
            (viewer.dims.events.point, self._cut_changed),
            (viewer.dims.events.ndisplay, self._cut_changed),
            (viewer.scene.camera.events.orientation, self._caption),
            (viewer.cursor.events.position, self._read_out),
            (viewer.events.status, self._read_out),
        ):
            event.connect(handler)
            self._hooks.callback(event.disconnect, handler)
        self._hooks.callback(self.captions.close)
        self._hooks.callback(self.working.cancel)
        self._hooks.callback(setattr, self, "scan", None)

    @property
    def on_screen(self) -> Screen | None:
        return Screen(self.viewer, self.source, self.scan) if self.scan and self.source is not None else None

    def changeEvent(self, event: Any) -> None:
        """napari removes a dock by taking its parent away, and the object lives on."""
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._hooks.close()
        super().changeEvent(event)

    def _connect(self) -> None:
        self.layer_box.activated.connect(self._take_layer)
        self.windows.currentTextChanged.connect(self._set_window)
        self.planes.activated.connect(self._set_plane)
        self.save_button.clicked.connect(self._ask_for_target)
        self.settings_button.clicked.connect(self._ask_for_config)

    def _refuse(self, error: Exception) -> None:
        self._go_back()
        self.fail(error)

    def _cancelled(self) -> None:
        self._go_back()
        self.say("Cancelled. Change a setting or the plane to go on.")

    def _go_back(self) -> None:
        """The controls say again what the picture shows."""
        self._coming = None
        if self._accepted:
            self.controls.fill(*self._accepted)

    def _list_layers(self, *_: Any) -> None:
        if self.result is not None and self.result not in list(self.viewer.layers):
            self.result = None
        self._choices = [each for each in self.viewer.layers if isinstance(each, Image) and "whe" not in each.metadata]
        self.show_legend(next((tint for each in self.viewer.layers if (tint := each.metadata.get("tint"))), ()))
        self.layer_box.clear()
        self.layer_box.addItems([each.name for each in self._choices])
        if self.source in self._choices:
            self.layer_box.setCurrentIndex(self._choices.index(self.source))
            self._straighten()
            QTimer.singleShot(0, self._arrange)  # napari is still adding or removing the layer.
        else:
            self.scan = self.source = None
            self._caption()
            self._take_layer()

    @_guarded
    def _arrange(self) -> None:
        if self.scan and self.result is not None:
            self.marks.arrange(self.source, self.result)
            if self.marks.outlines and not self.working.is_busy:
                self._prepare()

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
        self.scan, self._accepted, self._coming = scan, None, None
        self._steering.fit()
        if self.result is not None:
            self.viewer.layers.remove(self.result)
        self.source.events.contrast_limits.connect(self._caption)
        self.source.name_overlay.visible = self.viewer.canvas.grid.enabled
        self._steering.take_mouse()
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
        self.controls.fill(load_settings("ct2" if scan.shown.unit else None), None)
        saved = start() if start else None
        if own:
            self._set_plane(plane=self.source.data.order.index(0))
        if saved:
            self._offer(saved, "Saved result")
        else:
            self.refresh()

    def refresh(self) -> None:
        """Map with what the controls say."""
        if self.scan is None:
            return
        try:
            settings, mask = self.controls.settings(), self.controls.chosen_mask()
            make = partial(Mapped, self.scan, settings, mask)
            preset, changes = nearest_preset(settings)
            name = f"Tone-mapped: {preset or 'defaults'}{' (changed)' * bool(changes or mask.name)}"
            offer = partial(self._offer, name=name)
            if self.scan.resolves_at_once(settings) and self._differs_in_strength_alone(settings):
                offer(make())
            else:  # It may take a pass over the scan, or code that is yet to be compiled.
                self._coming = None
                self.working.start("Preparing the picture", lambda _: make().tried(), offer)
        except Exception as error:
            self._refuse(error)

    def _differs_in_strength_alone(self, settings: Settings) -> bool:
        shown = self._accepted and (replace(self._accepted[0], strength=settings.strength), self._accepted[1])
        return shown == (settings, self.controls.mask.currentText())

    def _offer(self, picture: Cuttable, name: str) -> None:
        self._coming = picture, name
        self._prepare()

    def _show(self, picture: Cuttable, name: str) -> None:
        assert self.scan
        data = self._as_data(picture)
        shown: Any = data if self.source.ndim > 2 else picture.cut(0, 0, 0)
        limits = layers.white_range(picture.dtype)
        if self.result is not None and self.result.metadata["tint"] != picture.tint:  # napari fixes whether it is RGB.
            self.viewer.layers.remove(self.result)
        if self.result is None:
            self.result = Image(
                shown, contrast_limits=limits, **layers.place_of(self.source), **layers.as_picture(picture)
            )
            self.result.name_overlay.visible = self.viewer.canvas.grid.enabled
            self.viewer.layers.append(self.result)
            self.marks.arrange(self.source, self.result)
            self._steering.keep_fitted()
        else:
            self.result.data = shown
            self.result.contrast_limits_range = self.result.contrast_limits = limits
        self.result.name = name + ", not HU" * bool(self.scan.shown.unit)
        self._accepted, self._coming = (self.controls.settings(), self.controls.mask.currentText()), None
        notes = [note for each in self.marks.outlines[:1] for note in each.data.cuttable.volume.notes]
        self.say(" ".join([*self.scan.volume.notes, *getattr(picture, "notes", ()), *notes]))
        self._caption()

    def _as_data(self, picture: Cuttable) -> LayerData:
        own = self.source.data if layers.scan_of(self.source) else None
        data = LayerData(picture, *((own.order, own.flips) if own else ((0, 1, 2), ())))
        data.waits = False
        return data

    def _prepare(self) -> None:
        """Start whatever passes the plane needs. The old picture stays until the coming one is ready."""
        plane, coming = plane_of(self.viewer), self._coming
        shown = [layer for layer in self.viewer.layers if isinstance(layer.data, LayerData)]
        datas = [layer.data for layer in shown if not (coming and layer == self.result)]
        needs = [data for data in (*datas, *([self._as_data(coming[0])] if coming else [])) if not data.is_ready(plane)]

        def prepare(progress: Progress) -> None:
            for data in needs:
                data.cuttable.prepare(data.order[plane], progress)

        def redraw(_: None = None) -> None:
            if coming:
                self._show(*coming)
            for layer in shown if needs else ():
                layer.refresh()
            self._read_out()

        if needs:
            self.working.start("Going through the scan", prepare, redraw)
        elif coming or self.working.title == "Going through the scan":
            self.working.cancel()
            redraw()

    @_guarded
    def _set_plane(self, plane: int | None = None) -> None:
        first, plane = self.viewer.dims.ndim - 3, self.planes.currentIndex() if plane is None else plane
        if first >= 0 and plane != plane_of(self.viewer):
            others = (first + axis for axis in range(3) if axis != plane)
            self.viewer.dims.order = (*range(first), first + plane, *others)

    def next_plane(self) -> None:
        if self.planes.count():
            self._set_plane(plane=(plane_of(self.viewer) + 1) % self.planes.count())

    @_guarded
    def _plane_changed(self) -> None:
        if self.scan is None:
            return
        self.planes.setCurrentIndex(min(plane_of(self.viewer), self.planes.count() - 1))
        self._straighten()
        self._steering.fit()
        self._prepare()
        self._cut_changed()

    def _straighten(self) -> None:
        """Give the cuts of a tilted scan their true angles, in all layers that our reader or we made."""
        if self.scan is None or self.scan.volume.geometry != "full":
            return
        own = layers.directions(self.scan.volume)
        for layer in (each for each in self.viewer.layers if isinstance(each.data, LayerData)):
            scan = layers.scan_of(layer)
            if scan and not np.allclose(layers.directions(scan.volume), own, atol=1e-3):
                self.say(f"{layer.name} is at an angle to the scan, so it is out of place. Use whe view --labels.")
            shear = layers.shear(self.scan.volume, plane_of(self.viewer), layer.ndim)
            if not np.allclose(shear, layer.affine.affine_matrix) and self.scan.volume.is_sheared:
                layer.affine = shear

    @_guarded
    def switch_tint(self) -> None:
        if self.scan and not self.scan.shown.unit:
            self.say("A tint says the density in HU, and this scan is not in HU.")
        elif self.scan:
            self.controls.switch_tint()

    def choose_window(self, name: str) -> None:
        self.windows.setCurrentText(name)
        self._set_window()

    @_guarded
    def _set_window(self) -> None:
        if self.scan and (name := self.windows.currentText()):
            # The values of our own layers are in HU already.
            offset = 0 if layers.scan_of(self.source) else self.scan.shown.offset
            ends = WINDOWS[name] if self.scan.shown.unit else self.scan.shown.windows[name]
            self.source.contrast_limits = sorted(end + offset for end in ends)

    def measure(self, corner: Any, opposite: Any) -> None:
        """Draw an ellipse on both sides, and give the source's figures in it."""
        if (screen := self.on_screen) and (text := screen.region(corner, opposite)):
            with nullcontext() if self.marks.regions else self.setting_up():
                self.marks.draw(corner, opposite, self.source)
                self.marks.arrange(self.source, self.result)
            self.captions.region = text

    @_guarded
    def _cut_changed(self) -> None:
        if self.marks.erase_if_elsewhere():
            self.captions.region = ""
        self._caption()
        self._read_out()

    @_guarded
    def _caption(self) -> None:
        self.captions.follow(self.on_screen)

    @_guarded
    def _read_out(self) -> None:
        """The source's value under the pointer, whichever layer that is over."""
        if (screen := self.on_screen) and self.viewer.dims.ndisplay == 2:
            value = screen.value_at(self.viewer.cursor.position)
            self.viewer.status = (
                "" if value is None else f"{value:.6g} {screen.scan.shown.unit}".strip() + f" in {self.source.name}"
            )

    @_guarded
    def _ask_for_target(self) -> None:
        first = CAPTURE if self.scan and self.scan.volume.format == registry.DICOM.name else None
        outputs = sorted(registry.outputs(), key=lambda each: (each != first, each.is_folder, not each.suffixes))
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
