"""Prints how well each operator replaces the usual windows: false signs, every step, lesions, anatomy and more."""

import argparse
import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from peers import opencv, skimage, three_windows, twelve_bits

import whe_dask as whe
from whe_dask.method.colour import luma
from whe_dask.quality import false_signs, halo
from whe_dask.quality.anatomy import MARGINS_MM, Anatomy
from whe_dask.quality.lesions import KINDS, Findings, simulate
from whe_dask.quality.perception import VISIONS
from whe_dask.quality.regions import Regions
from whe_dask.quality.steadiness import PROBES_HU, flicker
from whe_dask.quality.steps import Steps, place_discs
from whe_dask.quality.visibility import FIGURES, Site, shares

DATA = Path(os.environ.get("WHE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
TUNED_ON = (
    *("nifti/chest.nii.gz", "dicom/abdomen", "dicom/head-tilted-uneven", "lesions/solid-nodule.nii.gz"),
    *("paper/head.png", "paper/chest.png"),
)
OTHERS = ("lesions/ground-glass.nii.gz", "lesions/sarcoma.nii.gz", "nifti/sarcoma-float32.nii.gz")
OUTLINED = {
    "Ground glass": ("lesions/ground-glass.nii.gz", "lesions/ground-glass-lesion.nii.gz"),
    "Solid nodule": ("lesions/solid-nodule.nii.gz", "lesions/solid-nodule-lesion.nii.gz"),
    "Nodule in the chest": ("nifti/chest.nii.gz", "lesions/chest-lesion.nii.gz"),
}
# The paper's pictures state neither their offset nor their spacing; these suit the size of the anatomy.
PICTURES = {"head.png": 0.45, "chest.png": 0.7}
EDGES = ((-800, 50), (-100, 60), (40, 700))
# One curve for each region, as [HU, grey], that shares the grey levels among its windows.
FIXED = {
    "head": ((-1024, 0), (0, 13), (80, 181), (300, 190), (1600, 251), (3071, 255)),
    "body": ((-1024, 0), (-450, 60), (-160, 68), (240, 190), (1300, 250), (3071, 255)),
}

Scan = tuple[np.ndarray, tuple[float, ...]]


def ours(hu: np.ndarray, spacing: tuple[float, ...], preset: str | None = "ct2") -> np.ndarray:
    settings = {"preset": preset} if preset else {"value_range": (-1024, 3071)}
    return 255 * whe.tone_map(hu, spacing=spacing[-hu.ndim :], dtype="float32", hu_offset=0, **settings)


OPERATORS: dict[str, Callable[[np.ndarray, Regions], np.ndarray]] = {
    **{
        f"`{name}`": lambda hu, regions, name=name: ours(hu, regions.spacing, name)
        for name in ("ct2-colour", "ct2", "ct-colour", "ct", "all-in-one", "lung", "soft-tissue", "brain")
    },
    "Three windows as RGB": lambda hu, _: 255 * three_windows(hu),
    "OpenCV": lambda hu, _: opencv(twelve_bits(hu), 171),
    "scikit-image": lambda hu, _: skimage(twelve_bits(hu)),
    "Fixed curve": lambda hu, regions: np.interp(hu, *np.transpose(FIXED["head" if regions.brain.any() else "body"])),
}


def load(path: Path) -> Scan:
    volume = whe.open_volume(path, spacing=PICTURES.get(path.name))
    return volume.data.compute().astype(np.float32) - (1024 if path.name in PICTURES else 0), volume.spacing


def table(title: str, headings: Iterable[str], rows: dict[str, list[str]]) -> None:
    print(f"\n| {' | '.join([title, *(headings := list(headings))])} |\n{'|---' * (len(headings) + 1)}|")
    for name, cells in rows.items():
        print(f"| {' | '.join([name, *cells])} |", flush=True)


def cell(figures: dict) -> str:
    return " / ".join(
        "–" if each is None else f"{abs(each) if round(each, 2) == 0 else each:.2f}"
        for each in map(figures.get, FIGURES)
    )


def measured(scan: Scan, count: int) -> list[tuple[list[dict], Anatomy]]:
    """For each operator. A scan with few slices has several lesions drawn in each."""
    values, spacing = scan
    found = [(Findings(), Anatomy()) for _ in OPERATORS]
    for draw in range(count):
        regions = Regions(values[(2 * draw + 1) * len(values) // (2 * count)], spacing[1:])
        lesions = list(simulate(regions, draw))
        for operator, (findings, anatomy) in zip(OPERATORS.values(), found, strict=True):
            findings.add(regions, lesions, lambda added: operator(regions.values + added, regions) / 255)  # noqa: B023
            anatomy.add(regions, luma(operator(regions.values, regions)) / 255)
    return [(findings.rows(), anatomy) for findings, anatomy in found]


def every_step(title: str, scans: list[Scan], count: int) -> None:
    """Over all the scans together."""
    found = [Steps() for _ in OPERATORS]
    for values, spacing in scans:
        for z in sorted({(2 * draw + 1) * len(values) // (2 * count) for draw in range(count)}):
            regions = Regions(values[z], spacing[1:])
            discs = place_discs(regions, z)
            for operator, steps in zip(OPERATORS.values(), found, strict=True):
                steps.add(regions, discs, lambda added: operator(regions.values + added, regions) / 255)  # noqa: B023
    rows = {"5th percentile": [f"{steps.summary()['fifth_percentile']:.2f}" for steps in found]}
    for vision in VISIONS:
        cells = (steps.summary(vision)["worst_cell"] for steps in found)
        rows[f"Worst cell, {vision}"] = ["{share:.2f}: {value} in {tissue}".format(**each) for each in cells]
    table(f"Every step: {title.lower()}", OPERATORS, rows)


def worst(rows: Iterable[dict], kind: str) -> str:
    """A median of fewer than three lesions is chance."""
    own = [row for row in rows if row["kind"] == kind and row["sites"] >= 3]
    return cell(min(own, key=lambda row: row["contrast"])) if own else ""


def compare(title: str, scans: list[Scan], count: int) -> None:
    """Each cell is the worst over the scans and the two places."""
    signs(scans, count)
    every_step(title, scans, count)
    by_operator = list(zip(*(measured(scan, count) for scan in scans), strict=True))
    rows = {
        kind.name.capitalize(): [worst((row for own, _ in each for row in own), kind.name) for each in by_operator]
        for kind in KINDS
    }
    for name in MARGINS_MM:
        slopes = [[own.slopes()[name] for _, own in each if name in own.slopes()] for each in by_operator]
        rows[f"Anatomy: {name}"] = [f"{min(each):.2f}" if each else "" for each in slopes]
    rims = [[own.false_rim() for _, own in each if own.false_rim() is not None] for each in by_operator]
    rows["False rim, grey levels"] = [f"{max(each):.0f}" if each else "" for each in rims]
    table(title, OPERATORS, {name: cells for name, cells in rows.items() if any(cells)})


def outlined(scan: Scan, outline: np.ndarray) -> list[str]:
    sums = np.zeros((len(OPERATORS) + 1, len(FIGURES)))
    for z in np.flatnonzero(outline.any(axis=(1, 2))):
        regions = Regions(scan[0][z], scan[1][1:])
        site = Site.touching(regions, outline[z] > 0, "Lung")
        if site is None or site.tissue != "lung":
            continue
        sums += [site.sums(each) for each in (*_pictures(regions), site.in_window(regions.values))]
    return [cell(shares(own, sums[-1])) for own in sums[:-1]]


def masses() -> None:
    """The ten sarcomas, each on its widest slice."""
    kept, spreads = [], []
    for path in sorted(DATA.glob("masses/*-lesion.nii.gz")):
        values, spacing = load(path.with_name(path.name.replace("-lesion", "")))
        regions = Regions(values[0], spacing[1:])
        site = Site.in_muscle(regions, load(path)[0][0] > 0)
        pictures, window = _pictures(regions), site.sums(site.in_window(regions.values))
        kept.append([shares(site.sums(each), window)["contrast"] for each in pictures])
        spreads.append([false_signs.spread(regions, each) for each in pictures])
    rows = {"Contrast, least": np.min(kept, 0), "Contrast, middle": np.median(kept, 0)}
    rows |= {"Spread, middle": np.median(spreads, 0), "Spread, most": np.max(spreads, 0)}
    table("Masses", OPERATORS, {name: [f"{each:.2f}" for each in row] for name, row in rows.items()})


def _pictures(regions: Regions) -> list[np.ndarray]:
    return [operator(regions.values, regions) / 255 for operator in OPERATORS.values()]


def _signs_of(regions: Regions, operator: Callable[[np.ndarray, Regions], np.ndarray]) -> dict[str, float | None]:
    def picture(added: np.ndarray | int) -> np.ndarray:
        return operator(regions.values + added, regions) / 255

    plain, nodules = picture(0), false_signs.blue_around_nodules(regions, picture)
    return (
        {"Spread": false_signs.spread(regions, plain), "False gas, mm²": false_signs.false_gas(regions, plain)}
        | {f"Blue {name}": share for name, share in false_signs.blue_edges(regions, plain).items()}
        | {f"Blue around a nodule, {name}, mm²": area for name, area in nodules.items()}
    )


def signs(scans: list[Scan], count: int) -> None:
    """The worst scan. For the spread and the blue edges a scan has its middle slice's figure, and else its worst."""
    found = defaultdict(list)
    for values, spacing in scans:
        own = defaultdict(list)
        for z in sorted({(2 * draw + 1) * len(values) // (2 * count) for draw in range(count)}):
            regions = Regions(values[z], spacing[1:])
            figures = [_signs_of(regions, operator) for operator in OPERATORS.values()]
            for name in (name for name, figure in figures[0].items() if figure is not None):
                own[name].append([each[name] for each in figures])
        for name, rows in own.items():
            found[name].append(_worst(name, rows) if "mm²" in name else np.median(rows, 0))
    table(
        "False signs", OPERATORS, {name: [f"{each:.2f}" for each in _worst(name, rows)] for name, rows in found.items()}
    )


def _worst(name: str, rows: list) -> np.ndarray:
    """A true halo should be blue."""
    return np.min(rows, 0) if "halo" in name else np.max(rows, 0)


def modes(paths: list[Path], count: int) -> None:
    rows = {}
    for path in paths:
        found = [whe.contrast(path, preset="ct2", mode=mode, slices=count) for mode in ("slice", "volume")]
        figures = [
            {(row["kind"], row["place"]): row["contrast"] for row in each["kinds"] if row["sites"] >= 3}
            | each["anatomy"]
            for each in found
        ]
        rows[path.name] = [f"{max(figure - figures[1][name] for name, figure in figures[0].items()):.2f}"]
    table("Scan", ["The most that `ct2` loses in volume mode"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/compare_windows", description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, help="CT in HU; by default the test data")
    parser.add_argument("--slices", type=int, default=12, help="of each scan")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("A lesion's cell has its contrast, its clarity and its colour. docs/judging.md defines them.")
    paths = arguments.scans or [DATA / name for name in TUNED_ON]
    try:
        scans = [load(path) for path in paths]
    except whe.WheError as error:
        parser.error(str(error))
    compare("Your scans" if arguments.scans else "Tuned on", scans, arguments.slices)
    if not arguments.scans:
        masses()
        compare("Not tuned on", [load(DATA / name) for name in OTHERS], arguments.slices)
        rows = {name: outlined(load(DATA / a), load(DATA / b)[0]) for name, (a, b) in OUTLINED.items()}
        table("Real lesion", OPERATORS, rows)
    volumes = {path: scan for path, scan in zip(paths, scans, strict=True) if len(scan[0]) > 1}
    modes(list(volumes), arguments.slices)

    rows = {}
    for edge in EDGES:
        cells = rows[f"{edge[0]} to {edge[1]}"] = []
        for preset in ("ct2", "ct", "all-in-one"):
            own = halo.measure(ours(halo.step_edge(*edge), (1, 1), preset))
            peer = halo.at_contrast(lambda hu, clip: opencv(twelve_bits(hu), clip), own.contrast, 1, 10000, edge)
            cells.append(f"{own.overshoot:.1f} ({peer.overshoot:.1f})")
    table("Step in HU", ["`ct2`", "`ct`", "`all-in-one`"], rows)
    rows = {
        path.name: [f"{each:.1f}" for each in flicker(values, partial(ours, spacing=spacing), spacing)]
        for path, (values, spacing) in volumes.items()
    }
    table("Change from slice to slice", (f"{hu} HU" for hu in PROBES_HU), rows)


if __name__ == "__main__":
    main()
