"""The tissues of one slice in HU, found by their values and shapes. No preset has a say in this."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from whe_dask.method.masks import body
from whe_dask.method.values import TISSUE_ABOVE_HU
from whe_dask.settings import HOUNSFIELD_RANGE

# The values of normal tissue after light smoothing; for bone, of the spongy kind.
# Then the window in which each is read.
NORMAL_HU = {
    **{"lung": (-1000, -650), "fat": (-140, -60), "organ": (20, 200), "brain": (15, 48)},
    **dict.fromkeys(("bone", "enhanced"), (200, 600)),
}
WINDOW_OF = {
    **{"lung": "Lung", "bone": "Bone", "skull": "Bone", "brain": "Brain"},
    **dict.fromkeys(("fat", "organ", "enhanced", "soft tissue"), "Soft tissue"),
}

_LIGHT_MM, _STRONG_MM = 0.7, 1.5
_SMALLEST_ORGAN_MM2 = 1500
_MOSTLY = 0.8


def windows_for(tissue: str) -> tuple[str, ...]:
    """Those in which a reader would look at it."""
    return ("Lung", "Soft tissue", "Bone", "Brain") if tissue == "brain" else ("Lung", "Soft tissue", "Bone")


@dataclass(frozen=True, eq=False)
class Regions:
    """Of `plane`, whose pixels are `spacing` millimetres apart. Only what is `inside`, if that is given."""

    plane: np.ndarray
    spacing: tuple[float, ...]
    inside: np.ndarray | None = None

    def blurred(self, image: np.ndarray, millimetres: float) -> np.ndarray:
        return ndimage.gaussian_filter(image.astype(np.float32), [millimetres / step for step in self.spacing])

    def depth(self, region: np.ndarray) -> np.ndarray:
        """The millimetres from each pixel of `region` to the nearest one outside it."""
        return ndimage.distance_transform_edt(np.pad(region, 1), self.spacing)[1:-1, 1:-1]

    def distance(self, region: np.ndarray) -> np.ndarray:
        """The millimetres from each pixel to the nearest one of `region`."""
        return ndimage.distance_transform_edt(~region, self.spacing) if region.any() else np.full(region.shape, np.inf)

    @cached_property
    def values(self) -> np.ndarray:
        return np.nan_to_num(self.plane.astype(np.float32), nan=HOUNSFIELD_RANGE[0]).clip(*HOUNSFIELD_RANGE)

    @cached_property
    def _light(self) -> np.ndarray:
        return self.blurred(self.values, _LIGHT_MM)

    @cached_property
    def _strong(self) -> np.ndarray:
        return self.blurred(self.values, _STRONG_MM)

    @cached_property
    def _body(self) -> np.ndarray:
        found = body(self.values, self.spacing, TISSUE_ABOVE_HU)
        return found if self.inside is None else found & self.inside

    def between(self, image: np.ndarray, lo: float, hi: float) -> np.ndarray:
        """The pixels of the body at which `image` has such values."""
        return self._body & (image >= lo) & (image <= hi)

    def _large_parts(self, region: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The parts of `region` that have the size of an organ, and are mostly `typical`."""
        parts, count = ndimage.label(region)
        sizes, marked = (np.bincount(parts[each], minlength=count + 1) for each in (region, region & typical))
        return ((sizes * math.prod(self.spacing) > _SMALLEST_ORGAN_MM2) & (marked > _MOSTLY * sizes))[parts]

    @cached_property
    def brain(self) -> np.ndarray:
        """All that is soft within the skull.

        This is not `method.brain` on purpose: a measure that asked the method could not see a brain that it misses.
        """
        bone, enclosed = self.values > 300, np.ones(self.plane.shape, bool)
        for axis in (0, 1):
            enclosed &= np.logical_or.accumulate(bone, axis)
            enclosed &= np.flip(np.logical_or.accumulate(np.flip(bone, axis), axis), axis)
        soft = self.between(self._light, -15, 100) & (self.values < 120)
        # Narrow bridges, through the skull's openings, are cut first.
        found = self._large_parts(self.depth(soft) > 3, enclosed & (self._strong < 60))
        found = soft & (self.distance(found) <= 4)
        return found if found.sum() > 0.15 * self._body.sum() else np.zeros_like(found)

    @cached_property
    def lung(self) -> np.ndarray:
        """With its vessels. Gas in the bowel is darker."""
        return ndimage.binary_fill_holes(self._large_parts(self._body & (self._strong < -500), self._strong > -960))

    @cached_property
    def _dense(self) -> np.ndarray:
        return self.between(self._light, 200, math.inf)

    @cached_property
    def _bone(self) -> np.ndarray:
        """Contrast agent has no cortex."""
        parts, _ = ndimage.label(self._dense)
        return np.isin(parts, parts[(self._light > 500) & self._dense])

    def tissue_of(self, box: tuple[slice, ...], pixels: np.ndarray) -> str:
        """A name for some `pixels` within `box` that are alike."""
        value = np.median(self.values[box][pixels])
        for name, region in (("brain", self.brain), ("bone", self._bone)):
            if region[box][pixels].mean() > 0.5:
                return name
        return "lung" if value < -250 else "fat" if value < -30 else "organ" if value < 200 else "enhanced"

    def whole(self, tissue: str) -> np.ndarray:
        """A tissue up to its border. In a slice with brain, bone is skull, and only those two are measured."""
        if self.brain.any() != (tissue in ("brain", "skull")):
            return np.zeros(self.plane.shape, bool)
        if tissue in ("brain", "lung"):
            return self.brain if tissue == "brain" else self.lung
        if tissue in ("bone", "skull", "enhanced"):
            return self._dense & (self._bone != (tissue == "enhanced"))
        ends = {"soft tissue": (-200, 250), "fat": (-150, -50), "organ": (20, 200)}[tissue]
        return self.between(self._strong, *ends) & ~self.lung

    def normal(self, tissue: str) -> np.ndarray:
        """The pixels that have the usual values of a tissue."""
        usual = self.between(self._light, *NORMAL_HU[tissue])
        return usual & self.brain if tissue == "brain" else usual
