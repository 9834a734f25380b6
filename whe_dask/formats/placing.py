"""Putting a result or a label map on the grid of its scan. docs/datasets.md has the rules as a table."""

import math
from itertools import product

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.opening import Choice
from whe_dask.formats.reader import Box, Reader
from whe_dask.formats.resampling import BACKGROUND_HU, as_labels, evened_like
from whe_dask.formats.volume import Volume

# Headers agree within the first. Within the second, each voxel is still nearest to the same voxel of the scan.
_SAME_PLACE_IN_VOXELS, _SAME_BOX_IN_VOXELS = 0.05, 0.5
# The share of a label map that placing may cut off without being told to.
_MOST_OUTSIDE = 0.2
_VOXELS_AT_ONCE = 1 << 18
_BY_VOXEL = "Placed it voxel for voxel. Give --labels-by voxel if that is right, or else --labels-by geometry."
_TURNED = "Turned its axes as its header says, and kept each slice with the scan's. --labels-by overrides that."


def on_grid_of(other: Volume, scan: Volume) -> Volume:
    """`other` with the axes of `scan`. Raises unless their voxels lie in the same places, as far as both files tell."""
    other = _aligned(other, scan) if _have_positions(other, scan) else _in_stored_order(other, scan)
    if problem := _difference(other, scan):
        raise _not_on_grid(other, scan, problem)
    return other


def labels_on_grid_of(labels: Volume, scan: Volume, choice: Choice, may_cut: bool = True) -> Volume:
    """A label map or mask with the grid and header of `scan`, which was opened by `choice` but not untilted.

    Layers are merged. The notes say only what placing did. Unless it `may_cut`, labels that would lose over a fifth
    of their voxels are refused.
    """
    labels = as_labels(labels).replace(notes=())
    if labels.reader.frames not in (1, scan.reader.frames):
        if not labels.layout.is_list:
            raise _not_on_grid(labels, scan, f"its shape is {labels.shape}, not {scan.shape}")
        labels = labels.replace(reader=_Merged(labels.reader)).noting(f"Merged the layers of {labels.name}.")
    placed = _placed(labels, scan, choice, may_cut)
    layout = scan.layout if placed.reader.frames == 1 else placed.layout
    return placed.replace(affine=scan.affine, geometry=scan.geometry, axes=scan.axes, nifti=scan.nifti, layout=layout)


def overrules_header(note: str) -> bool:
    """Whether a note of `labels_on_grid_of` says that they were placed in spite of their header."""
    return note.endswith((_BY_VOXEL, _TURNED))


def _placed(labels: Volume, scan: Volume, choice: Choice, may_cut: bool) -> Volume:
    """`labels` with a reader of the scan's shape."""
    stored, aligned = _in_stored_order(labels, scan), _aligned(labels, scan)
    if choice.spacing:  # The scan's own spacing is gone, and the user has said that the files are wrong about it.
        scan = scan.spaced(aligned.spacing if _have_positions(labels, scan) else stored.spacing)
    may_resample = _have_positions(labels, scan) and not choice.spacing
    if choice.labels_by == "geometry" and may_resample:
        return _by_geometry(aligned, scan, most_outside=None)
    if _has_shape_of(stored, scan) and choice.labels_by == "voxel":
        return evened_like(stored, scan)
    is_vouched_for = _has_shape_of(stored, scan) and choice.labels_by is None and _qform_agrees(stored, scan)
    is_turned = aligned.axes != stored.axes or not np.array_equal(aligned.affine, stored.affine)
    if is_turned and _has_shape_of(aligned, scan) and _is_same_box(aligned, scan) and not is_vouched_for:
        return _one_to_one(aligned, scan, _TURNED)
    if _has_shape_of(stored, scan):
        return _one_to_one(stored, scan, _BY_VOXEL)
    if not may_resample:
        raise _not_on_grid(labels, scan, f"its shape is {stored.shape}, not {scan.shape}")
    return _by_geometry(aligned, scan, most_outside=1 if may_cut else _MOST_OUTSIDE)


def _one_to_one(labels: Volume, scan: Volume, decision: str) -> Volume:
    """`labels` with their slices moved as the scan's were, and a warning unless the two headers agree."""
    moved, doubt = evened_like(labels, scan), _difference(labels, scan)
    if moved is not labels:
        doubt = "the scan's slices are uneven"
    elif doubt and _qform_agrees(labels, scan):
        doubt = f"by the sforms {doubt}, while by a qform the two agree"
    elif not doubt and scan.geometry == "full" and labels.geometry != "full":
        doubt = "it states no position"
    return moved.noting(f"{labels.name} has its scan's shape, but {doubt}. {decision}") if doubt else moved


def _by_geometry(labels: Volume, scan: Volume, most_outside: float | None) -> Volume:
    """`labels` resampled by nearest neighbour. Raises if more than a share, or all, of them lies outside the scan."""
    if not _difference(labels, scan):
        return labels
    reader = _Nearest(labels.reader, np.linalg.solve(labels.affine, scan.affine), scan.reader.shape)
    is_apart = not all(side.start < side.stop for side in reader.reach(reader.slab_box(range(reader.shape[0]))))
    outside = 1.0 if is_apart else _share_outside(labels.as_stored(), scan)
    figure = f"{outside:.1%} of what it marks lies outside it"
    if most_outside is not None and (is_apart or outside > most_outside):
        raise SourceError(
            f"{labels.name} is not on the grid of {scan.name}, and {figure}. Check that the two belong together. "
            "If so, --labels-by geometry cuts that part off."
        )
    notes = [f"{labels.name} is on another grid than the scan; placed it by its geometry, by nearest neighbour."]
    if outside:
        notes.append(f"{labels.name} reaches beyond the scan: {figure}, and is cut off.")
    return labels.replace(reader=reader, resampled=True).noting(*notes)


def _not_on_grid(other: Volume, scan: Volume, problem: str) -> SourceError:
    return SourceError(f"{other.name} is not on the grid of {scan.name}: {problem}. Resample it to that grid.")


def _have_positions(other: Volume, scan: Volume) -> bool:
    return other.geometry == scan.geometry == "full"


def _has_shape_of(labels: Volume, scan: Volume) -> bool:
    """Whether the shape is the scan's, before or after its slices were evened."""
    return labels.reader.shape in (scan.reader.shape, scan.shape_in_file)


def _in_stored_order(other: Volume, scan: Volume) -> Volume:
    """`other` with each stored axis where the scan has its own.

    A file of another format that states no position was more likely saved slice by slice, and stays as it is.
    """
    is_by_slices = other.format != scan.format and not _have_positions(other, scan) and _has_shape_of(other, scan)
    return other if is_by_slices else other.as_stored().turned(scan.axes)


def _aligned(other: Volume, scan: Volume) -> Volume:
    """`other` with its axes flipped and exchanged so that they run most nearly as the scan's do."""
    relative = np.linalg.solve(other.affine, scan.affine)[:3, :3]
    order = tuple(int(axis) for axis in np.abs(relative * np.reshape(other.spacing, (3, 1))).argmax(axis=0))
    if sorted(order) != [0, 1, 2]:
        return other
    return other.turned(order, tuple(axis for axis in range(3) if relative[order[axis], axis] < 0))


def _corners(shape: tuple[int, ...]) -> np.ndarray:
    """The eight corner voxels as columns of [slice, row, column, 1], those of the first slice first."""
    return np.array([[*corner, 1] for corner in product(*((0, n - 1) for n in shape))]).T


def _is_same_box(labels: Volume, scan: Volume) -> bool:
    """Whether the corners meet. Few programs can write tilted or uneven slices, so there one end slice is enough."""
    if not _have_positions(labels, scan):
        return False
    in_scan = np.linalg.solve(scan.affine, labels.affine) @ _corners(labels.reader.shape)
    meets = np.abs(in_scan - _corners(scan.reader.shape)).max(axis=0) < _SAME_BOX_IN_VOXELS
    first, last = meets[:4].all(), meets[4:].all()
    return bool(first or last if scan.is_sheared or scan.distances else first and last)


def _qform_agrees(labels: Volume, scan: Volume) -> bool:
    """Whether the two files are on one grid if a NIfTI qform is believed in place of either sform, or of both."""
    if not (labels.nifti or scan.nifti) or not _have_positions(labels, scan):
        return False
    from whe_dask.formats.nifti.reader import by_qform  # nibabel is slow to import.

    ours, theirs = by_qform(labels), by_qform(scan)
    pairs = ((ours, scan), (labels, theirs), (ours, theirs))
    # A qform cannot hold shear, and programs drop it in different ways. All keep the first voxel and the axes' senses.
    agree = _start_alike if scan.is_sheared else lambda one, other: not _difference(one, other)
    return any(one and other and agree(one, other) for one, other in pairs)


def _start_alike(one: Volume, other: Volume) -> bool:
    """Whether their first voxels lie in one place, and no axis is flipped or exchanged."""
    apart = np.linalg.norm(one.affine[:3, 3] - other.affine[:3, 3])
    return bool(apart <= _SAME_PLACE_IN_VOXELS * min(other.spacing)) and _aligned(one, other) is one


def _difference(other: Volume, scan: Volume) -> str:
    """How the two grids differ; empty if they do not, as far as both files tell."""
    shape = scan.reader.shape
    if other.reader.shape != shape or other.reader.frames not in (1, scan.reader.frames):
        return f"its shape is {other.shape}, not {scan.shape}"
    if "none" in (other.geometry, scan.geometry):
        return ""
    if _have_positions(other, scan):
        apart = np.linalg.norm((other.affine - scan.affine) @ _corners(shape), axis=0).max()
        is_apart = apart > _SAME_PLACE_IN_VOXELS * min(scan.spacing)
        return f"its voxels lie up to {float(f'{apart:.3g}'):g} mm from the scan's" if is_apart else ""
    # A format that knows no spacing gives 1 mm.
    known = not any(np.allclose(each.spacing, 1) for each in (other, scan))
    if known and not np.allclose(other.spacing, scan.spacing, rtol=1e-3):
        return f"its spacing is {np.round(other.spacing, 4)}, not {np.round(scan.spacing, 4)}"
    return ""


def _share_outside(labels: Volume, scan: Volume) -> float:
    """The share of the labelled voxels whose centres lie outside the scan."""
    to_scan, reader = np.linalg.solve(scan.affine, labels.affine)[:3], labels.reader

    def are_outside(indices: np.ndarray) -> np.ndarray:
        nearest = np.floor(to_scan @ indices + 0.5)
        return np.asarray(((nearest < 0) | (nearest >= np.reshape(scan.reader.shape, (3, 1)))).any(axis=0))

    if not are_outside(_corners(reader.shape)).any():
        return 0.0
    marked = outside = 0
    requests = reader.boxes(reader.box_shape(_VOXELS_AT_ONCE))
    for (_, box), values in zip(requests, reader.stream(requests), strict=True):
        for z, plane in enumerate(values, box[0].start):
            y, x = np.nonzero(np.atleast_3d((plane != 0) & (plane > BACKGROUND_HU)).any(axis=2))
            indices = np.stack([np.full_like(y, z), y + box[1].start, x + box[2].start, np.ones_like(y)])
            marked, outside = marked + len(y), outside + int(are_outside(indices).sum())
    return outside / max(marked, 1)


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
