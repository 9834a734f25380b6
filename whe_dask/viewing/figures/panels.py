"""The panels of a figure: windows on the source, and tone-mapped pictures."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.checks import TintPoints
from whe_dask.config import load_settings, preset_of, presets
from whe_dask.display.comparison import recorded_tint
from whe_dask.display.greys import WINDOWS
from whe_dask.errors import ArgumentError
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.runtime import log
from whe_dask.settings import Settings
from whe_dask.viewing.cuts import Shown, result_shades
from whe_dask.viewing.scan import Mapped, Scan

RECOMMENDED = "ct2-colour"

_NUMBER = r"\s*([-+]?\d+\.?\d*)\s*"
_LEVEL_AND_WIDTH = re.compile(f"{_NUMBER}/{_NUMBER}")


@dataclass(frozen=True)
class Panel:
    """`shade` turns a slab of `volume` into greys or colours from 0 to 255."""

    title: str
    volume: Volume
    shade: Callable[[np.ndarray], np.ndarray]
    tint: TintPoints = ()

    @classmethod
    def of_window(cls, scan: Volume, shown: Shown, name: str, ends: tuple[float, float] | None = None) -> "Panel":
        """`ends` are the values for black and white; by default those of the window of that name."""
        ends = ends or shown.windows[name]
        title = f"{name} ({min(ends):g} to {max(ends):g} {shown.unit}".strip().replace("-", "−") + ")"
        return cls(title, scan, partial(shown.greys, ends=ends))

    @classmethod
    def of_result(cls, result: Volume, title: str = "") -> "Panel":
        """Its title is by default the preset that the result's record names."""
        recorded = (result.record or {}).get("settings")
        title = title or (preset_of(recorded) if recorded else "Result")
        return cls(title, result, result_shades(result), recorded_tint(result))


@dataclass(frozen=True)
class Panels:
    """Makes the panels that a user names. `changes` and `mask` apply to each that is mapped."""

    scan: Scan
    shown: Shown
    result: Volume | None
    changes: dict[str, Any]
    mask: Mask[Any]

    def chosen(self, show: Any, preset: Any, config: Any) -> list[Panel]:
        """Those of `show`, or the usual windows. A preset or a config adds its own."""
        asked = [] if preset is None and config is None else [self._mapped(load_settings(preset, config), config)]
        if show is None:
            return self._usual(asked)
        names = show.split(",") if isinstance(show, str) else checks.items(show)
        if names == []:
            checks.refuse("show", show, "at least one panel")
        return [*map(self._named, names or [show]), *asked]

    def _usual(self, asked: list[Panel]) -> list[Panel]:
        source = self.scan.volume
        if is_a_picture(source) and not (asked or self.result):
            return [Panel.of_result(source, "" if source.record else "Source")]
        windows = [Panel.of_window(source, self.shown, name) for name in self.shown.windows]
        if self.result:
            return [*windows, Panel.of_result(self.result), *asked]
        return windows + (asked or [self._mapped(load_settings(RECOMMENDED if self.shown.unit else None))])

    def _named(self, given: Any) -> Panel:
        if isinstance(given, Settings):
            return self._mapped(given)
        text = os.fspath(given).strip() if isinstance(given, str | os.PathLike) else ""
        name, source = _plain(text), self.scan.volume
        windows = {**WINDOWS, **self.shown.windows} if self.shown.unit else self.shown.windows
        if window := next((each for each in windows if _plain(each) == name), None):
            return Panel.of_window(source, self.shown, window, self.shown.windows.get(window, windows[window]))
        if name in map(_plain, WINDOWS):
            raise ArgumentError(f"The {name} window needs HU, which this scan does not have. Give LEVEL/WIDTH.")
        if (found := _LEVEL_AND_WIDTH.fullmatch(text.replace("−", "-"))) and float(found[2]) > 0:
            level, half = float(found[1]), float(found[2]) / (-2 if source.inverted else 2)
            return Panel.of_window(source, self.shown, "Window", (level - half, level + half))
        if name == "result":
            if not (self.result or is_a_picture(source)):
                raise ArgumentError("The panel result needs a result. Give one after the source.")
            return Panel.of_result(self.result or source)
        if name in presets():
            return self._mapped(load_settings(name))
        if name.endswith(".toml") or (text and os.path.isfile(text)):  # noqa: PTH113 - Path's own raises on long names
            return self._mapped(load_settings(None, text), text)
        raise ArgumentError(
            f"There is no panel {given!r}. Choose among the windows {', '.join(map(_plain, windows))}, or LEVEL/WIDTH "
            f"such as 40/400; the presets {', '.join(each for each in presets() if each not in map(_plain, WINDOWS))}; "
            "a .toml file of settings; and result."
        )

    def _mapped(self, settings: Settings, config: Any = None) -> Panel:
        mapped = Mapped(self.scan, settings.updated(self.changes), self.mask)
        for note in mapped.notes:
            log.warning(note, extra={"once": True})
        return Panel.of_result(mapped.as_volume(), Path(config).stem if config else "")


def is_a_picture(volume: Volume) -> bool:
    """Whether it is tone-mapped or in colour already, so that windows make no sense."""
    return "settings" in (volume.record or {}) or bool(volume.reader.channels)


def _plain(name: str) -> str:
    return re.sub("[ _]", "-", name.lower()).replace("color", "colour")
