"""How visible a lesion with a known outline is in a picture, as a share of how visible it is in its window."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.method.colour import luma
from whe_dask.quality.perception import difference, mean_colour
from whe_dask.quality.regions import Regions, windows_for

FIGURES = ("contrast", "clarity", "colour")

# From the outline: the normal tissue of a simulated lesion; what touches a real one, and how far that tissue counts.
_AROUND_MM, _TOUCHING_MM, _NEARBY_MM = (2, 15), (1, 3), (1, 6)
_BLUR_MM, _FEWEST_PIXELS = 0.7, 10
# Pixels are one tissue if they differ by less than this share of white, summed over the three windows of the body.
_ALIKE = 0.1
# A bleed may touch more skull than brain. It is still seen against the brain, if that is this share of what it touches.
_BRAIN_SHARE = 0.2
# From black to white is 100 in CIEDE2000. A step that counts up to this much for that has little colour in it.
_MOSTLY_GREY = 200
# A mass has such values and this area at least, and muscle is this share of what lies around it.
_MASS_HU, _MASS_MM2, _MUSCLE_HU, _MUSCLE_SHARE = (-30, 150), 200, (20, 90), 0.1


def grain(image: np.ndarray) -> np.ndarray:
    """The noise of an image: itself minus its 5 × 5 mean."""
    return image - ndimage.uniform_filter(image, 5)


@dataclass(frozen=True, eq=False)
class Site:
    """The pixels of a `lesion` in one slice, and the `tissue` that lies `around` it; both within `box`."""

    tissue: str
    window: str
    box: tuple[slice, ...]
    lesion: np.ndarray
    around: np.ndarray

    @classmethod
    def within(cls, regions: Regions, outline: np.ndarray, tissue: str, window: str) -> "Site | None":
        """For a lesion that was put into a known tissue. None if too little of that is normal."""
        box = _box(regions, outline)
        around = _ring(regions.distance(outline[box]), _AROUND_MM) & regions.normal(tissue)[box]
        return cls(tissue, window, box, outline[box], around) if around.sum() >= _FEWEST_PIXELS else None

    @classmethod
    def touching(cls, regions: Regions, outline: np.ndarray, window: str | None = None) -> "Site | None":
        """For a real lesion: against the tissue that touches most of it, by default in the best window for that."""
        box = _box(regions, outline)
        lesion, values = outline[box], regions.values[box]
        distance, others = regions.distance(lesion), regions.between(regions.values, -math.inf, math.inf)[box] & ~lesion
        if not (touching := others & _ring(distance, _TOUCHING_MM)).any():
            return None
        alike = regions.normal("brain")[box]
        if alike[touching].mean() < _BRAIN_SHARE:
            smooth = regions.blurred(values * others, _BLUR_MM) / np.maximum(regions.blurred(others, _BLUR_MM), 1e-6)
            alike = _like_most(smooth, touching)
        if (around := others & alike & _ring(distance, _NEARBY_MM)).sum() < _FEWEST_PIXELS:
            return None

        def step(name: str) -> float:
            shown = windowed(values, *WINDOWS[name])
            return abs(shown[lesion].mean() - shown[around].mean())

        tissue = regions.tissue_of(box, around)
        return cls(tissue, window or max(windows_for(tissue), key=step), box, lesion, around)

    @classmethod
    def in_muscle(cls, regions: Regions, outline: np.ndarray) -> "Site | None":
        """For a large mass of soft tissue: its inside against the muscle around it. None if it is no such mass."""
        box = _box(regions, outline)
        values, inner = regions.values[box], ndimage.binary_erosion(outline[box], iterations=2)
        ring = _ring(regions.distance(outline[box]), _AROUND_MM)
        muscle = ring & regions.between(regions.values, *_MUSCLE_HU)[box] & ~regions.brain[box]
        is_large = inner.sum() * math.prod(regions.spacing) >= _MASS_MM2
        is_mass = is_large and _MASS_HU[0] < np.median(values[inner]) < _MASS_HU[1]
        is_in_muscle = muscle.sum() >= max(_MUSCLE_SHARE * ring.sum(), _FEWEST_PIXELS)
        return cls("muscle", "Soft tissue", box, inner, muscle) if is_mass and is_in_muscle else None

    def in_window(self, source: np.ndarray) -> np.ndarray:
        return windowed(source, *WINDOWS[self.window])

    def sums(self, picture: np.ndarray) -> np.ndarray:
        """The lesion's step in brightness, the noise around it, and its step in CIEDE2000.

        Each is times its pixels, so that slices can be added up.
        """
        own = picture[self.box].astype(float)
        greys, apart = luma(own), difference(mean_colour(own[self.lesion]), mean_colour(own[self.around]))
        step = greys[self.lesion].mean() - greys[self.around].mean()
        return self.lesion.sum() * np.array([step, grain(greys)[self.around].std(), apart])


def _box(regions: Regions, outline: np.ndarray) -> tuple[slice, ...]:
    margins = [math.ceil(_AROUND_MM[1] / step) + 3 for step in regions.spacing]
    ends = zip(np.nonzero(outline), margins, strict=True)
    return tuple(slice(max(0, at.min() - margin), at.max() + margin + 1) for at, margin in ends)


def _ring(distance: np.ndarray, millimetres: tuple[float, float]) -> np.ndarray:
    """Coarse pixels widen it, so that it is never empty."""
    coarse = max(0, distance[distance > 0].min(initial=np.inf) - millimetres[0])
    return (distance >= millimetres[0]) & (distance <= millimetres[1] + coarse)


def _like_most(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The pixels that look like the commonest tissue `among` some."""
    looks = sum(windowed(values, *WINDOWS[name]) for name in windows_for("body"))
    ordered = np.sort(np.asarray(looks)[among])
    starts, stops = np.searchsorted(ordered, ordered - _ALIKE), np.searchsorted(ordered, ordered + _ALIKE, "right")
    most = np.argmax(stops - starts)
    return np.abs(looks - np.median(ordered[starts[most] : stops[most]])) <= _ALIKE


def shares(ours: np.ndarray, windows: np.ndarray) -> dict[str, float | None]:
    """The `FIGURES`, from the `Site.sums` of a picture and of the window. None where they are not defined."""
    if not windows[0]:
        return dict.fromkeys(FIGURES)
    contrast, has_noise = float(ours[0] / windows[0]), min(ours[1], windows[1]) > 1e-6 * abs(windows[0])
    # A difference in colour has no sign. But where grey is all that shows, it must not hide that a lesion is reversed.
    sign = -1 if contrast < 0 and ours[2] <= _MOSTLY_GREY * abs(ours[0]) else 1
    clarity = float(contrast * windows[1] / ours[1]) if has_noise else None
    return {"contrast": contrast, "clarity": clarity, "colour": math.copysign(ours[2] / windows[2], sign)}
