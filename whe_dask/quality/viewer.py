"""The HTML preview: one offline file with the voxels inside."""

import base64
import html
import json
import math
import re
import zlib
from importlib import resources
from typing import Any

import numpy as np

from whe_dask.quality.cuts import Pick, View
from whe_dask.quality.pairs import printable

MAX_BYTES = 24_000_000

# First guesses at what fits, in voxels: a smooth scan whole, and a sample of a noisy one.
_WHOLE_VOXELS, _SAMPLED_VOXELS = 14e6, 10e6
_FEWEST_CUTS = 12


def viewer(view: View) -> bytes:
    voxels = math.prod(view.shape)
    budget = voxels if voxels <= _WHOLE_VOXELS else _SAMPLED_VOXELS
    while len(page := _page(view, budget)) > MAX_BYTES:
        budget *= 0.9 * MAX_BYTES / len(page)
    return page


def fill(template: str, **parts: str) -> bytes:
    """A template from this package with its {{names}} replaced, in one pass so that no part is taken for a name."""
    text = resources.files(__package__).joinpath(template).read_text("utf-8")
    return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], text).encode()


def _page(view: View, budget: float) -> bytes:
    whole = budget >= math.prod(view.shape)
    # Each plane gets its own sharp cuts, which show more than one volume that is coarse in every direction.
    shares = np.array([2 if axis == view.order.index(0) else 1 for axis in view.planes])
    picks = [tuple(map(np.arange, view.shape))]
    if not whole:
        picks = [
            _cuts(view.shape, axis, budget * share)
            for axis, share in zip(view.planes, shares / shares.sum(), strict=True)
        ]
    sources, results = view.read(picks)
    unit, windows = view.windows(sources)
    planes, told = [], []
    for number, axis in enumerate(view.planes):
        pick = picks[0 if whole else number]
        stride = max(int(at[1] - at[0]) if len(at) > 1 else 1 for other, at in enumerate(pick) if other != axis)
        plane = {
            "name": view.plane_name(axis),
            "axis": axis,
            "block": 0 if whole else number,
            "sides": view.sides(axis),
        }
        planes.append(plane | {"steps": (view.steps(axis) * stride).tolist(), "total": view.shape[axis]})
        coarse = f" at 1 pixel in {stride}" if stride > 1 else ""
        told.append(f"{len(pick[axis])} of {view.shape[axis]} {view.plane_name(axis).lower()} cuts{coarse}")
    notes = [] if whole else [f"Sampled to keep this file small: {', '.join(told)}."]
    notes += ["The first frame is shown."] * (view.pair.source.reader.frames > 1) + list(view.pair.source.notes)
    blocks = [
        {"indices": [view.stored_index(a, at).tolist() for a, at in enumerate(pick)], **_packed(source, result)}
        for pick, source, result in zip(picks, sources, results, strict=True)
    ]
    data = {"planes": planes, "blocks": blocks, "unit": unit, "windows": windows, "order": view.order}
    return fill(
        "viewer.html",
        name=html.escape(printable(view.pair.source.name)),
        notes=html.escape(" ".join(notes)),
        data=json.dumps(data),
        script=fill("viewer.js").decode(),
    )


def _cuts(shape: tuple[int, ...], axis: int, voxels: float) -> Pick:
    """Evenly spread cuts across `axis`, at full resolution unless that leaves too few."""
    area = math.prod(shape) / shape[axis]
    stride = math.ceil(math.sqrt(area * min(_FEWEST_CUTS, shape[axis]) / voxels))
    count = min(shape[axis], max(1, int(voxels * stride**2 / area)))
    spread = ((np.arange(count) + 0.5) * shape[axis] / count).astype(int)
    return tuple(spread if other == axis else np.arange(0, n, stride) for other, n in enumerate(shape))


def _packed(source: np.ndarray, result: np.ndarray) -> dict[str, Any]:
    """Without loss. Differences between neighbours, low bytes apart from high ones, deflate to two thirds."""
    with np.errstate(invalid="ignore", over="ignore"):
        narrow = source.astype("<i2")
        whole = bool((narrow == source).all())
        words = np.diff(narrow.ravel(), prepend=np.zeros(1, "<i2")) if whole else source.astype("<f4").ravel()
    planes = words.view(np.uint8).reshape(len(words), -1).T
    texts = (base64.b64encode(zlib.compress(each.tobytes(), 3)).decode() for each in (planes, result))
    return {"whole": whole, **dict(zip(("source", "result"), texts, strict=True))}
