"""Transforms for MONAI. Put them before any crop or resampling: brightness depends on the whole slice."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from monai.data import MetaTensor, get_track_meta
from monai.transforms import MapTransform, Transform
from monai.utils import TransformBackends, convert_to_tensor

from whe_dask.pipeline.tensors import TensorMapping
from whe_dask.settings import Settings
from whe_dask.storage.places import PathLike


class ToneMap(Transform):
    """Tone-map an image. Spacing and slice axis come from its affine, and its metadata stays.

    With a tint, as in the preset ct2-colour, each channel that is mapped becomes three: red, green and blue.

    Parameters
    ----------
    preset, config, **settings
        As for `whe_dask.process`, but `dtype` is float32 from 0 to 1 by default.
    axis
        The spatial axis that slices are stacked along, in place of the one that the affine shows.
    mask
        `"fov"` or `"body"`.
    workers
        Threads. By default one inside a loader's worker, and else all cores.
    channels
        The number of the channel to map, or a list of them. The others, such as PET beside CT, pass through.

    Examples
    --------
    >>> import whe_dask as whe
    >>> from monai.data import MetaTensor
    >>> scan = whe.phantom(12, 96)
    >>> image = MetaTensor(scan.data.compute().T[None], affine=scan.affine[:, [2, 1, 0, 3]])
    >>> tuple(ToneMap("ct2-colour")(image).shape)
    (3, 96, 96, 20)
    """

    backend = [TransformBackends.NUMPY]  # noqa: RUF012 - MONAI's convention

    def __init__(
        self,
        preset: str | Settings | None = None,
        *,
        config: PathLike | None = None,
        axis: int | None = None,
        mask: str | None = None,
        workers: int | None = None,
        channels: int | Sequence[int] | None = None,
        **settings: Any,
    ) -> None:
        self.mapping = TensorMapping.of(preset, config, axis, mask, workers, channels, settings)

    def __call__(self, img: Any) -> Any:
        image = convert_to_tensor(img, track_meta=get_track_meta())
        if not isinstance(image, MetaTensor):
            return self.mapping(image, getattr(img, "affine", None))
        values, original = image.as_tensor(), image.meta.get("original_affine")
        mapped = partial(self.mapping, affine=image.affine.cpu(), file_affine=lambda: original)
        # Without ensure_channel_first, LoadImage leaves the axes as in the file: no channel, or that last.
        space = tuple(int(n) for n in image.meta.get("spatial_shape", ()))
        if space == tuple(values.shape) and self.mapping.settings.tint:
            coloured = MetaTensor(mapped(values[None])).copy_meta_from(image)
            coloured.meta["original_channel_dim"] = 0  # So that a later EnsureChannelFirst adds no axis.
            return coloured
        if space == tuple(values.shape):
            result = mapped(values[None])[0]
        elif space == tuple(values.shape[:-1]) != tuple(values.shape[1:]):
            result = mapped(values.movedim(-1, 0)).movedim(0, -1)
        else:
            result = mapped(values)
        return MetaTensor(result).copy_meta_from(image)


class ToneMapd(MapTransform):
    """`ToneMap` for the `keys` of a dictionary. The other arguments are those of `ToneMap`.

    Examples
    --------
    >>> import torch
    >>> ToneMapd("image")({"image": torch.tensor([[[-1024.0, 3071.0]]])})["image"].tolist()
    [[[0.0, 1.0]]]
    """

    backend = ToneMap.backend

    def __init__(
        self, keys: Any, preset: str | Settings | None = None, *, allow_missing_keys: bool = False, **options: Any
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = ToneMap(preset, **options)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        mapped = dict(data)
        for key in self.key_iterator(mapped):
            mapped[key] = self.transform(mapped[key])
        return mapped


ToneMapD = ToneMapDict = ToneMapd
