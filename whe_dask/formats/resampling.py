"""Volumes on another grid than their file's: with even gaps between the slices, or without shear."""

from itertools import product

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.reader import Box, Reader, check_size
from whe_dask.formats.volume import Volume

# Positions are often rounded to a tenth of a millimetre.
JITTER_MM = 0.11
JITTER_SHARE_OF_GAP = 0.2
# Resampling may multiply the voxels by this much at most.
MAX_GROWTH = 20


def is_even(distances: np.ndarray) -> bool:
    """Whether slices at these sorted `distances` have even gaps, but for jitter."""
    if len(distances) < 3:
        return True
    error = np.abs(distances - np.linspace(distances[0], distances[-1], len(distances))).max()
    return bool(error <= min(JITTER_MM, JITTER_SHARE_OF_GAP * float(np.median(np.diff(distances)))))


def evened(volume: Volume, distances: np.ndarray, uneven: str, found: str) -> Volume:
    """Resample the slices of `volume`, which lie at `distances` from 0, or refuse them. `found` says how uneven."""
    gaps = np.diff(distances)
    # The lower quartile keeps the detail of a finely cut part, and ignores one short gap where two parts meet.
    gap = np.quantile(gaps, 0.25, method="lower")
    count = round(distances[-1] / gaps[np.abs(gaps - gap) <= min(JITTER_MM, 0.25 * gap)].mean()) + 1
    if uneven == "fail" or count > MAX_GROWTH * len(distances):
        remedy = "Leave out --uneven fail to resample" if uneven == "fail" else "Remove the slices that lie far off"
        keep = ", or write --format dicom" * (volume.format == "dicom")
        raise SourceError(f"{volume.name} has uneven or missing slices: {found}. {remedy}{keep}.")
    note = f"Uneven or missing slices ({found}): resampled {len(distances)} slices linearly to {count}."
    return volume.replace(reader=EvenReader(volume.reader, distances, count), resampled=True).noting(note)


class EvenReader(Reader):
    """`count` slices with even gaps, interpolated linearly from slices at `distances`.

    Values are first held within `limits`, so that padding and metal bleed no further than air and bone would.
    """

    def __init__(
        self, inner: Reader, distances: np.ndarray, count: int, limits: tuple[float, float] | None = None
    ) -> None:
        self.inner, self.distances, self.limits = inner, distances, limits
        self.shape, self.grain = (count, *inner.shape[1:]), inner.grain
        self.dtype, self.channels = np.dtype(np.float32), inner.channels
        even = np.linspace(distances[0], distances[-1], count)
        # Rounded, so that a slice that is in place already is copied exactly.
        self._places = np.interp(even, distances, np.arange(len(distances))).round(4)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = self.empty(box)
        planes: dict[int, np.ndarray] = {}
        for target, place in zip(out, self._places[box[0]], strict=True):
            before, after = int(place), int(np.ceil(place))
            planes = {z: planes[z] if z in planes else self._plane(z, box) for z in {before, after}}
            target[...] = planes[before] + (planes[after] - planes[before]) * np.float32(place - before)
        return out

    def limited(self, lo: float, hi: float) -> Reader:
        return EvenReader(self.inner, self.distances, self.shape[0], (lo, hi))

    def _plane(self, z: int, box: Box) -> np.ndarray:
        plane = self.inner.read(0, (slice(z, z + 1), *box[1:]))[0].astype(np.float32)
        return plane.clip(*self.limits) if self.limits else plane


def untilted(volume: Volume, is_mask: bool = False) -> Volume:
    """On a rectangular grid with the same planes, which grow so that nothing is cut off."""
    if not volume.is_sheared:
        return volume
    steps, shape = volume.affine[:3, :3], volume.reader.shape
    # Columns keep their direction. Rows lose their part along that, and slices their part within the plane.
    directions, parts = np.linalg.qr(steps[:, ::-1])
    affine = volume.affine.copy()
    affine[:3, :3] = (directions * np.diag(parts))[:, ::-1]
    corners = np.linalg.solve(affine[:3, :3], steps) @ np.array(list(product(*((0, n - 1) for n in shape)))).T
    first, last = np.floor(corners.min(axis=1) + 1e-6), np.ceil(corners.max(axis=1) - 1e-6)
    affine[:3, 3] += affine[:3, :3] @ first
    grown = (shape[0], *(int(n) for n in (last - first + 1)[1:]))
    check_size(volume.name, grown, volume.reader.frames)
    if grown[1] * grown[2] > MAX_GROWTH * shape[1] * shape[2]:
        raise SourceError(f"{volume.name} is so sheared that it would grow {MAX_GROWTH}-fold. Leave out --untilt.")
    reader = _Untilted(volume.reader, np.linalg.solve(volume.affine, affine), grown, volume.inverted, is_mask)
    note = f"Untilted: resampled slices of {shape[1]} × {shape[2]} linearly to {grown[1]} × {grown[2]}."
    return volume.replace(reader=reader, affine=affine, nifti=None, resampled=True).noting(note)


class _Untilted(Reader):
    """`to_inner` leads from our indices to those of `inner`. New pixels get the darkest value of their slice."""

    def __init__(
        self, inner: Reader, to_inner: np.ndarray, shape: tuple[int, ...], inverted: bool, is_mask: bool
    ) -> None:
        self.inner, self.to_inner, self.inverted, self.is_mask = inner, to_inner, inverted, is_mask
        self.shape, self.grain = shape, (inner.grain[0], *shape[1:])
        self.dtype, self.frames, self.sequential = inner.dtype, inner.frames, inner.sequential
        self.widened = inner.widened

    def read(self, frame: int, box: Box) -> np.ndarray:
        from scipy import ndimage  # Slow to import.

        out, slices = self.empty(box), range(box[0].start, box[0].stop)
        for z, plane, target in zip(slices, self.inner.slab(frame, slices), out, strict=True):
            plane = plane.astype(np.result_type(plane, np.float32))
            fill = 0 if self.is_mask else (np.fmax if self.inverted else np.fmin).reduce(plane, axis=None)
            origin = (self.to_inner @ [z, box[1].start, box[2].start, 1])[1:3].round(6)
            options = {"order": int(not self.is_mask), "mode": "grid-constant", "cval": fill}
            moved = ndimage.affine_transform(plane, self.to_inner[1:3, 1:3].round(9), origin, target.shape, **options)
            target[...] = moved if self.dtype.kind == "f" else np.rint(moved)
        return out

    def limited(self, lo: float, hi: float) -> Reader:
        return _Untilted(self.inner.limited(lo, hi), self.to_inner, self.shape, self.inverted, self.is_mask)
