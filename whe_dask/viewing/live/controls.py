"""The form for the settings."""

import json
import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QLineEdit,
    QScrollArea,
    QSlider,
    QWidget,
)
from superqt import QCollapsible

from whe_dask.checks import TintPoints
from whe_dask.config import load_settings, nearest_preset, presets
from whe_dask.method.masks import FOUND_MASKS, Mask
from whe_dask.pipeline.masks import parse_mask
from whe_dask.settings import MODES, Settings

_DEFAULTS, _NO_MASK = "defaults", "none"
_SLIDER_STEPS, _SLIDER_END = 20, 3
_FOLDED = [name for name in Settings().as_dict() if name not in ("strength", "mode")]


class Controls(QWidget):
    """Preset, strength, mode and mask, and a line for each other setting that overrides the preset if it is filled."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__()
        self._changed, self._silent = changed, False
        self._last_tint: TintPoints = ()
        self.preset, self.mode, self.mask = QComboBox(), QComboBox(), QComboBox()
        self.strength, self._slider = QDoubleSpinBox(), QSlider(Qt.Orientation.Horizontal)
        self.strength.setRange(0, 1000)
        self.strength.setSingleStep(0.1)
        self.strength.setDecimals(3)
        self.strength.setValue(1)
        self.strength.setKeyboardTracking(False)
        self._slider.setRange(0, _SLIDER_STEPS * _SLIDER_END)
        self._slider.setValue(_SLIDER_STEPS)
        form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        for box, items in (
            (self.preset, [*presets(), _DEFAULTS]),
            (self.mode, MODES),
            (self.mask, [_NO_MASK, *FOUND_MASKS]),
        ):
            box.addItems(items)
            box.currentTextChanged.connect(self._tell)
        strength = "How much local contrast is added. 1 is the preset's own, and 0 is none."
        for label, widget, tip in (
            ("Preset", self.preset, "A ready set of settings. ct2 and ct2-colour are for any part of the body."),
            ("Strength", self.strength, strength),
            ("", self._slider, strength),
            (
                "Mode",
                self.mode,
                "slice maps each slice alone. volume also counts the slices around it, and takes longer.",
            ),
            ("Mask", self.mask, "Only the field of view (fov) or the body counts, and the rest is black."),
        ):
            add_row(form, label, widget, tip)
        self.strength.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.strength.installEventFilter(self)
        self.lines = {name: QLineEdit() for name in _FOLDED}
        form.addRow(self._folded())
        self.strength.valueChanged.connect(self._tell)
        self._slider.valueChanged.connect(lambda steps: self._silent or self.strength.setValue(steps / _SLIDER_STEPS))

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """Letters are no numbers, so the box for the strength hands them and the focus to the viewer."""
        if is_letter := event.type() == QEvent.Type.KeyPress and event.text().isalpha():
            watched.clearFocus()
            QApplication.sendEvent(self.window(), event)
        return bool(is_letter)

    def _folded(self) -> QWidget:
        fold, area, inner = QCollapsible("Other settings"), QScrollArea(), QWidget()
        form = QFormLayout(inner)
        for name, line in self.lines.items():
            line.setToolTip(f"The setting {name}, as in a config file. Empty means the preset's own.")
            form.addRow(name.replace("_", " ").capitalize().replace("Hu ", "HU "), line)
            line.returnPressed.connect(line.clearFocus)
            line.editingFinished.connect(partial(self._edited, line))
        area.setWidget(inner)
        area.setWidgetResizable(True)
        fold.addWidget(area)
        fold.toggleButton().setFocusPolicy(Qt.FocusPolicy.NoFocus)
        return fold

    def _edited(self, line: QLineEdit) -> None:
        if line.isModified():
            line.setModified(False)
            self._tell()

    def _tell(self, *_: Any) -> None:
        if self._silent:
            return
        self._refresh()
        self._changed()

    def _refresh(self) -> None:
        self._silent, usual = True, self._base().as_dict()
        self._slider.setValue(round(min(self.strength.value(), _SLIDER_END) * _SLIDER_STEPS))
        for name, line in self.lines.items():
            line.setPlaceholderText("" if usual[name] is None else json.dumps(usual[name]))
        self._silent = False

    def _base(self) -> Settings:
        return load_settings(None if self.preset.currentText() == _DEFAULTS else self.preset.currentText())

    def settings(self) -> Settings:
        """Raises if a line holds no valid value."""
        changes = {name: _parsed(text) for name, line in self.lines.items() if (text := line.text().strip())}
        return self._base().updated({**changes, "strength": self.strength.value(), "mode": self.mode.currentText()})

    def switch_tint(self) -> None:
        """Off, or on again as it last was."""
        settings = self.settings()
        self._last_tint = settings.tint or self._last_tint
        tint = self._last_tint or load_settings("ct2-colour" if settings.tint_edges else "ct-colour").tint
        self.fill(settings.updated({"tint": () if settings.tint else tint}), self.mask.currentText())
        self._changed()

    def chosen_mask(self) -> Mask[Any]:
        return parse_mask(None if self.mask.currentText() == _NO_MASK else self.mask.currentText())

    def fill(self, settings: Settings, mask: str | None) -> None:
        """Show `settings` as the nearest preset and what differs from that, without telling of a change."""
        self._silent, own, (nearest, changes) = True, settings.as_dict(), nearest_preset(settings)
        changed = list(changes)
        # These would otherwise be reset along with the exponent and the range.
        changed += ["factors", "volume_exponent"] * ("exponent" in changed) + ["units"] * ("value_range" in changed)
        for name, line in self.lines.items():
            line.setText("" if name not in changed else "none" if own[name] is None else json.dumps(own[name]))
        if mask and self.mask.findText(mask) < 0:
            self.mask.addItem(mask)
        self.preset.setCurrentText(nearest or _DEFAULTS)
        self.mode.setCurrentText(settings.mode)
        self.mask.setCurrentText(mask or _NO_MASK)
        self.strength.setValue(settings.strength)
        self._refresh()


def add_row(form: QFormLayout, label: str, widget: QWidget, tip: str) -> None:
    """The widget never takes the focus, so keys stay the viewer's."""
    widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    widget.setToolTip(tip)
    form.addRow(label, widget)


def _parsed(text: str) -> Any:
    """As in a config file, where a word needs no quotes and a list no brackets."""
    for form in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {form}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return None if text.lower() == "none" else text
