"""Driving napari as a user does."""

import numpy as np
import pytest

from tests.support.processes import wait_for


@pytest.fixture(autouse=True)
def windows(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path_factory.getbasetemp() / "napari.yaml"))
    yield
    import napari

    napari.Viewer.close_all()


def settled(dock):
    from qtpy.QtWidgets import QApplication

    def is_idle():
        QApplication.processEvents()
        return not (dock.working.is_busy or dock.saving.is_busy)

    for _ in range(10):
        wait_for(is_idle)
    return dock


def on_screen(dock, layer):
    """The values that napari has handed to its canvas."""
    return np.array(dock.viewer.window._qt_viewer.canvas.layer_to_visual[layer].node._data)


def canvas(dock):
    return dock.viewer.window._qt_viewer.canvas.native


def press(dock, key):
    """The key goes to whatever has the focus."""
    from qtpy.QtCore import Qt
    from qtpy.QtTest import QTest

    QTest.keyClick(dock.window().focusWidget() or dock.window(), getattr(Qt.Key, f"Key_{key}") if len(key) > 1 else key)
    return settled(dock)


def pixel(dock, index, side):
    """Where the voxel `index` of the source's layer is in the left pane, 0, or the right one."""
    camera, size = dock.viewer.scene.camera, canvas(dock).size()
    world = np.array(dock.source.data_to_world(index))[list(dock.viewer.dims.displayed)]
    down, right = (world - camera.center[-2:]) * camera.zoom
    return np.rint([size.width() * (1 + 2 * side) / 4 + right, size.height() / 2 + down]).astype(int)


def drag(dock, start, end, shift=False):
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    held = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier if shift else Qt.KeyboardModifier.NoModifier
    QTest.mousePress(canvas(dock), *held, QPoint(*map(int, start)))
    for point in np.linspace(start, end, 4)[1:]:
        QTest.qWait(40)
        QTest.mouseMove(canvas(dock), QPoint(*map(int, np.rint(point))))
    QTest.qWait(40)
    QTest.mouseRelease(canvas(dock), *held, QPoint(*map(int, end)))
    return settled(dock)


def turn_wheel(dock, notches, control=False):
    from qtpy.QtCore import QPoint, QPointF, Qt
    from qtpy.QtGui import QWheelEvent
    from qtpy.QtWidgets import QApplication

    held = Qt.KeyboardModifier.ControlModifier if control else Qt.KeyboardModifier.NoModifier
    at, turn = QPointF(100, 200), QPoint(0, 120 * notches)
    event = QWheelEvent(at, at, QPoint(), turn, Qt.MouseButton.NoButton, held, Qt.ScrollPhase.NoScrollPhase, False)
    QApplication.sendEvent(canvas(dock), event)
    return settled(dock)
