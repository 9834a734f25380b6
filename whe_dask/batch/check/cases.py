"""The cases of a dataset, each with its statistics and with how those stand beside the others'."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np

from whe_dask.batch.check import comparing
from whe_dask.batch.check.anatomy import picture_of
from whe_dask.batch.check.statistics import LabelMap, Region, Statistics
from whe_dask.batch.words import name_of

DIRECTIONS = ("head to foot", "front to back", "left to right")

# What is compared, and the factor within which two cases are alike.
_MEASURES: dict[str, tuple[Callable[[Statistics], float | None], float]] = {
    "noise": (lambda scan: scan.noise, 1.7),
    "slice gap": (lambda scan: scan.spacing[0] if scan.shape[0] > 1 else None, 1.9),
    "pixel size": (lambda scan: math.sqrt(scan.spacing[1] * scan.spacing[2]), 1.45),
    "pixel aspect": (lambda scan: scan.spacing[1] / scan.spacing[2], 1.2),
    "length": (lambda scan: scan.shape[0] * scan.spacing[0] if scan.shape[0] > 1 else None, 1.9),
    "width": (lambda scan: min(scan.shape[1] * scan.spacing[1], scan.shape[2] * scan.spacing[2]), 1.6),
}
_LIKE_IN_SIZE, _LIKE_IN_HU = 3, 50
# Where at most this share of some cases has no label map, those lack one.
_FEW_UNLABELLED = 0.2

# A region with its label map, what it measures, and what that label usually does.
OddRegion = tuple[LabelMap, Region, float, float]


@dataclass
class Case:
    """One scan. It has no `statistics` if it could not be read, or is no CT and was not taken.

    Attributes
    ----------
    path
        In the dataset, without the ending and the number of a channel.
    split
        "train", "val", "test" or empty.
    listed_labels
        The values that the dataset's description has, if it has any.
    is_ct
        None if that is not known, or if it is a further channel of a case.

    The other attributes come from `compare`, and say what sets it apart: `unusual` has its own and the usual value
    of each measure; `copies` are the cases with the same voxels; `usual_kind` and `usual_orientation` are those of
    the rest, where this one's is rare.
    """

    name: str
    path: PurePosixPath
    statistics: Statistics | None
    is_ct: bool | None = None
    split: str = ""
    has_labels: bool = False
    listed_labels: set[int] | None = None
    unusual: dict[str, tuple[float, float]] = field(default_factory=dict)
    usual_orientation: str | None = None
    usual_kind: str | None = None
    mirrored: list[str] = field(default_factory=list)
    copies: list["Case"] = field(default_factory=list, repr=False)
    lacks_labels: bool = False
    odd_sizes: list[OddRegion] = field(default_factory=list)
    odd_densities: list[OddRegion] = field(default_factory=list)


_Measured = Sequence[tuple[Case, Statistics]]


def compare(cases: list[Case]) -> None:
    """Fill in what sets each case apart from the others."""
    kinds = [None if case.is_ct is None else "CT" if case.is_ct else "other" for case in cases]
    for case, kind in zip(cases, comparing.commonest_where_rare(kinds), strict=True):
        case.usual_kind = kind
    _find_unlabelled(cases)
    measured = [(case, case.statistics) for case in cases if case.statistics]
    for compare_by in (_measures, _orientations, _copies, _regions) if measured else ():
        compare_by(measured)


def _measures(cases: _Measured) -> None:
    parts, leasts = [scan.part for _, scan in cases], [math.log(factor) for _, factor in _MEASURES.values()]
    table = np.array([[_log(measure(scan)) for measure, _ in _MEASURES.values()] for _, scan in cases], float)
    for name, values, least in zip(_MEASURES, table.T, leasts, strict=True):
        for at, usual in enumerate(comparing.usual_where_unusual(values.tolist(), parts, least)):
            # Scans of one protocol can fall into two groups, as abdomens with more or less lung do.
            if usual is not None and not comparing.has_company(table[at], table, leasts):
                cases[at][0].unusual[name] = math.exp(values[at]), math.exp(usual)


def _log(value: float | None) -> float | None:
    return math.log(value) if value else None


def _orientations(cases: _Measured) -> None:
    codes = [scan.orientation or "unknown" for _, scan in cases]
    by_part = defaultdict(list)
    for (case, scan), usual in zip(cases, comparing.commonest_where_rare(codes), strict=True):
        case.usual_orientation = usual
        by_part[scan.part, bool(scan.orientation)].append((case, picture_of(scan.outline)))
    for own in by_part.values():
        pictures = np.array([picture for _, picture in own])
        for axis, direction in enumerate(DIRECTIONS):
            for at in np.flatnonzero(comparing.are_mirrored(pictures, axis)):
                own[at][0].mirrored.append(direction)


def _copies(cases: _Measured) -> None:
    by_digest = defaultdict(list)
    for case, scan in cases:
        by_digest[scan.digest].append(case)
    by_digest.pop("", None)
    for own in by_digest.values():
        # One of each split stands for the rest, so that a thousand copies do not each list a thousand.
        named = list({id(each): each for each in (*own[:3], *{each.split: each for each in own}.values())}.values())
        for case in own:
            case.copies = [other for other in named if other is not case]


def _find_unlabelled(cases: list[Case]) -> None:
    """Test sets often have no labels, so each split is judged by itself."""
    counts = Counter((case.split, case.has_labels) for case in cases if case.statistics)
    for case in (each for each in cases if each.statistics and not each.has_labels):
        labelled, unlabelled = counts[case.split, True], counts[case.split, False]
        are_few = unlabelled < labelled and unlabelled <= max(1, _FEW_UNLABELLED * (labelled + unlabelled))
        case.lacks_labels = are_few or (case.split == "train" and labelled > 0)


def _regions(cases: _Measured) -> None:
    by_label: dict[Hashable, list[tuple[Case, Statistics, LabelMap, Region]]] = defaultdict(list)
    for case, scan in cases:
        for labels in scan.labels:
            kind = _kind_of(labels, case) if len(scan.labels) > 1 else ()
            for region in labels.regions:
                by_label[kind, region.value, scan.shape[0] == 1].append((case, scan, labels, region))
    # With many labels, some would be far out by chance.
    caution = 1 + math.log10(max(1, sum(len(own) >= comparing.FEWEST_CASES for own in by_label.values()))) / 2
    for own in by_label.values():
        parts, regions = [scan.part for _, scan, _, _ in own], [region for *_, region in own]
        sizes = comparing.usual_where_unusual(
            [_log(each.millilitres) for each in regions], parts, caution * math.log(_LIKE_IN_SIZE)
        )
        densities = comparing.usual_where_unusual([each.density for each in regions], parts, caution * _LIKE_IN_HU)
        for (case, _, labels, region), size, density in zip(own, sizes, densities, strict=True):
            if size is not None and not (region.is_cut and region.millilitres < math.exp(size)):
                case.odd_sizes.append((labels, region, region.millilitres, math.exp(size)))
            if density is not None and region.density is not None:
                case.odd_densities.append((labels, region, region.density, density))


def _kind_of(labels: LabelMap, case: Case) -> tuple[str, ...]:
    """What tells a case's label maps apart, such as "liver": the words of its path that the case's lacks."""
    own, shared = (Counter(name_of(str(path)).words) for path in (labels.name, case.path))
    return tuple(own - shared)
