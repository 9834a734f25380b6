"""A job: one scan, from file to file."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from whe_dask.config import load_settings, read_toml
from whe_dask.errors import ArgumentError
from whe_dask.formats.description import Output
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.opening import Choice
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike
from whe_dask.storage.urls import Access


@dataclass(frozen=True)
class Job:
    """What is asked for, with absolute paths. Without `settings` it is a conversion."""

    source: str
    target: str
    output: Output
    settings: Settings | None
    mask: Mask[Any] = field(default_factory=Mask)
    choice: Choice = field(default_factory=Choice)
    compress: bool | None = None
    overwrite: bool = False
    dry_run: bool = False
    # It is given the source and the result, once the target is in place.
    callback: Callable[[Volume, Volume], None] | None = None
    # Without this, a scan that fits keeps its work in memory, and starts again after an interruption.
    is_resumable: bool = True
    # Whether the target may be a link to the source. Otherwise that is taken for a mistake.
    replaces_links: bool = False
    # In a conversion: whether the source is a label map, if that is known, and the name and the grid of its scan.
    is_label: bool | None = None
    follows: tuple[str, VoxelGrid] | None = None
    # In a conversion: a source that is in memory, or open already.
    volume: Volume | None = None

    @property
    def reading(self) -> Choice:
        """How the source is opened for this output."""
        return replace(self.choice, uneven=self.output.uneven(self.choice.uneven))

    @property
    def sidecars(self) -> list[str]:
        """The files that are written beside the target."""
        return self.output.data_file(self.target)


def chosen_settings(
    convert: bool, preset: str | Settings | None, config: PathLike | None, mask: Any, settings: dict[str, Any]
) -> Settings | None:
    """None for a conversion, which must not be given any."""
    chosen = load_settings(preset, config, settings)
    if convert and (settings or preset is not None or mask is not None):
        raise ArgumentError("A conversion leaves the values untouched. Leave out the settings, preset and mask.")
    return None if convert else chosen


def chosen_access(storage_options: Any, anonymous: bool, config: PathLike | None) -> Access:
    """The options that are given override those in the config file's table."""
    stated = Access.of(None if config is None else read_toml(config).get("storage_options")).options
    return Access.of({**stated, **Access.of(storage_options).options}, anonymous)


def access_in(options: dict[str, Any]) -> Access:
    """Among the keywords of `process` or `process_many`."""
    return chosen_access(options.get("storage_options"), options.get("anonymous", False), options.get("config"))
