"""How visible a lesion with a known outline is in a picture, as a share of how visible it is in its window."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality.regions import NORMAL_HU, WINDOW_OF, Regions

AROUND_MM = (2, 15)

_FEWEST_PIXELS = 10
# A lesion is read in the window of lung or brain if this share of its surroundings is that tissue.
_TELLING_SHARE = 0.2


def grain(image: np.ndarray) -> np.ndarray:
    """The noise of an image: itself minus its 5 × 5 mean."""
    return image - ndimage.uniform_filter(image, 5)


@dataclass(frozen=True, eq=False)
class Site:
    """The pixels of a `lesion` in one slice, and the normal `tissue` that lies `around` it; both within `box`."""

    tissue: str
    box: tuple[slice, ...]
    lesion: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, regions: Regions, outline: np.ndarray, tissue: str | None = None) -> "Site | None":
        """The tissue is found from the surroundings, unless it is given. None if too little of it is normal."""
        margins = [math.ceil(AROUND_MM[1] / step) + 3 for step in regions.spacing]
        ends = zip(np.nonzero(outline), margins, strict=True)
        box = tuple(slice(max(0, at.min() - margin), at.max() + margin + 1) for at, margin in ends)
        distance = regions.distance(outline[box])
        ring = (distance >= AROUND_MM[0]) & (distance <= AROUND_MM[1])
        around = {name: ring & regions.normal(name)[box] for name in ([tissue] if tissue else NORMAL_HU)}
        telling = [name for name in ("brain", "lung") if np.sum(around.get(name, 0)) > _TELLING_SHARE * ring.sum()]
        tissue = telling[0] if telling else max(around, key=lambda name: around[name].sum())
        return cls(tissue, box, outline[box], around[tissue]) if around[tissue].sum() >= _FEWEST_PIXELS else None

    def in_window(self, source: np.ndarray) -> np.ndarray:
        return windowed(source, *WINDOWS[WINDOW_OF[self.tissue]])

    def sums(self, picture: np.ndarray) -> np.ndarray:
        """The lesion's step and the noise around it, each times its pixels, so that slices can be added up."""
        own = picture[self.box].astype(float)
        return self.lesion.sum() * np.array(
            [own[self.lesion].mean() - own[self.around].mean(), grain(own)[self.around].std()]
        )


def shares(ours: np.ndarray, windows: np.ndarray) -> dict[str, float | None]:
    """Contrast and clarity, from the `Site.sums` of a picture and of the window. None where they are not defined."""
    contrast = float(ours[0] / windows[0]) if windows[0] else None
    has_noise = contrast is not None and ours[1] > 1e-6 * abs(windows[0]) and windows[1] > 1e-6 * abs(windows[0])
    return {"contrast": contrast, "clarity": float(ours[0] / windows[0] * windows[1] / ours[1]) if has_noise else None}
