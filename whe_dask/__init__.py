"""Tone mapping of whole CT scans, with little halo. For research and viewing; not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from whe_dask.errors import WheError
from whe_dask.settings import Settings
from whe_dask.version import VERSION

if TYPE_CHECKING:
    from whe_dask.batch.dataset import process_many
    from whe_dask.formats.opening import open_volume
    from whe_dask.formats.volume import Volume
    from whe_dask.pipeline.arrays import tone_map
    from whe_dask.pipeline.files import convert, process
    from whe_dask.pipeline.images import tone_map_image
    from whe_dask.pipeline.report import Report
    from whe_dask.pipeline.saving import save
    from whe_dask.quality import metrics
    from whe_dask.quality.contrast import contrast
    from whe_dask.quality.phantom import phantom
    from whe_dask.quality.score import score
    from whe_dask.quality.sweep import sweep
    from whe_dask.viewing.figures.figure import figure
    from whe_dask.viewing.preview import preview

__version__ = VERSION
__all__ = [
    "Report",
    "Settings",
    "Volume",
    "WheError",
    "contrast",
    "convert",
    "figure",
    "metrics",
    "open_volume",
    "phantom",
    "preview",
    "process",
    "process_many",
    "save",
    "score",
    "sweep",
    "tone_map",
    "tone_map_image",
]

# Imported on first use, so that `whe --help` need not wait for Dask and numba.
_HOMES = {
    "Report": "pipeline.report",
    "Volume": "formats.volume",
    "convert": "pipeline.files",
    "open_volume": "formats.opening",
    "process": "pipeline.files",
    "process_many": "batch.dataset",
    "tone_map": "pipeline.arrays",
    "tone_map_image": "pipeline.images",
    "contrast": "quality.contrast",
    "figure": "viewing.figures.figure",
    "preview": "viewing.preview",
    "phantom": "quality.phantom",
    "save": "pipeline.saving",
    "score": "quality.score",
    "sweep": "quality.sweep",
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("whe_dask.quality.metrics")
    if name not in _HOMES:
        raise AttributeError(f"module 'whe_dask' has no attribute {name!r}")
    return getattr(import_module(f"whe_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
