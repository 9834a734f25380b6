"""What the transforms for MONAI and TorchIO share. It imports neither, and torch only when it is called."""

import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError, NotHounsfieldError
from whe_dask.formats.libraries import stored_volume
from whe_dask.formats.volume import Volume, check_axis
from whe_dask.method.resolving import Inspection
from whe_dask.method.values import not_ct_beside_ct
from whe_dask.pipeline.images import map_ijk
from whe_dask.runtime import log
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike

_PLANES, _AXIAL = ("sagittal", "coronal", "axial"), 2


@dataclass(frozen=True)
class TensorMapping:
    """Maps tensors of (channels, i, j) or (channels, i, j, k). Channels share a range that is not given."""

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

    def __call__(self, tensor: Any, affine: Any, file_affine: Callable[[], Any] = lambda: None) -> Any:
        """A plain tensor on the same device. `affine` leads from the spatial axes to RAS+ millimetres.

        `file_affine` gives the one that the image had before any transform, or None if it came from no file.
        """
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
        axis = self._axis(frames[0], affine, file_affine)
        self._check_channels(frames)
        # A loader's workers fill the cores already.
        in_loader = torch.utils.data.get_worker_info() is not None or multiprocessing.parent_process() is not None
        workers = self.workers or (1 if in_loader else None)
        # Each has its own offset, and with a fixed range they share nothing.
        groups = np.split(frames, len(frames)) if self.settings.fixed_range else [frames]
        parts = [map_ijk(each, affine, axis, self.mask, self.settings, workers).values for each in groups]
        result = np.concatenate(parts)
        # For each channel that was mapped: one, or its red, green and blue.
        mapped = result.reshape(*frames.shape, -1).transpose(0, 4, 3, 2, 1).reshape(len(chosen), -1, *chosen.shape[1:])
        by_number = dict(zip((each % len(values) for each in self.channels or range(len(values))), mapped, strict=True))
        result = np.ascontiguousarray(np.concatenate([by_number.get(at, own[None]) for at, own in enumerate(values)]))
        if self.channels:
            result = result.astype(np.result_type(values, result), copy=False)
        return torch.from_numpy(result).to(tensor.device)

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning(message)

    def _axis(self, values: np.ndarray, affine: np.ndarray, file_affine: Callable[[], Any]) -> int | None:
        """Among i, j and k. Slices are axial, unless the file itself had them in another plane."""
        stored = stored_volume(values, affine)
        if min(values.shape) == 1:
            return self.axis
        if np.array_equal(affine, np.eye(4)) and file_affine() is None:
            if self.axis is None:
                self._say_once(
                    "The image has no affine, so slices are taken along its last axis. `axis` overrides that."
                )
            return self.axis
        plane = square = _square_plane(stored)
        if square != _AXIAL:
            own = file_affine()
            plane = _AXIAL if own is None else _square_plane(stored_volume(values, _in_three_dimensions(own)))
            if own is None and self.axis is None:
                self._say_once(f"Mapping axial planes, though only the {_PLANES[square]} ones have square pixels.")
        if self.axis is None:
            return 2 - stored.world_axes.index(plane)
        if (stated := stored.world_axes[2 - check_axis(self.axis)]) != plane:
            self._say_once(
                f"axis={self.axis} maps {_PLANES[stated]} planes here. Leave it out for {_PLANES[plane]} ones."
            )
        return self.axis

    def _check_channels(self, frames: np.ndarray) -> None:
        """Those that the user chose are taken as they are."""
        if self.channels or len(frames) == 1:
            return
        others = not_ct_beside_ct([Inspection.of_array(each).sample for each in frames])
        for number, verdict in others.items():
            ct = [each for each in range(len(frames)) if each not in others]
            remedy = f"Give channels={ct} to map only the CT, and the others pass through."
            if self.settings.units == "hu":
                raise NotHounsfieldError(f"Channel {number} is {verdict}. {remedy}")
            self._say_once(f"Channel {number} is not CT, but is mapped with it. {remedy}")


def _square_plane(volume: Volume) -> int:
    """The plane that `whe map` would take, as the RAS+ axis across it."""
    return volume.world_axes[volume.likeliest_slice_axis()]


def _in_three_dimensions(affine: Any) -> np.ndarray:
    matrix = np.eye(4) if affine is None else np.asarray(affine, float)
    if matrix.shape != (3, 3):
        return matrix
    full = np.eye(4)
    full[np.ix_((0, 1, 3), (0, 1, 3))] = matrix
    return full
