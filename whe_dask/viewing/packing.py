"""How the HTML page holds voxels: exactly, as one packed volume, or with some loss, as two pictures for each cut."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from whe_dask.settings import HOUNSFIELD_RANGE
from whe_dask.storage.deflate import zlib_compressed
from whe_dask.viewing.cuts import Shown

# Values that no window shows get the steps that a window of this width would give them.
_UNSEEN_HU = 20_000


class Compression(NamedTuple):
    format: str
    quality: int

    def encoded(self, picture: np.ndarray) -> str:
        """In base 64."""
        picture = np.ascontiguousarray(picture)
        if self.format == "JPEG":  # Pillow's encoder keeps Python's lock.
            return base64.b64encode(imagecodecs.jpeg8_encode(picture, self.quality, optimize=True)).decode()
        Image.fromarray(picture).save(content := io.BytesIO(), self.format, quality=self.quality, method=2)
        return base64.b64encode(content.getvalue()).decode()


# From the mildest on. WebP needs a third less room than JPEG for the same error, but four times as long.
COMPRESSIONS = (
    *(Compression("JPEG", quality) for quality in (95, 90, 85, 80, 70)),
    *(Compression("WebP", quality) for quality in (75, 60, 45, 30, 20, 10)),
)


@dataclass(frozen=True)
class Levels:
    """256 levels for a source's values, from which every window can be drawn: the narrower it is, the finer its steps.

    Between the `values`, which have these `levels`, they run evenly.
    """

    values: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, shown: Shown) -> "Levels":
        windows = np.sort(np.array(list(shown.windows.values()), float), axis=1)
        ends = HOUNSFIELD_RANGE if shown.unit else (windows.min(), windows.max())
        values = np.unique(np.clip([*windows.ravel(), *ends], *ends))
        middles = (values[1:] + values[:-1]) / 2
        widths = [min((hi - lo for lo, hi in windows if lo < each < hi), default=_UNSEEN_HU) for each in middles]
        rise = np.cumsum([0, *np.diff(values) / widths])
        return cls(values, 255 * rise / rise[-1])

    def of_values(self, values: np.ndarray) -> np.ndarray:
        return self._of_words.take(values.view(np.uint16)) if values.dtype == np.int16 else self._of_reals(values)

    def _of_reals(self, values: np.ndarray) -> np.ndarray:
        return np.rint(np.interp(np.nan_to_num(values, nan=-np.inf), self.values, self.levels)).astype(np.uint8)

    @cached_property
    def _of_words(self) -> np.ndarray:
        """The level of each int16, by its bits. Looking up is several times quicker than interpolating."""
        return self._of_reals(np.arange(1 << 16, dtype=np.uint16).view(np.int16))

    @property
    def table(self) -> list[float]:
        """The value that each level stands for."""
        return list(np.interp(np.arange(256), self.levels, self.values).tolist())


def packed(source: np.ndarray, result: np.ndarray) -> dict[str, Any]:
    """Without loss. Differences between neighbours, low bytes apart from high ones, deflate to two thirds."""
    with np.errstate(invalid="ignore", over="ignore"):
        words = source.astype("<i2", order="C")
        whole = source.dtype == words.dtype or bool((words == source).all())
    if whole:
        words = _differences(words.ravel())
        words = (words << 1) ^ (words >> 15)  # Small numbers of either sign then have a high byte of 0.
    else:
        words = source.astype("<f4", order="C").ravel()
    planes = np.ascontiguousarray(words.view(np.uint8).reshape(len(words), -1).T)
    if result.ndim == 4:  # Green, and then what red and blue have more, which is nothing wherever it is grey.
        red, green, blue = np.moveaxis(result, 3, 0)
        result = np.stack([green, red - green, blue - green])
    texts = (base64.b64encode(zlib_compressed(each)).decode() for each in (planes, _differences(result.ravel())))
    return {"whole": whole, **dict(zip(("source", "result"), texts, strict=True))}


def _differences(values: np.ndarray) -> np.ndarray:
    return np.diff(values, prepend=np.zeros(1, values.dtype))
