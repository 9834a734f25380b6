"""A transform for TorchIO. Put it before any crop or patch: a pixel's brightness depends on all of its slice."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from torchio import IntensityTransform, io

from whe_dask.pipeline.tensors import TensorMapping
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

_TORCHIO_ARGUMENTS = ("p", "copy", "include", "exclude", "keys", "keep", "parse_input", "label_keys")


class ToneMap(IntensityTransform):
    """Tone-map each scalar image of a subject; label maps stay. Spacing and slice axis come from the affine.

    The arguments are those of `whe_dask.monai.ToneMap`, and those of every TorchIO transform, such as `include`.

    Examples
    --------
    >>> import torchio as tio, whe_dask as whe
    >>> scan = whe.phantom(12, 96)
    >>> image = tio.ScalarImage(tensor=scan.data.compute().T[None], affine=scan.affine[:, [2, 1, 0, 3]])
    >>> ToneMap("ct2-colour")(image).shape
    (3, 96, 96, 20)
    """

    def __init__(
        self,
        preset: str | Settings | Mapping[str, Any] | None = None,
        *,
        config: PathLike | None = None,
        axis: int | None = None,
        mask: str | None = None,
        workers: int | None = None,
        channels: int | Sequence[int] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(**{name: settings.pop(name) for name in _TORCHIO_ARGUMENTS if name in settings})
        preset = Settings(**preset) if isinstance(preset, Mapping) else preset
        self.mapping = TensorMapping.of(preset, config, axis, mask, workers, channels, settings)
        # What a subject's history and `to_hydra_config` keep, so JSON must hold it.
        self.preset, self.dtype = self.mapping.settings.as_dict(), self.mapping.settings.dtype
        self.axis, self.mask, self.workers = axis, mask, workers
        self.channels = self.mapping.channels and list(self.mapping.channels)
        self.args_names = ["preset", "dtype", "axis", "mask", "workers", "channels"]

    def apply_transform(self, subject: Any) -> Any:
        for image in self.get_images(subject):
            image.set_data(self.mapping(image.data, image.affine, partial(_file_affine, image)))
        return subject


def _file_affine(image: Any) -> Any:
    path = image.path[0] if isinstance(image.path, list) else image.path
    try:
        return None if path is None else io.read_affine(path)
    except (OSError, RuntimeError):  # A reader of the user's may have opened it.
        return None
