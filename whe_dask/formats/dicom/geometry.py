"""From a stack of images to a volume. The gap comes from positions, slice locations, or else what the header states."""

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.dicom.stacking import Stack, is_located
from whe_dask.formats.naming import MAYBE_CT
from whe_dask.formats.record import apply_record
from whe_dask.formats.resampling import JITTER_MM, evened, is_even
from whe_dask.formats.volume import Volume, axial_affine, lps_affine, spacing_guess, usable_affine


def to_volume(source: str, stack: Stack, uneven: str) -> Volume:
    """Uneven gaps are resampled, refused or kept, as `uneven` says; kept, the affine has their mean."""
    images, first = stack.images, stack.images[0]
    volume = Volume(
        SeriesReader(images),
        axial_affine(),
        source,
        "dicom",
        "spacing" if first.spacing else "none",
        hounsfield=all(image.hounsfield for image in images),
        other_unit=bool(first.other_unit),
        inverted=first.inverted,
        notes=(*stack.notes, *_assumptions(stack)),
        files=tuple(sorted({image.file.path for image in images})),
        modality=first.modality,
    )
    gap = abs(first.thickness or 1) if len(images) == 1 else first.gap or abs(first.thickness or 1)
    if stack.distances is not None and len(images) > 1:
        distances = stack.distances - stack.distances[0]
        if not is_even(distances) and uneven != "keep":
            gaps = np.diff(distances)
            volume = evened(volume, distances, uneven, f"gaps from {gaps.min():.3g} to {gaps.max():.3g} mm")
        gap = distances[-1] / (volume.reader.shape[0] - 1)
    spacing = (gap, *(first.spacing or (1, 1)))
    if is_located(first):
        volume = volume.replace(affine=_affine(source, stack, spacing, uneven), geometry="full")
    else:
        volume = volume.replace(affine=axial_affine(spacing))
    if not usable_affine(volume.affine):
        raise damaged(source, "its positions and spacings do not describe a grid in space")
    return apply_record(volume, first.record)


def _assumptions(stack: Stack) -> list[str]:
    first, notes = stack.images[0], []
    if first.other_unit and first.modality in MAYBE_CT:
        notes.append(f"The header says that the values are not HU: it has the {first.other_unit}.")
    if first.spread:
        notes.append("The frames have no positions of their own; took them to follow one another along the normal.")
    elif len(stack.images) > 1 and stack.distances is None:
        notes.append("The images have no positions; sorted them by number.")
    elif len(stack.images) > 1 and not is_located(first):
        notes.append("The images lack a position or an orientation, so left and right are unknown.")
    if len(stack.images) > 1 and (first.spread or stack.distances is None) and not first.gap:
        guess = f"their thickness of {abs(first.thickness):g} mm" if first.thickness else "1 mm"
        notes.append(spacing_guess("No distance between the slices is stated", guess))
    if first.spacing is None:
        notes.append(spacing_guess("The images have no pixel spacing", "1 mm"))
    return notes


def _affine(source: str, stack: Stack, spacing: tuple[float, ...], uneven: str) -> np.ndarray:
    across, down = np.reshape(stack.images[0].orientation or (), (2, 3))
    step = np.cross(across, down)
    if abs(np.linalg.norm(step) - 1) > 0.01:
        raise damaged(str(stack.images[0].file), "its orientation is not two directions at a right angle")
    positions = np.array([image.position for image in stack.images])
    if len(positions) > 1 and stack.distances is not None:
        distances = stack.distances - stack.distances[0]
        step = (positions[-1] - positions[0]) / distances[-1]
        aside = np.linalg.norm(positions - positions[0] - np.outer(distances, step), axis=1).max()
        if aside > max(2 * JITTER_MM, min(spacing[1:]) / 2) and uneven != "keep":
            raise SourceError(
                f"{source} has slices up to {aside:.1f} mm aside of a straight line, which no affine describes. "
                "Write it with --format dicom."
            )
    return lps_affine([step * spacing[0], down * spacing[1], across * spacing[2]], positions[0])
