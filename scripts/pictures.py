"""Draws the pictures of the phantom that the docs show, and writes the Python reference."""

import argparse
import io
import tempfile
from pathlib import Path

import numpy as np
import reference
from matplotlib.figure import Figure
from PIL import Image

import whe_dask as whe
from whe_dask.display.figures import new_figure, show, to_png
from whe_dask.display.greys import WINDOWS
from whe_dask.quality import heat_map
from whe_dask.quality.phantom import chest, chest_and_head
from whe_dask.viewing.demo import write_phantom

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
ROWS = {
    "strength": [{"preset": "ct2", "strength": s} for s in (0, 0.5, 1, 2)],
    "exponent": [{"exponent": a, "clip_limit": 20} for a in (0, 1, 2, 3)],
    "clip-limit": [{"clip_limit": c} for c in (1, 4, 8, 30)],
    "value-range": [{"value_range": r} for r in ("auto", "data", (-1024, 400), (-300, 500))],
    "levels": [{"levels": 1024}, {"levels": 64}, {"levels": 16}, {"levels": 16, "dither_levels": True}],
    "downscale": [{"downscale": n} for n in (1, 12, 48, 192)],
    "reach": [{"reach": 1}, {"reach": 0.1}, {"cutoff": 60}, {"cutoff": 30, "exponent": 0}],
    "kernels": [
        *({"distance": name, "exponent": 2} for name in ("euclidean", "manhattan", "maximum")),
        {"exponent": (1, 3), "factors": (1, 300)},
    ],
    "masks": [{"mask": None}, {"mask": "fov"}, {"mask": "body"}],
    "presets": [
        {"preset": name}
        for name in ("ct2-colour", "ct2", "ct-colour", "ct", "all-in-one", "paper", "soft-tissue", "lung", "brain")
    ],
}


def draw(name: str, panels: list[tuple[str, np.ndarray, float, float]], aspect: float = 1) -> None:
    height, width = panels[0][1].shape[:2]
    figure = new_figure(3.1 * len(panels), 3 * aspect * height / width + 0.4)
    for axes, (title, image, black, white) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        show(axes, image, black, white, title, aspect=aspect, interpolation="bilinear")
    save(figure, name)


def save(figure: Figure, name: str) -> None:
    Image.open(io.BytesIO(to_png(figure))).convert("RGB").save(FOLDER / f"{name}.jpg", quality=88, subsampling=0)


def before_and_after() -> None:
    phantom = chest_and_head(72, 448)
    values, figure = phantom.data.compute(), new_figure(12.4, 5.9)
    cuts = {
        ("Lung", "Soft tissue", "Bone"): (values[36], np.s_[55:405, :]),
        ("Brain", "Soft tissue", "Bone"): (values[103], np.s_[105:345, 70:378]),
    }
    for row, (names, (plane, shown)) in zip(figure.subplots(2, 4), cuts.items(), strict=True):
        result = whe.tone_map(plane, spacing=phantom.spacing[1:], preset="ct2-colour")
        panels = [
            *((f"{name} window", plane, WINDOWS[name]) for name in names),
            ("Preset ct2-colour", result, (0, 255)),
        ]
        for axes, (title, image, ends) in zip(row, panels, strict=True):
            show(axes, image[shown], *ends, title, interpolation="bilinear")
    save(figure, "before-after")


def heat_maps() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scan, _ = write_phantom(folder, overwrite=False)
        found = {name: whe.contrast(scan, preset=name, slices=12)["every_step"] for name in ("ct2-colour", "ct2")}
    figure = new_figure(heat_map.WIDTH_INCHES, sum(map(heat_map.height_inches, found.values())))
    for part, (name, steps) in zip(figure.subfigures(2, 1), found.items(), strict=True):
        heat_map.draw_heat_map(part, steps, f"{name} on the phantom")
    save(figure, "every-step")


def main() -> None:
    argparse.ArgumentParser("scripts/draw_docs", description=__doc__).parse_args()
    reference.PAGE.write_text(reference.page(), "utf-8")
    FOLDER.mkdir(exist_ok=True)
    phantom = chest()
    values, spacing = phantom.data.compute(), phantom.spacing
    plane, body = values[len(values) // 2], slice(55, 345)
    before_and_after()
    heat_maps()
    y, x = np.ogrid[-1 : 1 : plane.shape[0] * 1j, -1 : 1 : plane.shape[1] * 1j]
    padded = np.where(x * x + y * y < 1, plane, -3024)
    for name, row in ROWS.items():
        image, rows = (padded, slice(None)) if name == "masks" else (plane, body)
        titles = [", ".join(f"{key} {value}" for key, value in each.items()) for each in row]
        results = [whe.tone_map(image, spacing=spacing[1:], **each)[rows] for each in row]
        draw(name, [(title, result, 0, 255) for title, result in zip(titles, results, strict=True)])
    cuts = {mode: whe.tone_map(values, spacing=spacing, mode=mode)[::-1, 200] for mode in ("slice", "volume")}
    draw("modes", [(f"mode {mode}", cut, 0, 255) for mode, cut in cuts.items()], spacing[0] / spacing[2])


if __name__ == "__main__":
    main()
