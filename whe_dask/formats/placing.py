"""Putting one volume on the grid of another, by the geometry of both."""

import math
from itertools import product

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.reader import Box, Reader
from whe_dask.formats.volume import Volume

_SAME_PLACE_IN_VOXELS = 0.05


def on_grid_of(other: Volume, scan: Volume, respaced: bool = False) -> Volume:
    """`other` with the axes of `scan`, if their voxels lie in the same places as far as both files tell.

    If the scan is `respaced` by the user, the files are known to be wrong about that.
    """
    other = _aligned(other, scan)
    if problem := _difference(other, scan, respaced):
        raise SourceError(f"{other.name} is not on the grid of {scan.name}: {problem}. Resample it to that grid.")
    return other


def labels_on_grid_of(labels: Volume, scan: Volume, respaced: bool = False) -> Volume:
    """Like `on_grid_of`, but labels on another grid are resampled, and layers merged. Only that is in the notes."""
    labels = labels.replace(notes=())
    if labels.layout.is_list and labels.reader.frames not in (1, scan.reader.frames):
        labels = labels.replace(reader=_Merged(labels.reader)).noting(f"Merged the layers of {labels.name}.")
    labels = _aligned(labels, scan)
    is_placed = labels.geometry == scan.geometry == "full" and not respaced
    if not is_placed or labels.reader.frames not in (1, scan.reader.frames) or not _difference(labels, scan, False):
        return on_grid_of(labels, scan, respaced)
    reader = _Nearest(labels.reader, np.linalg.solve(labels.affine, scan.affine), scan.reader.shape)
    if not all(side.start < side.stop for side in reader.reach(reader.slab_box(range(reader.shape[0])))):
        raise SourceError(f"{labels.name} is not on the grid of {scan.name}, and lies outside it. Check both files.")
    note = f"{labels.name} is on another grid than the scan; placed it by its geometry, by nearest neighbour."
    grid = {name: getattr(scan, name) for name in ("affine", "axes", "nifti", "layout")}
    return labels.replace(reader=reader, resampled=True, **grid).noting(note)


def _aligned(other: Volume, scan: Volume) -> Volume:
    if other.geometry == scan.geometry == "full":
        relative = np.linalg.solve(other.affine, scan.affine)[:3, :3]
        order = tuple(int(axis) for axis in np.abs(relative * np.reshape(other.spacing, (3, 1))).argmax(axis=0))
        if sorted(order) == [0, 1, 2]:
            return other.turned(order, tuple(axis for axis in range(3) if relative[order[axis], axis] < 0))
    elif other.format == scan.format or other.reader.shape != scan.reader.shape:
        return other.as_stored().turned(scan.axes)
    return other


def _difference(other: Volume, scan: Volume, respaced: bool) -> str | None:
    shape = scan.reader.shape
    if other.reader.shape != shape or other.reader.frames not in (1, scan.reader.frames):
        return f"its shape is {other.shape}, not {scan.shape}"
    if respaced or "none" in (other.geometry, scan.geometry):
        return None
    if other.geometry == scan.geometry == "full":
        corners = np.array([[*corner, 1] for corner in product(*((0, n - 1) for n in shape))]).T
        apart = np.linalg.norm((other.affine - scan.affine) @ corners, axis=0).max()
        is_apart = apart > _SAME_PLACE_IN_VOXELS * min(scan.spacing)
        return f"its voxels lie up to {apart:.3g} mm from the scan's" if is_apart else None
    # A format that knows no spacing gives 1 mm.
    known = not any(np.allclose(each.spacing, 1) for each in (other, scan))
    if known and not np.allclose(other.spacing, scan.spacing, rtol=1e-3):
        return f"its spacing is {np.round(other.spacing, 4)}, not {np.round(scan.spacing, 4)}"
    return None


class _Merged(Reader):
    """In each voxel, the first frame of `inner` that has a label there."""

    def __init__(self, inner: Reader) -> None:
        self.inner, self.shape, self.grain, self.dtype = inner, inner.shape, inner.grain, inner.dtype
        self.sequential, self.overread = inner.sequential, inner.overread + 1

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = self.inner.read(0, box)
        for layer in range(1, self.inner.frames):
            out = np.where(out != 0, out, self.inner.read(layer, box))
        return out


class _Nearest(Reader):
    """`to_inner` leads from our indices to those of `inner`. Beyond its ends all is 0."""

    def __init__(self, inner: Reader, to_inner: np.ndarray, shape: tuple[int, ...]) -> None:
        self.inner, self.to_inner, self.shape = inner, to_inner.round(9), shape
        self.dtype, self.frames, self.sequential, self.channels = (
            inner.dtype,
            inner.frames,
            inner.sequential,
            inner.channels,
        )
        self.grain = tuple(n if size >= m else 1 for n, size, m in zip(shape, inner.grain, inner.shape, strict=True))
        self.overread = inner.overread * (1 + math.ceil(abs(np.linalg.det(to_inner))))

    def reach(self, box: Box) -> Box:
        """The box of `inner` that `box` takes its voxels from."""
        corners = self.to_inner[:3] @ np.array([[*at, 1] for at in product(*((s.start, s.stop - 1) for s in box))]).T
        ends = zip(np.floor(corners.min(1) + 0.5), np.floor(corners.max(1) + 0.5) + 1, self.inner.shape, strict=True)
        return tuple(slice(max(0, int(start)), min(n, int(stop))) for start, stop, n in ends)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out, reach = np.zeros_like(self.empty(box)), self.reach(box)
        if not all(side.start < side.stop for side in reach):
            return out
        values, (y, x) = self.inner.read(frame, reach), np.ogrid[box[1:]]
        for z, target in enumerate(out, box[0].start):
            indices = [
                np.floor(row[0] * z + row[1] * y + row[2] * x + row[3] + 0.5).astype(np.int32) - side.start
                for row, side in zip(self.to_inner, reach, strict=False)
            ]
            within = np.logical_and.reduce([(at >= 0) & (at < n) for at, n in zip(indices, values.shape, strict=False)])
            target[within] = values[tuple(at[within] for at in indices)]
        return out
