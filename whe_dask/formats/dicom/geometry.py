"""From a stack of images to a volume: the affine comes from positions alone."""

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.dicom.reader import EvenReader, SeriesReader
from whe_dask.formats.dicom.series import Stack
from whe_dask.formats.reader import damaged
from whe_dask.formats.record import apply_record
from whe_dask.formats.volume import Volume, axial_affine, usable_affine

# Positions are often rounded to a tenth of a millimetre.
JITTER_MM = 0.11
JITTER_SHARE_OF_GAP = 0.2
# Resampling may multiply the slices by this much at most.
MAX_GROWTH = 20

_LPS_TO_RAS = np.array([[-1], [-1], [1]])


def to_volume(source: str, stack: Stack, uneven: str, notes: list[str]) -> Volume:
    """Uneven gaps are resampled, refused or kept, as `uneven` says; kept, the affine has their mean."""
    images, first = stack.images, stack.images[0]
    notes = notes + stack.notes
    if first.assumed_gap:
        notes.append("The frames have no positions of their own; took them to follow one another along the normal.")
    if first.spacing is None:
        notes.append("The images have no pixel spacing; took it to be 1 mm.")
    spacing = (abs(first.thickness or 1), *(first.spacing or (1, 1)))
    volume = Volume(
        SeriesReader(images),
        axial_affine(spacing),
        source,
        "dicom",
        "spacing" if first.spacing else "none",
        hounsfield=all(image.hounsfield for image in images),
        inverted=first.inverted,
        files=tuple(sorted({image.file.path for image in images})),
    )
    if stack.located:
        volume = _placed(volume, stack, spacing, uneven, notes)
    elif len(images) > 1:
        notes.append("The images have no positions; sorted them by number.")
    return apply_record(volume.replace(notes=tuple(notes)), first.record)


def _placed(volume: Volume, stack: Stack, spacing: tuple[float, ...], uneven: str, notes: list[str]) -> Volume:
    across, down = np.reshape(stack.images[0].orientation or (), (2, 3))
    normal = np.cross(across, down)
    if abs(np.linalg.norm(normal) - 1) > 0.01:
        raise damaged(str(stack.images[0].file), "its orientation is not two directions at a right angle")
    positions = np.array([image.position for image in stack.images])
    step = normal * spacing[0]
    if len(positions) > 1:
        extent = positions[-1] - positions[0]
        distances = (positions - positions[0]) @ normal
        gaps = np.diff(distances)
        aside = np.linalg.norm(positions - positions[0] - np.outer(distances / distances[-1], extent), axis=1).max()
        if aside > max(2 * JITTER_MM, min(spacing[1:]) / 2) and uneven != "keep":
            raise SourceError(
                f"{volume.name} has slices up to {aside:.1f} mm aside of a straight line, which no affine describes. "
                "Write it with --format dicom."
            )
        error = np.abs(distances - np.linspace(0, distances[-1], len(distances))).max()
        if error > min(JITTER_MM, JITTER_SHARE_OF_GAP * float(np.median(gaps))) and uneven != "keep":
            volume = _evened(volume, distances, uneven, notes)
        step = extent / (volume.reader.shape[0] - 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([step, down * spacing[1], across * spacing[2], positions[0]]) * _LPS_TO_RAS
    if not usable_affine(affine):
        raise damaged(volume.name, "its positions and spacings do not describe a grid in space")
    return volume.replace(affine=affine, geometry="full")


def _evened(volume: Volume, distances: np.ndarray, uneven: str, notes: list[str]) -> Volume:
    gaps = np.diff(distances)
    found = f"gaps from {gaps.min():.3g} to {gaps.max():.3g} mm"
    # The lower quartile keeps the detail of a finely cut part, and ignores one short gap where two parts meet.
    gap = np.quantile(gaps, 0.25, method="lower")
    count = round(distances[-1] / gaps[np.abs(gaps - gap) <= min(JITTER_MM, 0.25 * gap)].mean()) + 1
    if uneven == "fail" or count > MAX_GROWTH * len(distances):
        remedy = "leave out --uneven fail to resample" if uneven == "fail" else "remove the slices that lie far off"
        raise SourceError(f"{volume.name} has uneven or missing slices: {found}. Write --format dicom, or {remedy}.")
    notes.append(
        f"Uneven or missing slices ({found}): resampled {len(distances)} slices linearly to {count}, "
        f"{distances[-1] / (count - 1):.3g} mm apart."
    )
    return volume.replace(reader=EvenReader(volume.reader, distances, count))
