"""Simulated disease: lesions with the values of real ones, in the middle of their tissue and against its border."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.quality.regions import WINDOW_OF, Regions
from whe_dask.quality.visibility import FIGURES, Site, shares

# Takes what is added to one slice, in HU, and returns that slice's picture from 0 to 1, grey or in colour.
Picture = Callable[[Any], np.ndarray]

PLACES = ("middle", "border")

_SOFTENING_MM, _TEXTURE_MM, _CLEAR_MM = 0.3, 1.5, 3.0
_CRESCENT_MM, _LINE_MM = 70, 14


@dataclass(frozen=True)
class Kind:
    """A lesion has the `value` in HU, or with `is_step` lies that far from its tissue. `size` is in millimetres."""

    name: str
    tissue: str
    value: float
    shape: str = "disc"
    size: float = 12
    is_step: bool = False
    # If it is not that of its tissue.
    window: str = ""


KINDS = (
    Kind("bleed", "brain", 68, size=20),
    Kind("bleed of 3 mm", "brain", 68, "crescent", 3),
    Kind("bleed of 8 mm", "brain", 68, "crescent", 8),
    Kind("thin bleed", "brain", 50),
    Kind("infarct", "brain", 22, size=20),
    Kind("ground glass", "lung", -550),
    Kind("solid nodule", "lung", 40),
    Kind("air", "lung", -980),
    Kind("stranding", "fat", -50),
    Kind("node", "fat", 40, size=10),
    Kind("dark lesion", "organ", -40, is_step=True),
    Kind("bright lesion", "organ", 60, is_step=True),
    Kind("lytic lesion", "bone", 50, size=6),
    Kind("sclerotic lesion", "bone", 900, size=6),
    Kind("fracture", "bone", 50, "line", 1),
    Kind("embolus", "enhanced", 100, size=6),
    Kind("calcium", "organ", 350, size=4),
    Kind("calcified plaque", "enhanced", 900, size=4, window="Bone"),
)


@dataclass(frozen=True, eq=False)
class Lesion:
    """`change` is what it adds to its slice, within the box of its site."""

    kind: Kind
    place: str
    site: Site
    change: np.ndarray

    def added(self, shape: tuple[int, ...]) -> np.ndarray:
        added = np.zeros(shape, np.float32)
        added[self.site.box] = self.change
        return added


def simulate(regions: Regions, seed: int = 0) -> Iterator[Lesion]:
    """One lesion of each kind in each place, where the slice has room for it. Each is to be added alone."""
    hosts = {tissue: regions.whole(tissue) for tissue in dict.fromkeys(kind.tissue for kind in KINDS)}
    depths = {tissue: regions.depth(host) for tissue, host in hosts.items() if host.any()}
    for number, kind in enumerate(KINDS):
        for at, place in enumerate(PLACES if kind.tissue in depths else ()):
            rng = np.random.default_rng([seed, number, at])
            outline = _outline(regions, kind, place, depths[kind.tissue], rng)
            window = kind.window or WINDOW_OF[kind.tissue]
            if outline is not None and (site := Site.within(regions, outline, kind.tissue, window)):
                lesion = Lesion(kind, place, site, _change(regions, kind, site, hosts[kind.tissue][site.box]))
                if _stands_out(regions, lesion):
                    yield lesion


def _outline(regions: Regions, kind: Kind, place: str, depth: np.ndarray, rng: Any) -> np.ndarray | None:
    radius = {"disc": kind.size / 2, "crescent": 1.5, "line": 2}[kind.shape]
    free = depth > radius + _CLEAR_MM if place == "middle" else (depth > 0.6 * radius) & (depth <= radius)
    free &= regions.normal(kind.tissue)
    if kind.tissue == "brain" and place == "border":
        skull = regions.distance(regions.values > 300)
        free &= skull <= radius + 2
    if not free.any() or (kind.shape == "crescent" and place == "middle"):
        return None
    centre, (y, x) = rng.choice(np.argwhere(free)), np.ogrid[: depth.shape[0], : depth.shape[1]]
    down, across = (y - centre[0]) * regions.spacing[0], (x - centre[1]) * regions.spacing[1]
    distance = np.hypot(down, across)
    if kind.shape == "crescent":
        thickness = kind.size * (1 - (2 * distance / _CRESCENT_MM) ** 2)
        shape = (depth <= thickness) & (skull <= thickness + 2)
    elif kind.shape == "line":
        angle = rng.uniform(0, np.pi)
        shape = (np.abs(down * np.cos(angle) + across * np.sin(angle)) <= kind.size / 2) & (distance <= _LINE_MM / 2)
    else:
        shape = distance <= radius
    outline = shape & (depth > 0)
    return outline if outline.any() else None


def _change(regions: Regions, kind: Kind, site: Site, host: np.ndarray) -> np.ndarray:
    """The lesion keeps the noise of the scan, but not the vessels and borders that it covers."""
    values = regions.values[site.box]
    texture = values - regions.blurred(values * host, _TEXTURE_MM) / np.maximum(
        regions.blurred(host, _TEXTURE_MM), 1e-6
    )
    most = 4 * np.median(np.abs(texture[site.lesion | (site.around & host)]))
    value = kind.value + (values[site.around].mean() if kind.is_step else 0)
    return regions.blurred(site.lesion, _SOFTENING_MM) * host * (value + texture.clip(-most, most) - values)


def _stands_out(regions: Regions, lesion: Lesion) -> bool:
    """A share of the window's contrast says nothing where the window shows next to none, as of 900 HU in cortex."""
    shown = lesion.site.in_window(regions.values + lesion.added(regions.plane.shape))
    return bool(abs(lesion.site.sums(shown)[0]) > 0.04 * lesion.site.lesion.sum())


class Findings:
    """The figures of each lesion, gathered from one slice or many."""

    def __init__(self) -> None:
        self._figures: dict[tuple[Kind, str], list[dict[str, float | None]]] = defaultdict(list)

    def add(self, regions: Regions, lesions: Iterable[Lesion], picture: Picture) -> None:
        for lesion in lesions:
            site, added = lesion.site, lesion.added(regions.plane.shape)
            window = site.in_window(regions.values + added)
            self._figures[lesion.kind, lesion.place].append(shares(site.sums(picture(added)), site.sums(window)))

    def rows(self) -> list[dict[str, Any]]:
        """The medians for each kind and place, with the least contrast first."""
        rows: list[dict[str, Any]] = []
        for (kind, place), found in self._figures.items():
            known = {name: [x for each in found if (x := each[name]) is not None] for name in FIGURES}
            medians = {name: float(np.median(own)) if own else None for name, own in known.items()}
            rows.append({"kind": kind.name, "tissue": kind.tissue, "place": place, **medians, "sites": len(found)})
        return sorted(rows, key=lambda row: row["contrast"])
