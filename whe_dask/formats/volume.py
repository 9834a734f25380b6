"""The one type behind all formats."""

import dataclasses
import uuid
from dataclasses import dataclass, field
from itertools import permutations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from whe_dask.errors import ArgumentError
from whe_dask.formats.description import Lazy
from whe_dask.formats.naming import MAYBE_CT, claim_of_name
from whe_dask.formats.reader import FramesReader, Reader, Turned

if TYPE_CHECKING:
    import dask.array

    from whe_dask.storage.staging import Staging

# Multiplies the first three rows of an affine, in either direction.
LPS_TO_RAS = np.array([[-1], [-1], [1]])

IN_FILE_ORDER = "in the file's order"

_CHUNK_VOXELS = 4 << 20
_SAME_SPACING = 1e-3
_SPACING_REMEDY = "Give --spacing if that is wrong."


@dataclass(frozen=True)
class Layout:
    """What an NRRD or MetaImage header says beyond the affine. ITK pairs a result with labels only if that stays."""

    # Of the image, without a list of frames; and of the space that it lies in.
    axes: int = 3
    space: int = 3
    # The unit of each axis of space as the header spells it, with its millimetres. ITK ignores those.
    units: tuple[tuple[str, float], ...] = ()
    # Whether frames are a list, which ITK reads as components; else their step and origin on a fourth axis.
    is_list: bool = False
    fourth: tuple[float, float] = (1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan whose voxels have not been read yet. A notebook shows its middle cuts.

    Attributes
    ----------
    affine
        `affine @ [slice, row, column, 1]` is the position in RAS+ millimetres.
    geometry
        What of the affine the file stated: `"full"`, only the `"spacing"`, or `"none"`.
    hounsfield
        Whether the file says that its values are in HU.
    inverted
        Whether low values are meant to be shown bright.
    record
        How it was made, if whe made it.
    notes
        What was left out, assumed or resampled in opening it.
    """

    reader: Reader = field(repr=False)
    affine: np.ndarray = field(repr=False)
    name: str
    format: str
    geometry: Literal["full", "spacing", "none"] = "none"
    hounsfield: bool = False
    inverted: bool = False
    record: dict[str, Any] | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    # The files, or the folder of a Zarr store, whose change would change the volume.
    files: tuple[str, ...] = field(default=(), repr=False)
    # For each of slice, row and column, its place among the stored axes, slowest first.
    axes: tuple[int, ...] = (0, 1, 2)
    # The geometry fields of the NIfTI header that it came from.
    nifti: dict[str, Any] | None = field(default=None, repr=False)
    layout: Layout = field(default=Layout(), repr=False, kw_only=True)
    # For a URL: the local copy in which `files` lie.
    staging: "Staging | None" = field(default=None, repr=False, kw_only=True)
    # As DICOM names it, if the file does.
    modality: str = ""
    # Whether the file says that its values are in some other unit than HU.
    other_unit: bool = field(default=False, repr=False, kw_only=True)
    # Whether the voxels are interpolated to another grid than the file's.
    resampled: bool = False
    # If uneven slices were resampled: how far each of the file's lies from the first, along the first stored axis.
    distances: tuple[float, ...] = field(default=(), repr=False, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """(slices, rows, columns), after the frames of 4-D data and before the channels of colour."""
        frames = (self.reader.frames,) if self.reader.frames > 1 else ()
        return (*frames, *self.reader.shape, *self.reader.channels)

    @property
    def shape_in_file(self) -> tuple[int, ...]:
        """(slices, rows, columns) before uneven slices were resampled."""
        sizes = zip(self.reader.shape, self.axes, strict=True)
        return tuple(len(self.distances) if self.distances and axis == 0 else n for n, axis in sizes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reader.dtype

    @property
    def spacing(self) -> tuple[float, ...]:
        """Millimetres between slices, rows and columns."""
        return tuple(float(step) for step in np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def orientation(self) -> str:
        """Where slice, row and column numbers grow towards, such as `"SPL"`; empty if the file does not say."""
        if self.geometry != "full":
            return ""
        return "".join(
            ("RAS", "LPI")[int(self.affine[world, axis] < 0)][world] for axis, world in enumerate(self.world_axes)
        )

    @property
    def spacing_is_guess(self) -> bool:
        return any(note.endswith(_SPACING_REMEDY) for note in self.notes)

    @property
    def claim(self) -> Literal["hu", "other", "named ct", "named other", None]:
        """What the header says of the values: that they are HU, or that they cannot be. Else what the name suggests."""
        if self.hounsfield:
            return "hu"
        if self.other_unit or self.modality not in MAYBE_CT:
            return "other"
        return "named ct" if self.modality == "CT" else claim_of_name(self.name)

    @property
    def viewing_axes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The arguments of `turned` that make the axes run towards the feet, the back and the patient's left.

        A cut across any of them is then the right way up for a radiologist.
        """
        if self.geometry != "full":
            return (0, 1, 2), (0,)
        order = tuple(self.world_axes.index(world) for world in (2, 1, 0))
        return order, tuple(axis for axis in range(3) if self.affine[2 - axis, order[axis]] > 0)

    def number_on_screen(self, z: int) -> int:
        """That of slice `z` in the viewers, which count from the top, the front or the right, if those are known."""
        order, flips = self.viewing_axes
        return self.reader.shape[0] - 1 - z if self.geometry == "full" and order.index(0) in flips else z

    def counted_on_screen(self, axis: int = 0) -> str:
        """How the viewers count the cuts across `axis`, such as "from the top"."""
        if self.geometry != "full":
            return IN_FILE_ORDER
        return f"from the {('right', 'front', 'top')[self.world_axes[axis]]}"

    @property
    def is_sheared(self) -> bool:
        directions = self.affine[:3, :3] / self.spacing
        return not np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)

    @property
    def tilt(self) -> float:
        """The degrees between the direction in which slices are stacked, and their normal."""
        along, down, across = (self.affine[:3, :3] / self.spacing).T
        normal = np.cross(down, across)
        return float(np.degrees(np.arccos(min(1, abs(along @ normal) / np.linalg.norm(normal)))))

    @property
    def world_axes(self) -> tuple[int, ...]:
        """For each of slice, row and column, the nearest of the RAS+ axes."""
        cosines = np.abs(self.affine[:3, :3] / self.spacing)
        return max(permutations(range(3)), key=lambda world: cosines[world, range(3)].sum())

    @property
    def data(self) -> "dask.array.Array":
        """The rescaled voxels as a lazy array of `shape`."""
        import dask.array as da

        reader = self.reader
        if isinstance(reader, FramesReader):
            return reader.array if reader.frames > 1 else reader.array[0]
        shape = (reader.frames, *reader.shape, *reader.channels)
        chunks = (1, *reader.box_shape(_CHUNK_VOXELS), *reader.channels)
        meta = np.empty((0,) * len(shape), reader.dtype)
        array = da.from_array(_Boxes(reader, shape), chunks, f"read-{uuid.uuid4().hex}", getitem=_get_box, meta=meta)
        return array if reader.frames > 1 else array[0]

    def _repr_png_(self) -> Any:
        """For notebooks. Drawing builds on this module, so it is named and not imported."""
        return Lazy("whe_dask.viewing.figures.figure", "glance")(self)

    def replace(self, **changes: Any) -> "Volume":
        return dataclasses.replace(self, **changes)

    def noting(self, *notes: str) -> "Volume":
        return self.replace(notes=(*self.notes, *notes))

    def spaced(self, spacing: Any) -> "Volume":
        """With other millimetres between slices, rows and columns."""
        return self.replace(
            affine=self.affine * [*np.divide(spacing, self.spacing), 1],
            geometry="spacing" if self.geometry == "none" else self.geometry,
            nifti=None,
            notes=tuple(note for note in self.notes if not note.endswith(_SPACING_REMEDY)),
        )

    def turned(self, order: tuple[int, ...], flips: tuple[int, ...] = ()) -> "Volume":
        """The same voxels in the same places, with the axes in `order` and the new axes in `flips` reversed."""
        if order == (0, 1, 2) and not flips:
            return self
        reader = Turned(self.reader, order, flips)
        affine = self.affine[:, [*order, 3]]
        for axis in flips:
            affine[:, 3] += affine[:, axis] * (reader.shape[axis] - 1)
            affine[:, axis] *= -1
        return self.replace(reader=reader, affine=affine, axes=tuple(self.axes[axis] for axis in order))

    def sliced_along(self, axis: int) -> "Volume":
        """With `axis`, one of the present three, as the slice axis."""
        return self.turned((axis, *(other for other in range(3) if other != axis)))

    def as_stored(self) -> "Volume":
        """With the axes in the order of the source's file."""
        return self.turned(tuple(self.axes.index(place) for place in range(3)))

    def likeliest_slice_axis(self) -> int:
        """Across the only plane with square pixels, if there is just one; else across the most nearly axial plane."""
        if self.reader.shape.count(1) == 1:
            return self.reader.shape.index(1)
        spacing = self.spacing
        square = [a for a in range(3) if np.isclose(spacing[a - 1], spacing[a - 2], rtol=_SAME_SPACING, atol=0)]
        return square[0] if len(square) == 1 else int(np.argmax(np.abs(self.affine[2, :3]) / spacing))


@dataclass(frozen=True)
class _Boxes:
    """What Dask needs to see of an array."""

    reader: Reader
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reader.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


def _get_box(boxes: _Boxes, where: tuple[slice, ...], *_: Any, **__: Any) -> np.ndarray:
    return boxes.reader.read(where[0].start, where[1:4])[None]


def spacing_guess(cause: str, guess: str) -> str:
    """The note for a spacing that the file does not state."""
    return f"{cause}, so {guess} is a guess. {_SPACING_REMEDY}"


def lps_affine(steps: Any, origin: Any) -> np.ndarray:
    """From DICOM's and ITK's coordinates: the vector of a step along slice, row and column, and the first position."""
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, origin]) * LPS_TO_RAS
    return affine


def axial_affine(spacing: Any = (1.0, 1.0, 1.0), origin: Any = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The affine of data without orientation, taken as axial slices. Both arguments are (slice, row, column)."""
    return lps_affine(np.diag(spacing)[:, ::-1], np.asarray(origin)[::-1])


def usable_affine(affine: np.ndarray) -> bool:
    """Whether `affine` is finite and spans three dimensions at a scale that a scanner could have."""
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.abs(affine).max() > 1e12:
        return False
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(steps.min() > 1e-12 and abs(np.linalg.det(affine[:3, :3] / steps)) > 1e-3)


def check_axis(axis: object, count: int = 3) -> int:
    """`axis` as a number from 0; negative ones count from the end."""
    if isinstance(axis, bool) or not isinstance(axis, int | np.integer) or not -count <= axis < count:
        raise ArgumentError(f"axis is {axis!r}, but it must be a whole number from 0 to {count - 1}.")
    return int(axis) % count
