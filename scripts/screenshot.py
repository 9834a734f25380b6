"""Takes the README's picture of the viewer. It needs the extra `view`, and a display."""

import tempfile
import time

from pictures import FOLDER
from PIL import Image
from qtpy.QtWidgets import QApplication

from whe_dask.viewing.demo import write_phantom
from whe_dask.viewing.live.dock import Dock
from whe_dask.viewing.live.launching import open_window


def settle(dock: Dock) -> None:
    idle = 0
    while idle < 50:
        QApplication.processEvents()
        time.sleep(0.01)
        idle = 0 if dock.working.is_busy else idle + 1


with tempfile.TemporaryDirectory() as folder:
    dock = open_window(write_phantom(folder, False)[0])
    viewer = dock.viewer
    viewer.window.resize(1400, 620)
    settle(dock)
    viewer.dims.set_current_step(0, 79)
    dock.windows.setCurrentText("Soft tissue")
    viewer.reset_view()
    viewer.cursor.position = viewer.dims.point
    settle(dock)
    Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB").save(
        FOLDER / "viewer.jpg", quality=88
    )
    viewer.close()
