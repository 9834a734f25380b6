"""Measuring and drawing the lesions that a user has outlined."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from whe_dask.display.figures import show
from whe_dask.errors import SourceError
from whe_dask.formats.volume import Volume
from whe_dask.method.resolving import Resolved
from whe_dask.quality.trial import Trial
from whe_dask.quality.visibility import FIGURES, Site, shares
from whe_dask.runtime import Progress, log

MOST_LESIONS = 100

# A share of less than this much of the window, 5 grey levels, would be mostly chance. In a mass, which is
# large, half of that would.
_FAINTEST = 0.02
_MOST_SLICES, _MOST_DRAWN, _SHOWN_MM, _INCHES = 9, 12, 70, 3.6


@dataclass(frozen=True, eq=False)
class Outlined:
    """A lesion's `row` of figures, and crops of its largest slice: the `window`, the `picture` and the `outline`."""

    row: dict[str, Any]
    window: np.ndarray
    picture: np.ndarray
    outline: np.ndarray
    aspect: float


def measure(trial: Trial, resolved: Resolved, outlines: Volume, progress: Progress) -> list[Outlined]:
    """Each lesion on its largest slices, weighted by its area in them. The one with the least contrast comes first."""
    lesions, found = _separated(outlines), []
    for done, (label, planes) in enumerate(lesions, 1):
        if own := _measured(trial, resolved, label, planes):
            found.append(own)
        else:
            number = trial.volume.number_on_screen(min(planes))
            counted = trial.volume.counted_on_screen()
            log.warning("Label %g on slice %d %s touches too little tissue, and is left out.", label, number, counted)
        progress("Outlined lesions", done, len(lesions))
    return sorted(found, key=lambda each: math.inf if each.row["contrast"] is None else each.row["contrast"])


def _separated(outlines: Volume) -> list[tuple[float, dict[int, tuple[np.ndarray, ...]]]]:
    """For each connected part of each label: the label, and its pixels in each slice."""
    reader, marks = outlines.reader, defaultdict(list)
    requests = [request for request in reader.boxes(reader.box_shape(1 << 22)) if request[0] == 0]
    for (_, box), values in zip(requests, reader.stream(requests), strict=True):
        labels = np.nan_to_num(values).round(2) if values.dtype.kind == "f" else values
        for label in np.unique(labels[labels != 0])[: MOST_LESIONS + 1].tolist():
            marks[label].append(np.argwhere(labels == label) + np.array([side.start for side in box]))
    lesions: list[tuple[float, dict[int, tuple[np.ndarray, ...]]]] = []
    for label, pieces in sorted(marks.items()):
        voxels = np.concatenate(pieces)
        within, solid = tuple((voxels - voxels.min(axis=0)).T), np.zeros(np.ptp(voxels, axis=0) + 1, bool)
        solid[within] = True
        parts, count = ndimage.label(solid, np.ones((3, 3, 3)))
        if len(lesions) + count > MOST_LESIONS:
            raise SourceError(f"{outlines.name} has more than {MOST_LESIONS} separate parts. Give outlines of lesions.")
        for own in (voxels[parts[within] == part] for part in range(1, count + 1)):
            lesions.append((label, {z: tuple(own[own[:, 0] == z, 1:].T) for z in np.unique(own[:, 0]).tolist()}))
    if not lesions:
        raise SourceError(f"{outlines.name} outlines nothing on the scan. Check that it belongs to it.")
    return lesions


def _measured(trial: Trial, resolved: Resolved, label: float, planes: dict[int, Any]) -> Outlined | None:
    """The largest slice chooses the tissue and the window for all."""
    sums, pixels = np.zeros((2, len(FIGURES))), 0
    largest: tuple[int, Site, tuple[np.ndarray, ...]] | None = None
    for z in sorted(planes, key=lambda z: -len(planes[z][0]))[:_MOST_SLICES]:
        scene = trial.scene(resolved, z)
        outline = np.zeros(scene.regions.plane.shape, bool)
        outline[planes[z]] = True
        site = Site.touching(scene.regions, outline, largest[1].window if largest else None)
        if (largest[1].tissue if largest else site and site.tissue) in ("fat", "organ", "muscle"):
            mass = Site.in_muscle(scene.regions, outline) if not largest or largest[1].tissue == "muscle" else None
            site = mass or site
        if site and (not largest or site.tissue == largest[1].tissue):
            picture, window = scene.picture(0), site.in_window(scene.regions.values)
            sums += [site.sums(picture), site.sums(window)]
            pixels, largest = pixels + int(site.lesion.sum()), largest or (z, site, (window, picture, outline))
    if largest is None:
        return None
    z, site, images = largest
    faintest = _FAINTEST / 2 if site.tissue == "muscle" else _FAINTEST
    figures = shares(*sums) if abs(sums[1, 0]) >= faintest * pixels else dict.fromkeys(FIGURES)
    row: dict[str, Any] = {
        "kind": f"label {label:g}",
        "tissue": site.tissue,
        "place": f"slice {trial.volume.number_on_screen(z)}",
        "counted": trial.volume.counted_on_screen(),
        "window": site.window,
    }
    row |= {**figures, "label": label, "slice": z}
    spacing, crop = trial.volume.spacing[1:], []
    for at, step in zip(planes[z], spacing, strict=True):
        middle, half = (at.min() + at.max()) // 2, round(max(_SHOWN_MM / step, 1.5 * np.ptp(at)) / 2)
        crop.append(slice(max(0, middle - half), middle + half + 1))
    window, picture, outline = (image[tuple(crop)] for image in images)
    return Outlined(row, window, picture, outline, spacing[0] / spacing[1])


def height_inches(lesions: list[Outlined]) -> float:
    return min(len(lesions), _MOST_DRAWN) * (_INCHES + 0.3)


def draw(figure: Any, lesions: list[Outlined]) -> None:
    """A row for each lesion. The outline has a panel of its own, as a line would help the eye in the other two."""
    lesions = lesions[:_MOST_DRAWN]
    for panels, each in zip(figure.subplots(len(lesions), 3, squeeze=False), lesions, strict=True):
        row, options = each.row, {"aspect": each.aspect, "interpolation": "bilinear"}
        figures = ", ".join(f"{name} {row[name]:.2f}" for name in FIGURES if row[name] is not None)
        show(panels[0], each.window, 0, 1, f"{row['kind'].capitalize()}, {row['place']} {row['counted']}", **options)
        panels[0].contour(each.outline, [0.5], colors="#ffd24d", linewidths=1)
        show(panels[1], each.window, 0, 1, f"{row['window']} window", **options)
        show(panels[2], each.picture, 0, 1, figures.capitalize() or "Tone-mapped", **options)
