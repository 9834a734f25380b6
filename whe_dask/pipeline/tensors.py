"""What the transforms for MONAI and TorchIO share. It imports neither, and torch only when it is called."""

import multiprocessing
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.images import map_ijk, stored_volume
from whe_dask.runtime import log
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


@dataclass(frozen=True)
class TensorMapping:
    """Maps tensors of (channels, i, j) or (channels, i, j, k). Channels share a range, as the frames of a file do."""

    settings: Settings
    axis: int | None
    mask: str | None
    workers: int | None
    channels: tuple[int, ...] | None = None
    # A loader would repeat a warning for every case in every epoch.
    _said: set[str] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def of(
        cls,
        preset: Any,
        config: PathLike | None,
        axis: int | None,
        mask: str | None,
        workers: int | None,
        channels: Any,
        settings: dict[str, Any],
    ) -> "TensorMapping":
        """Results are float32 from 0 to 1, unless a `dtype` is among the keywords."""
        numbers = None if channels is None else checks.items(channels) or [channels]
        if numbers and not all(isinstance(each, Integral) and not isinstance(each, bool) for each in numbers):
            checks.refuse("channels", channels, "the number of a channel, or a list of them")
        chosen = load_settings(preset, config, {"dtype": "float32", **settings})
        return cls(chosen, axis, mask, workers, tuple(map(int, numbers)) if numbers else None)

    def __call__(self, tensor: Any, affine: Any) -> Any:
        """A plain tensor on the same device. `affine` leads from the spatial axes to RAS+ millimetres."""
        import torch

        values = tensor.detach().cpu()
        values = np.asarray(values.float() if values.dtype == torch.bfloat16 else values)
        if values.ndim not in (3, 4):
            raise ArgumentError(
                f"The image has the shape {values.shape}, but it must have its channels first, and then two or three "
                "axes of space. Load it with the channel first."
            )
        if not all(-len(values) <= each < len(values) for each in self.channels or ()):
            raise ArgumentError(f"channels is {self.channels}, but the image has {len(values)}. They count from 0.")
        chosen, affine = values[list(self.channels)] if self.channels else values, _in_three_dimensions(affine)
        frames = (chosen[..., None] if chosen.ndim == 3 else chosen).transpose(0, 3, 2, 1)
        self._check_plane(stored_volume(frames[0], affine))
        # A loader's workers fill the cores already.
        in_loader = torch.utils.data.get_worker_info() is not None or multiprocessing.parent_process() is not None
        workers = self.workers or (1 if in_loader else None)
        result = map_ijk(frames, affine, self.axis, self.mask, self.settings, workers)
        # For each channel that was mapped: one, or its red, green and blue.
        mapped = result.reshape(*frames.shape, -1).transpose(0, 4, 3, 2, 1).reshape(len(chosen), -1, *chosen.shape[1:])
        by_number = dict(zip((each % len(values) for each in self.channels or range(len(values))), mapped, strict=True))
        result = np.ascontiguousarray(np.concatenate([by_number.get(at, own[None]) for at, own in enumerate(values)]))
        if self.channels:
            result = result.astype(np.result_type(values, result), copy=False)
        return torch.from_numpy(result).to(tensor.device)

    def _check_plane(self, stored: Volume) -> None:
        along = stored.likeliest_slice_axis()
        plane = ("sagittal", "coronal", "axial")[stored.world_axes[along]]
        if self.axis is None and plane != "axial" and min(stored.reader.shape) > 1 and plane not in self._said:
            self._said.add(plane)
            log.warning(
                "Mapping %s planes, as only those have square pixels. If resampling made it so, put this transform "
                "before that, or give axis=%d for axial ones.",
                plane,
                2 - stored.world_axes.index(2),
            )


def _in_three_dimensions(affine: Any) -> np.ndarray:
    matrix = np.eye(4) if affine is None else np.asarray(affine, float)
    if matrix.shape != (3, 3):
        return matrix
    full = np.eye(4)
    full[np.ix_((0, 1, 3), (0, 1, 3))] = matrix
    return full
