"""Prints how well each operator replaces the usual windows: lesion contrast, overshoot and flicker."""

import argparse
import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from peers import opencv, skimage, twelve_bits

import whe_dask as whe
from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality import halo
from whe_dask.quality.faint import TISSUES, Measurements, Table, draw_lesions
from whe_dask.quality.steadiness import PROBES_HU, flicker

SCANS = ("nifti/chest.nii.gz", "dicom/abdomen", "dicom/head-tilted-uneven")
EDGES = ((-800, 50), (-100, 60), (40, 700))


def ours(hu: np.ndarray, spacing: tuple[float, ...], preset: str | None = "all-in-one") -> np.ndarray:
    settings = {"preset": preset} if preset else {"value_range": (-1024, 3071)}
    return 255 * whe.tone_map(hu, spacing=spacing[-hu.ndim :], dtype="float32", hu_offset=0, **settings)


OPERATORS: dict[str, Callable[[np.ndarray, tuple[float, ...]], np.ndarray]] = {
    **{f"`{name}`": partial(ours, preset=name) for name in ("all-in-one", "lung", "soft-tissue", "brain")},
    "The defaults": partial(ours, preset=None),
    "OpenCV's CLAHE, 16 bits, clip 171": lambda hu, _: opencv(twelve_bits(hu), 171),
    "scikit-image's CLAHE": lambda hu, _: skimage(twelve_bits(hu)),
    "Mean of the three body windows": lambda hu, _: (
        85 * sum(windowed(hu, *WINDOWS[name]) for name in list(WINDOWS)[:3])
    ),
}


def row(name: str, table: Table) -> None:
    def cell(figures: dict) -> str:
        three = (figures["contrast"].get(5), figures["contrast"].get(12), figures["noise"])
        return " / ".join("–" if each is None else f"{each:.2f}" for each in three)

    print(
        "| " + " | ".join([name, *(cell(table[each]) if each in table else "" for each in TISSUES)]) + " |", flush=True
    )


def main() -> None:
    data = Path(os.environ.get("WHE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    parser = argparse.ArgumentParser("scripts/compare_windows", description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, help="CT in HU; by default the test data's three")
    parser.add_argument("--slices", type=int, default=12, help="of each scan")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    paths, scans = arguments.scans or [data / name for name in SCANS], []
    for path in paths:
        try:
            volume = whe.open_volume(path)
        except whe.WheError as error:
            parser.error(str(error))
        values, count = volume.data.compute(), min(arguments.slices, volume.shape[0])
        chosen = ((2 * np.arange(count) + 1) * len(values) // (2 * count)).tolist()
        scans.append(
            (values, volume.spacing, draw_lesions({z: values[z] for z in chosen}, volume.spacing[1:], (5, 12)))
        )

    print(f"Contrast at 5 mm / at 12 mm / noise\n\n| Operator | {' | '.join(TISSUES)} |\n{'|---' * 6}|")
    for name, operator in OPERATORS.items():
        found = Measurements()
        for values, spacing, lesions in scans:
            found.add(values, lesions, partial(lambda hu, f, s: f(hu, s), f=operator, s=spacing), spacing, white=255)
        row(name, found.table())
    for mode in ("slice", "volume"):
        for path in paths:
            found = whe.contrast(path, preset="all-in-one", mode=mode, slices=arguments.slices)
            row(f"`all-in-one`, {mode} mode, {path.name}", found["tissues"])

    print("\n| Edge in HU | Overshoot of `all-in-one` | Of OpenCV's CLAHE at equal contrast |\n|---|---|---|")
    for edge in EDGES:
        own = halo.measure(ours(halo.step_edge(*edge), (1, 1)))
        peer = halo.at_contrast(lambda hu, clip: opencv(twelve_bits(hu), clip), own.contrast, 1, 10000, edge)
        print(f"| {edge[0]} to {edge[1]} | {own.overshoot:.1f} | {peer.overshoot:.1f} |")

    print(f"\n| Change from slice to slice | {' | '.join(f'{hu} HU' for hu in PROBES_HU)} |\n{'|---' * 6}|")
    for path, (values, spacing, _) in zip(paths, scans, strict=True):
        changes = flicker(values, partial(ours, spacing=spacing), spacing)
        print("| " + " | ".join([path.name, *(f"{each:.1f}" for each in changes)]) + " |")


if __name__ == "__main__":
    main()
