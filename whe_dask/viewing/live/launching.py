"""`whe view`: napari with the source beside its picture, and our dock."""

import os
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats.opening import Choice, list_contents, open_source, source_format
from whe_dask.formats.series import Contents
from whe_dask.runtime import Progress
from whe_dask.settings import Settings
from whe_dask.storage import places

if TYPE_CHECKING:
    from whe_dask.viewing.live.dock import Dock

_DOCK_PIXELS = 300
_INSTEAD = "`whe map --preview` writes a page that any browser shows."
# Qt ends the whole process if it cannot reach the display, so another process tries first.
_PROBE = "from qtpy.QtGui import QGuiApplication; QGuiApplication([])"


def launch(source: str, result: str | None = None, **options: Any) -> None:
    """Return when the window is closed."""
    for path in filter(None, (source, result, options.get("labels"))):
        source_format(places.absolute(path))
    if find_spec("napari") is None or find_spec("qtpy") is None:
        raise ArgumentError(f'whe view needs napari. Run `pip install ".[view]"` in the clone. Or {_INSTEAD}')
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise ArgumentError(f"whe view needs a display. Run it on a desktop, or through ssh -X. Or {_INSTEAD}")
    with subprocess.Popen([sys.executable, "-c", _PROBE], stderr=subprocess.PIPE, text=True, errors="replace") as probe:
        import napari
        from napari import Viewer  # noqa: F401 - imported while the probe runs

        said = probe.communicate()[1].strip().splitlines()
    if probe.returncode:
        cause = (said[-1] if probe.returncode == 1 else said[0]) if said else "it failed"
        raise ArgumentError(f"Qt cannot open a window: {cause.rstrip('.')}. Mend that. Or {_INSTEAD}")
    dock = open_window(source, result, **options)
    try:
        napari.run()
    finally:
        dock.close_threads()


def open_window(
    source: str,
    result: str | None = None,
    *,
    series: str | None = None,
    axis: int | None = None,
    spacing: Any = None,
    mask: str | None = None,
    labels: str | None = None,
    labels_by: str | None = None,
    preset: str | None = None,
    config: str | None = None,
    **changes: Any,
) -> "Dock":
    """The window comes at once, and the scan once it is open."""
    import napari
    from qtpy.QtCore import Qt
    from qtpy.QtWidgets import QDockWidget

    from whe_dask.viewing.live import layers
    from whe_dask.viewing.live.dock import Dock
    from whe_dask.viewing.live.reader import ask_for_series

    place, choice = places.absolute(source), Choice.of(series, axis, spacing=spacing, labels_by=labels_by)
    given = load_settings(preset, config, changes)
    viewer = napari.Viewer(title="whe view")
    viewer.canvas.grid.update({"enabled": True, "shape": (1, -1), "stride": 1})
    dock = Dock(viewer)
    frame = viewer.window.add_dock_widget(dock, name="Tone mapping", area="right")
    dock.window().resizeDocks([frame], [_DOCK_PIXELS], Qt.Orientation.Horizontal)
    for panel in dock.window().findChildren(QDockWidget):  # The pictures need the room. The Window menu has them.
        if dock.window().dockWidgetArea(panel) == Qt.DockWidgetArea.LeftDockWidgetArea:
            panel.hide()

    def listed(contents: Contents | None) -> None:
        chosen = choice
        if contents and series is None and len(contents.candidates) > 1:
            if not (answer := ask_for_series(contents.candidates, dock)):
                dock.say("No series was chosen.")
                return
            chosen = replace(choice, series=answer[0].key)
        dock.working.start("Opening", lambda progress: _opened(place, chosen, contents, result, labels, progress), show)

    def show(opened: tuple[Any, Any, Any]) -> None:
        scan, saved, outlined = opened

        def start() -> Any:
            record = (saved and saved.volume.record) or {}
            if "settings" in record:
                dock.controls.fill(
                    Settings(**record["settings"]), record["mask"] if record["mask"] != "given" else mask
                )
            else:
                usual = "ct2" if scan.shown.unit or "hu_offset" in changes else None
                dock.controls.fill(given if preset or config else load_settings(usual, None, changes), mask)
            return saved

        data, arguments = layers.source_layer(scan)
        data.waits = False
        with dock.setting_up():
            viewer.add_image(data, **arguments)
            if outlined:
                dock.marks.outline(outlined, dock.source)
        dock.attach(scan, start)
        viewer.dims.axis_labels = ("frame", "slice", "row", "column")[-data.ndim :]

    dock.working.start("Reading the headers", lambda _: list_contents(source_format(place), place), listed)
    return dock


def _opened(
    place: str, choice: Choice, contents: Contents | None, result: str | None, labels: str | None, progress: Progress
) -> Any:
    from whe_dask.display.comparison import Comparison
    from whe_dask.pipeline.masks import placed_on
    from whe_dask.viewing.scan import Scan, Stored

    both = Comparison.open(place, result, choice) if result else None
    scan = Scan(both.source if both else open_source(place, choice, contents), choice, progress)
    outlined = Stored(placed_on(labels, scan.volume, choice), progress) if labels else None
    return scan, both and Stored(both.result, progress), outlined
