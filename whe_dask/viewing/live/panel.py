"""The dock's widgets, and where they lie."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from whe_dask.checks import TintPoints
from whe_dask.display.legend import legend_png
from whe_dask.errors import WheError
from whe_dask.viewing.live.background import Background
from whe_dask.viewing.live.controls import Controls, add_row
from whe_dask.viewing.live.steering import DRAGS

SETTING_UP = "Setting up the display…"

_LEGEND_PIXELS = 280
_HELP = (
    "Wheel, arrows: slices. Ctrl + wheel, +, −, 0: zoom. Shift + drag: move. P: plane. W: next window. "
    "L, S, B, H: lung, soft tissue, bone, brain. R: region. C: colour.\n\nFor research and viewing, not for diagnosis."
)


class Panel(QWidget):
    """It tells when a setting has `changed`, and when the work on a picture is `refused` or `cancelled`."""

    def __init__(
        self, changed: Callable[[], None], refused: Callable[[Exception], None], cancelled: Callable[[], None]
    ) -> None:
        super().__init__()
        self.layer_box, self.windows, self.planes, self.drags = (QComboBox() for _ in range(4))
        self.drags.addItems(DRAGS)
        self.controls, self.message, hint = Controls(changed), QLabel(), QLabel(_HELP)
        self.working = Background(refused, cancelled)
        self.saving = Background(self.fail, lambda: self.say("Cancelled. Saving under the same name continues."))
        self.save_button, self.settings_button = QPushButton("Save result"), QPushButton("Save settings")
        layout, form, buttons = QVBoxLayout(self), QFormLayout(), QHBoxLayout()
        for label, box, tip in (
            ("Scan", self.layer_box, "The layer that is tone-mapped."),
            ("Window", self.windows, "The range of values that the source shows. The tone-mapped picture has none."),
            ("Plane", self.planes, "The direction of the cut. The first time, each takes a pass over the scan."),
            ("Dragging", self.drags, "What dragging on a picture does. A region is always measured in the source."),
        ):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            add_row(form, label, box, tip)
        for label in (self.message, hint):
            label.setWordWrap(True)
            label.setTextFormat(Qt.TextFormat.PlainText)
        for button, tip in (
            (self.save_button, "Write the whole scan, tone-mapped as it is shown."),
            (self.settings_button, "Write a file for the --config of whe map and whe batch."),
        ):
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setToolTip(tip)
            buttons.addWidget(button)
        layout.addLayout(form)
        self.legend = QLabel()
        layout.addWidget(self.legend)
        layout.addWidget(self.controls)
        layout.addLayout(buttons)
        for widget in (self.working, self.saving, self.message):
            layout.addWidget(widget)
        layout.addStretch()
        layout.addWidget(hint)

    def close_threads(self) -> None:
        self.working.wait()
        self.saving.wait()

    def show_legend(self, tint: TintPoints) -> None:
        picture = QPixmap()
        if tint:
            picture.loadFromData(legend_png(tint, _LEGEND_PIXELS))
        self.legend.setPixmap(picture)
        self.legend.setVisible(bool(tint))

    def say(self, text: str) -> None:
        self.message.setText(text)

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """For adding layers, whose graphics are compiled on the window's own thread. That cannot answer meanwhile."""
        before = self.message.text()
        self.say(SETTING_UP)
        self.message.repaint()
        yield
        if self.message.text() == SETTING_UP:
            self.say(before)

    def fail(self, error: Exception) -> None:
        self.say(f"Error: {error}" if isinstance(error, WheError) else f"Error: {type(error).__name__}: {error}")
