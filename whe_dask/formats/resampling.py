"""Volumes on another grid than their file's: with even gaps between the slices, or without shear."""

from dataclasses import dataclass, field, replace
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
# The background of labels is 0, unless it is air, as in masks that were made of a scan.
BACKGROUND_HU = -1000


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
        keep = ", or write --format dicom-capture" * (volume.format == "dicom")
        raise SourceError(f"{volume.name} has uneven or missing slices: {found}. {remedy}{keep}.")
    note = f"Uneven or missing slices ({found}): resampled {len(distances)} slices linearly to {count}."
    reader = EvenReader(volume.reader, (count, *volume.reader.shape[1:]), distances)
    return volume.replace(reader=reader, resampled=True, distances=tuple(distances.tolist())).noting(note)


def evened_like(labels: Volume, scan: Volume) -> Volume:
    """`labels` of the scan's file, with their slices moved as its uneven ones were. Others come back as they are."""
    if not scan.distances or labels.distances or labels.reader.shape != scan.shape_in_file:
        return labels
    stored = labels.replace(axes=scan.axes).as_stored()
    reader = EvenReader(stored.reader, scan.as_stored().reader.shape, np.array(scan.distances), nearest=True)
    return stored.replace(reader=reader, resampled=True, distances=scan.distances).turned(scan.axes)


@dataclass(eq=False)
class _Resampled(Reader):
    """Interpolates between the voxels of `inner`; for labels, it takes the `nearest`."""

    inner: Reader
    shape: tuple[int, ...]
    nearest: bool = field(default=False, kw_only=True)
    limits: tuple[float, float, float | None] | None = field(default=None, kw_only=True)

    def limited(self, lo: float, hi: float, padding: float | None) -> Reader:
        return replace(self, inner=self.inner.limited(lo, hi, padding), limits=(lo, hi, padding))

    def as_labels(self) -> Reader:
        return replace(self, inner=self.inner.as_labels(), nearest=True)

    @property
    def unresampled(self) -> Reader:
        return self.inner.unresampled

    def _unpadded(self, plane: np.ndarray) -> np.ndarray:
        plane = plane.astype(np.result_type(plane, np.float32))
        if self.limits and self.limits[2] is not None:
            plane[plane == self.limits[2]] = self.limits[0]
        return plane

    def _store(self, plane: np.ndarray, target: np.ndarray) -> None:
        if plane.dtype.kind == "f" and self.dtype.kind != "f":
            plane = np.rint(plane).clip(0 if self.dtype.kind in "ub" else -np.inf)  # Air may lie below an unsigned 0.
        target[...] = plane


@dataclass(eq=False)
class EvenReader(_Resampled):
    """Slices with even gaps, from slices at `distances`.

    Values are first held within the limits, so that padding and metal bleed no further than air and bone would.
    """

    distances: np.ndarray

    def __post_init__(self) -> None:
        inner = self.inner
        self.channels, self.sequential, self.overread = inner.channels, inner.sequential, inner.overread
        # A label map may be stored across the slices.
        self.grain = (self.shape[0] if inner.grain[0] >= inner.shape[0] else inner.grain[0], *inner.grain[1:])
        self.dtype = self.inner.dtype if self.nearest or self.channels else np.dtype(np.float32)
        self.widened = self.nearest and self.inner.widened
        even = np.linspace(self.distances[0], self.distances[-1], self.shape[0])
        # Rounded, so that a slice that is in place already is copied exactly.
        self._places = np.interp(even, self.distances, np.arange(len(self.distances))).round(0 if self.nearest else 4)

    def origin(self, z: int) -> tuple[str, int] | None:
        return self.inner.origin(int(self._places[z])) if self._places[z].is_integer() else None

    def read(self, frame: int, box: Box) -> np.ndarray:
        if self.nearest:
            wanted = self._places[box[0]].astype(int)
            return self.inner.read(frame, (slice(wanted[0], wanted[-1] + 1), *box[1:]))[wanted - wanted[0]]
        out = self.empty(box)
        planes: dict[int, np.ndarray] = {}
        for target, place in zip(out, self._places[box[0]], strict=True):
            before, after = int(place), int(np.ceil(place))
            planes = {z: planes[z] if z in planes else self._plane(z, box) for z in {before, after}}
            self._store(planes[before] + (planes[after] - planes[before]) * np.float32(place - before), target)
        return out

    def _plane(self, z: int, box: Box) -> np.ndarray:
        plane = self.inner.read(0, (slice(z, z + 1), *box[1:]))[0]
        plane = self._unpadded(plane).astype(np.float32, copy=False)
        return plane.clip(*self.limits[:2]) if self.limits else plane


def as_labels(volume: Volume) -> Volume:
    """`volume` read as class numbers. There is no label 6 between 1 and 10, and a palette only colours the labels."""
    reader = volume.reader.as_labels()
    reader.keeps = volume.reader.keeps
    notes = tuple(note.replace(" linearly ", " by nearest neighbour ") for note in volume.notes)
    return volume.replace(reader=reader, notes=notes)


def untilted(volume: Volume) -> Volume:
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
    reader = _Untilted(volume.reader, grown, np.linalg.solve(volume.affine, affine), volume.inverted)
    note = f"Untilted: resampled slices of {shape[1]} × {shape[2]} linearly to {grown[1]} × {grown[2]}."
    return volume.replace(reader=reader, affine=affine, nifti=None, resampled=True).noting(note)


@dataclass(eq=False)
class _Untilted(_Resampled):
    """`to_inner` leads from our indices to those of `inner`. New pixels get the darkest value of their slice."""

    to_inner: np.ndarray
    inverted: bool

    def __post_init__(self) -> None:
        self.grain, self.dtype = (self.inner.grain[0], *self.shape[1:]), self.inner.dtype
        self.frames, self.sequential, self.widened = self.inner.frames, self.inner.sequential, self.inner.widened
        self.channels = self.inner.channels

    def origin(self, z: int) -> tuple[str, int] | None:
        return self.inner.origin(z)

    def read(self, frame: int, box: Box) -> np.ndarray:
        from scipy import ndimage  # Slow to import.

        out, slices = self.empty(box), range(box[0].start, box[0].stop)
        for z, plane, target in zip(slices, self.inner.slab(frame, slices), out, strict=True):
            plane = self._unpadded(plane)
            darkest = (np.fmax if self.inverted else np.fmin).reduce(plane, axis=None)
            fill = 0 if self.nearest and not darkest <= BACKGROUND_HU else darkest
            origin = (self.to_inner @ [z, box[1].start, box[2].start, 1])[1:3].round(6)
            options = {"order": int(not self.nearest), "mode": "grid-constant", "cval": fill}
            matrix = self.to_inner[1:3, 1:3].round(9)
            for own, channel in zip(_by_channel(plane), _by_channel(target), strict=True):
                self._store(ndimage.affine_transform(own, matrix, origin, channel.shape, **options), channel)
        return out


def _by_channel(plane: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.atleast_3d(plane), 2, 0)
