"""A job: one scan, from file to file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats.description import Output
from whe_dask.formats.opening import Choice
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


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
    afterwards: Callable[[Volume, Volume], None] | None = None
    in_batch: bool = False
    # Whether label maps go along unchanged, so that the grid must stay as it is.
    has_labels: bool = False

    @property
    def companions(self) -> list[str]:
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
