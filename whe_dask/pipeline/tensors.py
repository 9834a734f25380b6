"""What the transforms for MONAI and TorchIO share. It imports neither, and torch only when it is called."""

import multiprocessing
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.config import load_settings
from whe_dask.errors import ArgumentError
from whe_dask.pipeline.images import map_ijk
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


@dataclass(frozen=True)
class TensorMapping:
    """Maps tensors of (channels, i, j) or (channels, i, j, k). Channels share a range, as the frames of a file do."""

    settings: Settings
    axis: int | None
    mask: str | None
    workers: int | None

    @classmethod
    def of(
        cls,
        preset: str | Settings | None,
        config: PathLike | None,
        axis: int | None,
        mask: str | None,
        workers: int | None,
        settings: dict[str, Any],
    ) -> "TensorMapping":
        """Results are float32 from 0 to 1, unless a `dtype` is among the keywords."""
        return cls(load_settings(preset, config, {"dtype": "float32", **settings}), axis, mask, workers)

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
        frames = (values[..., None] if values.ndim == 3 else values).transpose(0, 3, 2, 1)
        # A loader's workers fill the cores already.
        in_loader = torch.utils.data.get_worker_info() is not None or multiprocessing.parent_process() is not None
        workers = self.workers or (1 if in_loader else None)
        result = map_ijk(frames, _in_three_dimensions(affine), self.axis, self.mask, self.settings, workers)
        return torch.from_numpy(np.ascontiguousarray(result.transpose(0, 3, 2, 1)).reshape(values.shape)).to(
            tensor.device
        )


def _in_three_dimensions(affine: Any) -> np.ndarray:
    matrix = np.eye(4) if affine is None else np.asarray(affine, float)
    if matrix.shape != (3, 3):
        return matrix
    full = np.eye(4)
    full[np.ix_((0, 1, 3), (0, 1, 3))] = matrix
    return full
