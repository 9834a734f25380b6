"""Reproduces the table and Figures 11 to 13 of Völgyes et al. (2018), and measures halos."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peers import opencv, skimage
from PIL import Image

import whe_dask as whe
from whe_dask.display.figures import new_figure, show, to_png
from whe_dask.quality import halo
from whe_dask.settings import HOUNSFIELD_RANGE

NAMES = ("chest", "head")
LUMINANCE = "luminance-hdr-cli"
# The operator's name and the paper's parameters for Luminance HDR, then the paper's S and entropy of chest and head.
OPERATORS = {
    "Drago": ("drago DrgBias=1", (0.904, 0.794, 5.96, 5.85)),
    "Durand": ("durand DurSigmaS=7 DurSigmaR=1.5 DurBase=4", (0.899, 0.749, 6.12, 6.18)),
    "Fattal": ("fattal FatAlpha=0.5 FatBeta=0.95 FatColor=1 FatNoise=0.002", (0.971, 0.836, 6.89, 6.15)),
    "Ferradans": ("ferradans FerRho=0.4 FerInvAlpha=5.5", (0.916, 0.835, 6.71, 7.08)),
    "Mantiuk'06": ("mantiuk06 M06Contrast=0.25 M06Saturation=0.5 M06Detail=7", (0.918, 0.828, 7.38, 7.10)),
    "Mantiuk'08": ("mantiuk08 M08ColorSaturation=1 M08ConstrastEnh=4.3", (0.976, 0.783, 6.77, 6.26)),
    "Reinhard'02": ("reinhard02 R02Key=0.02 R02Phi=1 R02Scales=false", (0.898, 0.803, 5.81, 5.86)),
    "Reinhard'05": ("reinhard05 R05Brightness=7 R05Lightness=1 R05Chroma=1", (0.908, 0.798, 6.00, 5.80)),
}
PROPOSED = (0.957, 0.949, 7.03, 6.73)
LEVELS = (2048, 512, 128, 64, 32, 16)
DOWNSCALES = (1, 4, 8, 16, 32, 64)

Images = dict[str, np.ndarray]


def luminance(operator: str, source: Path) -> np.ndarray:
    name, *parameters = operator.split()
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "out.png")
        flags = [word for each in parameters for word in f"--tmo{each}".split("=")]
        # A home of its own, because it takes defaults from the user's settings.
        environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "HOME": folder, "XDG_CONFIG_HOME": folder}
        command = [LUMINANCE, "--load", source, "--tmo", name, *flags, "--output", target]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if not target.exists():
            sys.exit(f"{LUMINANCE} failed on {source} with {name}: {done.stderr or done.stdout}")
        return np.asarray(Image.open(target).convert("L"))


def best_clip_limit(operator: Callable, limits: np.ndarray, images: Images) -> float:
    """By the summed S of both images, as the paper tuned its operators."""
    return max(limits, key=lambda c: sum(whe.metrics.structural_fidelity(x, operator(x, c)) for x in images.values()))


def table(folder: Path, images: Images, output: Path) -> None:
    results: dict[str, tuple[list[np.ndarray], tuple[float, ...] | None]] = {}
    if shutil.which(LUMINANCE):
        for name, (operator, published) in OPERATORS.items():
            results[name] = [luminance(operator, folder / f"{each}.tiff") for each in NAMES], published
    else:
        print(f"{LUMINANCE} is missing, so the paper's eight operators are left out. Debian has it in luminance-hdr.\n")
    results["whe, preset paper"] = [whe.tone_map(x, preset="paper") for x in images.values()], PROPOSED
    results["whe, defaults"] = [whe.tone_map(x.astype(np.int16) - 1024) for x in images.values()], None
    for name, operator, limits in (("scikit-image", skimage, (0.002, 0.2)), ("OpenCV", opencv, (5, 1000))):
        best = best_clip_limit(operator, np.geomspace(*limits, 13), images)
        results[f"{name} CLAHE, defaults"] = [operator(x) for x in images.values()], None
        results[f"{name} CLAHE, clip {best:.3g}"] = [operator(x, best) for x in images.values()], None
    print("The paper's figures are in brackets.\n")
    print("| Operator | Chest S | Head S | Chest entropy | Head entropy | Chest gradient | Head gradient |")
    print("|---" * 7 + "|")
    for name, (mapped, published) in results.items():
        cells = [f"{whe.metrics.structural_fidelity(*pair):.3f}" for pair in zip(images.values(), mapped, strict=True)]
        cells += [f"{whe.metrics.entropy(each):.2f}" for each in mapped]
        for at, value in enumerate(published or ()):
            cells[at] += f" ({value:.{3 if at < 2 else 2}f})"
        print("| " + " | ".join([name, *cells, *(f"{whe.metrics.gradient_magnitude(x):.3f}" for x in mapped)]) + " |")
    for at, name in enumerate(NAMES):
        montage({title: mapped[at] for title, (mapped, _) in results.items()}, 5, output / f"operators-{name}.png")


def montage(panels: Images, columns: int, path: Path) -> None:
    rows = -(-len(panels) // columns)
    figure = new_figure(3.8 * columns, 4.05 * rows)
    for number, (title, image) in enumerate(panels.items(), 1):
        show(figure.add_subplot(rows, columns, number), image, 0, 255, title)
    path.write_bytes(to_png(figure))


def approximations(chest: np.ndarray, output: Path) -> None:
    figure = Figure((10, 3.6), layout="constrained")
    plots = figure.subplots(1, 2, sharey=True)
    for number, name, values, plot in zip((11, 12), ("levels", "downscale"), (LEVELS, DOWNSCALES), plots, strict=True):
        print(f"\n| {name} | S | Seconds |\n|---|---|---|")
        panels, seconds = {}, []
        for value in values:
            whe.tone_map(chest[:64, :64], preset="paper", **{name: value})  # Loads the kernels.
            started = time.perf_counter()
            result = whe.tone_map(chest, preset="paper", workers=1, **{name: value})
            seconds.append(time.perf_counter() - started)
            fidelity = whe.metrics.structural_fidelity(chest, result)
            panels[f"{name} {value}: S {fidelity:.3f}"] = result
            print(f"| {value} | {fidelity:.3f} | {seconds[-1]:.3f} |")
        montage(panels, 3, output / f"figure-{number}.png")
        plot.loglog(values, seconds, "o-")
        plot.set_xticks(values, map(str, values))
        plot.set_xticks([], minor=True)
        plot.set(xlabel=name, ylabel="Seconds on one core")
    figure.savefig(output / "figure-13.png")


def halos() -> None:
    def ours(image: np.ndarray, clip_limit: float) -> np.ndarray:
        return 255 * whe.tone_map(image, clip_limit=clip_limit, value_range=HOUNSFIELD_RANGE, dtype="float32")

    contrast = halo.measure(ours(halo.step_edge(), whe.Settings().clip_limit)).contrast
    print("\n| Step edge, in grey levels | Local contrast | Overshoot | Steepest 16 pixels |\n|---|---|---|---|")
    for name, operator, limits in (
        ("whe", ours, (1, 100)),
        ("scikit-image CLAHE", lambda image, c: skimage(image + 1024, c), (1e-4, 1)),
        ("OpenCV CLAHE", lambda image, c: opencv(image + 1024, c), (1, 10000)),
    ):
        found = halo.at_contrast(operator, contrast, *limits)
        print(f"| {name} | {found.contrast:.1f} | {found.overshoot:.1f} | {found.slope:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce_paper", description=__doc__)
    parser.add_argument("folder", type=Path, help="with chest.tiff and head.tiff from the paper's supplement")
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-figures"), help="a folder for the pictures")
    arguments = parser.parse_args()
    try:
        images = {name: whe.open_volume(arguments.folder / f"{name}.tiff").data[0].compute() for name in NAMES}
    except whe.WheError as error:
        parser.error(str(error))
    arguments.output.mkdir(parents=True, exist_ok=True)
    table(arguments.folder.resolve(), images, arguments.output)
    approximations(images["chest"], arguments.output)
    halos()
    print(f"\nThe pictures are in {arguments.output}.")


if __name__ == "__main__":
    main()
