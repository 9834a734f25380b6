"""Telling a label map from a scan by its voxels. Labels lie in flat regions, and jump where they change."""

from collections.abc import Iterable, Iterator
from enum import Enum
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.reader import Box, Reader, Request
from whe_dask.formats.resampling import as_labels
from whe_dask.formats.volume import Volume

# So few values are labels however they lie.
_FEW = 8
# The share of labelled voxels that equal their neighbour: below the first it is no label map, from the second on it may
# be one, and from the third on no scan is so flat.
_ROUGH, _FLAT, _VERY_FLAT = 0.3, 0.6, 0.85
# In a smooth picture of few greys, at least this share of the changes is to the next grey.
_GRADUAL = 0.5
# More values than this are a scan's, unless they lie very flat.
_MANY = 300
_ENOUGH_VOXELS = 1 << 14
_AIR = -500
# Labels compress far better than to so many bits a voxel.
_NOISY_BITS = 6
_ROUNDING = 0.01


class Content(Enum):
    SCAN = "scan"
    LABELS = "labels"
    UNCLEAR = "unclear"


def content_of(volume: Volume, named: bool, least_flat: float = 0) -> Content:
    """Most scans are told by their first slice. If it is `named` like labels, shares from 0 to 1 count too.

    With `least_flat`, lone marks are no labels.
    """
    reader = volume.as_stored().reader.unresampled
    if not named and _is_noisy(volume):
        return Content.SCAN
    seen, (marked, flat, changes, small) = np.empty(0), np.zeros(4)
    for values in reader.stream(reader.boxes(reader.box_shape(_ENOUGH_VOXELS))):
        values = np.nan_to_num(values) if values.dtype.kind == "f" else values
        left, right = values[:, :, :-1], values[:, :, 1:]
        differs = left != right
        before, after = left[differs].astype(float), right[differs].astype(float)
        own = np.unique(np.concatenate([values[:, :, 0].ravel(), after]))
        if named and 0 <= own[0] <= own[-1] <= 1 and len(own) > _FEW:
            continue
        seen = np.union1d(seen, own)
        # One value below 0 may be the background, or mark what is to be ignored.
        if np.count_nonzero(seen < 0) > 1 and len(seen) > _FEW:
            return Content.SCAN
        inside = (right != 0) & (right != seen[0])
        marked, flat = marked + np.count_nonzero(inside), flat + np.count_nonzero(inside & ~differs)
        changes, small = changes + len(after), small + np.count_nonzero(np.abs(after - before) <= 1)
        if marked > _ENOUGH_VOXELS / 4 and flat < _ROUGH * marked and len(seen) > _FEW:
            return Content.SCAN
    if flat < least_flat * max(marked, 1):
        return Content.SCAN
    return _judged(seen, flat / marked if marked else 1, bool(small > _GRADUAL * changes), named)


def has_labelled_regions(volume: Volume) -> bool:
    return content_of(volume, False, _ROUGH) is Content.LABELS


def unblended_if_labels(volume: Volume) -> Volume:
    """`volume`, resampled by nearest neighbour and with a note if it looks like a label map."""
    if not (volume.resampled and has_labelled_regions(volume)):
        return volume
    return as_labels(volume).noting(
        "It looks like a label map, so it is resampled by nearest neighbour. "
        "If it is a scan, use `whe batch --convert --scans`."
    )


def _judged(values: np.ndarray, flat: float, is_gradual: bool, named: bool) -> Content:
    if len(values) <= _FEW:
        # A drawn phantom has a few values too, but they are those of air and tissues.
        is_like_hu = len(values) > 2 and values[0] <= _AIR and (values[1] < -1 or values[-1] > 255)
        return Content.SCAN if is_like_hu and not named else Content.LABELS
    if flat < _ROUGH or (flat < _VERY_FLAT and len(values) > _MANY):
        return Content.SCAN
    if flat >= _FLAT and not is_gradual:
        return Content.LABELS
    if flat >= _VERY_FLAT:
        return Content.LABELS if named else Content.UNCLEAR
    return Content.SCAN if not named and (is_gradual or len(values) > 4 * _FEW) else Content.UNCLEAR


def _is_noisy(volume: Volume) -> bool:
    """Whether it is compressed, and yet large. That takes no reading."""
    reader = volume.reader.unresampled
    if not reader.sequential or not volume.files:
        return False
    stored = volume.staging.fetched.values() if volume.staging else ()
    size = sum(each.size or 0 for each in stored) or sum(Path(file).stat().st_size for file in set(volume.files))
    voxels = reader.frames * np.prod(reader.shape, dtype=float)
    # What is stored without shrinking, as text is, says nothing.
    return bool(voxels > _ENOUGH_VOXELS and _NOISY_BITS < 8 * size / voxels < 7.2 * min(2, reader.dtype.itemsize))


class Whole(Reader):
    """Labels that are stored as real numbers, for a format that has only whole ones. A slope leaves them inexact."""

    def __init__(self, inner: Reader, name: str) -> None:
        self.inner, self.name, self.dtype = inner, name, np.dtype(np.int32)
        self.shape, self.grain, self.frames = inner.shape, inner.grain, inner.frames
        self.sequential, self.overread = inner.sequential, inner.overread + 1

    def read(self, frame: int, box: Box) -> np.ndarray:
        return self._rounded(self.inner.read(frame, box))

    def stream(self, requests: Iterable[Request]) -> Iterator[np.ndarray]:
        return map(self._rounded, self.inner.stream(requests))

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        whole = np.rint(values)
        if not (np.abs(values - whole) <= _ROUNDING).all():
            raise SourceError(f"{self.name} has labels that are no whole numbers. Write .nii.gz, .nrrd or .zarr.")
        return whole.astype(self.dtype)
