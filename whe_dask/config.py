"""Config files and presets."""

import codecs
import json
import os
import tomllib
import zlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from whe_dask.errors import ArgumentError
from whe_dask.runtime import log
from whe_dask.settings import Settings

MAX_CONFIG_BYTES = 1 << 20

# The settings that a run works out from the scan, if they are left open.
_FILLED_IN = ("value_range", "levels", "downscale", "hu_offset", "region")

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file, whichever encoding and line ends an editor saved it with."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ArgumentError(f"The config file {path} cannot be read: {error.strerror}. Check the path.") from error
    if len(raw) > MAX_CONFIG_BYTES:
        raise ArgumentError(f"{path} is larger than 1 MB, so it is no config file. Give a TOML file of settings.")
    try:
        return tomllib.loads(_decode(raw).replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " "))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ArgumentError(f"{path} is not valid TOML: {error}. Write lines such as clip_limit = 6.") from error


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    # Settings are ASCII, so a legacy code page can only show in comments.
    return raw.decode("utf-8-sig", errors="replace")


@cache
def presets() -> dict[str, Path]:
    """The file of each preset, by name."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml")) if "cluster" not in read_toml(path)}


def title(settings: Settings, mask: str | None = None) -> str:
    """The preset's name. Other settings get that of the nearest preset, and a mark that tells them apart."""
    name, changes = nearest_preset(settings)
    mark = f" + {zlib.crc32(json.dumps([changes, mask]).encode()) % 10000:04d}" if changes or mask else ""
    return f"{name or 'defaults'}{mark}"


def preset_of(recorded: Mapping[str, Any]) -> str:
    """The preset that the settings in a result's record come from, with what was changed: "ct2, other strength"."""
    defaults = Settings().as_dict()

    def changes(name: str | None) -> list[str]:
        settings = load_settings(name, None, {"mode": recorded.get("mode", "slice")})
        usual = settings.as_dict() | {"exponent": Settings(exponent=settings.exponents).as_dict()["exponent"]}
        is_open = {key for key, value in usual.items() if key in _FILLED_IN and value in (None, "auto", "data")}
        compared = (key for key in usual if key not in {*is_open, "dtype", "volume_exponent"})
        return [key for key in compared if recorded.get(key, defaults[key]) != usual[key]]

    name = min((None, *presets()), key=lambda each: len(changes(each)))
    other = changes(name)
    remarks = ["volume mode"] if recorded.get("mode") == "volume" else []
    if other:
        remarks.append(f"other {other[0].replace('_', ' ')}" if len(other) == 1 else "changed")
    return ", ".join([name or "Tone-mapped", *remarks])


def nearest_preset(settings: Settings) -> tuple[str | None, dict[str, Any]]:
    """The one that differs in the fewest settings, and those settings. None stands for the defaults."""
    own = settings.as_dict()

    def changes(name: str | None) -> dict[str, Any]:
        usual = load_settings(name).as_dict()
        return {key: value for key, value in own.items() if value != usual[key]}

    return min(((name, changes(name)) for name in (None, *presets())), key=lambda each: len(each[1]))


def load_settings(
    preset: str | Settings | None = None,
    config: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """Layer `overrides` over the `config` file over the `preset` over the defaults."""
    if preset is not None and not isinstance(preset, Settings):
        preset = _preset(_preset_name(preset))
    settings = preset or Settings()
    if config is not None:
        settings = _with_file(settings, config)
    return settings.updated(overrides) if overrides else settings


def _preset_name(given: object) -> str:
    name = given.lower().replace("color", "colour") if isinstance(given, str) else None
    if name not in presets():
        raise ArgumentError(f"There is no preset {given!r}. Choose one of {', '.join(presets())}.")
    return name


@cache
def _preset(name: str) -> Settings:
    return _with_file(Settings(), presets()[name])


def _with_file(settings: Settings, path: str | os.PathLike[str]) -> Settings:
    """A file may start from a `preset`, as if that preset's lines stood first in it."""
    table = read_toml(path)
    if not table:
        log.warning("%s holds no settings.", path)
    for name in ("cluster", "storage_options"):
        table.pop(name, None)
    try:
        if "preset" in table:
            settings = _with_file(settings, presets()[_preset_name(table.pop("preset"))])
        return settings.updated(table)
    except ArgumentError as error:
        raise ArgumentError(f"{path}: {error}") from error


def to_toml(settings: Settings) -> str:
    """The lines of a config file that gives `settings`."""
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.as_dict().items() if value is not None)
