"""`whe view` beside an empty napari. Each runs as this module, in a process of its own."""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmarks.tools import Bench


def viewer(bench: "Bench") -> None:
    from benchmarks.tools import python

    if not find_spec("napari") or (sys.platform == "linux" and "DISPLAY" not in os.environ):
        print("| The viewer is left out | | | it needs the extra `view`, and a display |")
        return
    note, found = bench.folder / "viewer.json", []
    for source in ((), (bench.scan(2000, "zarr"),)) * 2:  # The first two fill the caches.
        cost = python("-m", __name__, note, time.time(), *source)()
        found.append((json.loads(note.read_text()), cost))
    (empty, empty_cost), (ours, cost) = found[2:]
    detail = f"{ours['first']:.1f} s against {empty['first']:.1f} s"
    bench.row(
        "Viewer, 2000 slices: first picture after an empty napari",
        ours["first"] - empty["first"],
        detail,
        most=3,
        unit=" s",
    )
    for name in ("slice", "setting"):
        bench.row(f"Viewer: computing for a new {name}", 1e3 * ours[name], "drawing aside", most=100, unit=" ms")
    more = cost.megabytes - empty_cost.megabytes
    bench.row("Viewer: memory above an empty napari", more, "after scrolling through all", most=500, unit=" MB")


def _median_seconds(action: Callable[[Any], Any], items: Any) -> float:
    spans = []
    for item in items:
        started = time.perf_counter()
        action(item)
        spans.append(time.perf_counter() - started)
    return statistics.median(spans)


def _measure(note: str, started: str, window: Any, dock: Any = None) -> None:
    from qtpy.QtWidgets import QApplication

    while dock and dock.result is None:
        QApplication.processEvents()
        time.sleep(0.005)
    QApplication.processEvents()
    found = {"first": time.time() - float(started)}
    if dock:
        found["slice"] = _median_seconds(lambda z: window.dims.set_current_step(0, z), range(window.dims.nsteps[0]))
        found["setting"] = _median_seconds(dock.controls.strength.setValue, (0.5 + n / 20 for n in range(20)))
    Path(note).write_text(json.dumps(found))
    window.close()


def _open(note: str, started: str, source: str | None = None) -> None:
    """An empty napari, or the whole command with the measurements in place of its event loop."""
    import napari

    if source is None:
        return _measure(note, started, napari.Viewer())

    from whe_dask.cli import main

    def measure() -> None:
        window = napari.current_viewer()
        _measure(note, started, window, window.window.dock_widgets["Tone mapping"])

    napari.run, sys.argv = measure, ["whe", "view", source]
    main()


if __name__ == "__main__":
    _open(*sys.argv[1:])
