"""The HTML preview: one offline file with the voxels inside."""

import base64
import html
import json
import math
import re
from importlib import resources
from typing import Any

import numpy as np

from whe_dask.display.documents import printable
from whe_dask.display.legend import legend_element
from whe_dask.formats.reader import Pick
from whe_dask.storage.deflate import zlib_compressed
from whe_dask.viewing.cuts import View

MAX_BYTES = 24_000_000

# No more are read than this, which is what fits of a smooth scan.
_MOST_VOXELS = 18e6
# The share of each plane but the one that was mapped.
_OTHER_PLANE = 0.06
_FEWEST_CUTS, _FEWEST_OTHER_CUTS = 12, 3
_TRIED_CUTS = 3
# Packing holds this many copies of a voxel, and the page's text takes this many bytes more for it.
_COPIES, _TEXT_BYTES = 3, 8


def page(view: View, memory: float = math.inf) -> bytes:
    """The page, with as many cuts as fit in its size and in so many bytes of `memory`.

    The size is judged from a few cuts, so that most of the packing is done once.
    """
    voxel_bytes = _COPIES * (view.both.source.reader.voxel_bytes + view.both.result.reader.voxel_bytes) + _TEXT_BYTES
    voxels = min(math.prod(view.shape), _MOST_VOXELS, memory / voxel_bytes)
    if voxels > MAX_BYTES / 10:
        tried = view.read([_cuts(view.shape, view.order.index(0), voxels / _FEWEST_CUTS, _TRIED_CUTS)])
        size = len(json.dumps(_packed(tried.sources[0], tried.results[0])))
        voxels = min(voxels, 0.94 * MAX_BYTES * tried.sources[0].size / size)
    while len(content := _page(view, voxels)) > MAX_BYTES:
        voxels *= 0.95 * MAX_BYTES / len(content)
    return content


def fill(template: str, **parts: str) -> bytes:
    """A template from this package with its {{names}} replaced, in one pass so that no part is taken for a name."""
    pieces = re.split(r"\{\{(\w+)\}\}", resources.files(__package__).joinpath(template).read_text("utf-8"))
    return b"".join((parts[piece] if at % 2 else piece).encode() for at, piece in enumerate(pieces))


def _page(view: View, budget: float) -> bytes:
    whole, mapped = budget >= math.prod(view.shape), view.order.index(0)
    picks = [tuple(map(np.arange, view.shape))]
    if not whole:  # Each plane gets its own sharp cuts, which show more than a volume that is coarse all over.
        main = (budget * (1 - _OTHER_PLANE * (len(view.planes) - 1)), _FEWEST_CUTS)
        other = (budget * _OTHER_PLANE, _FEWEST_OTHER_CUTS)
        picks = [_cuts(view.shape, axis, *(main if axis == mapped else other)) for axis in view.planes]
    cuts, planes, told = view.read(picks), [], []
    for number, axis in enumerate(view.planes):
        pick = picks[0 if whole else number]
        stride = max(int(at[1] - at[0]) if len(at) > 1 else 1 for other, at in enumerate(pick) if other != axis)
        plane = {
            "name": view.plane_name(axis),
            "axis": axis,
            "block": 0 if whole else number,
            "sides": view.sides(axis),
            "ruler": vars(view.ruler(axis)),
            "cuts": view.numbers(axis, pick[axis]).tolist(),
        }
        planes.append(plane | {"steps": (view.steps(axis) * stride).tolist(), "total": view.shape[axis]})
        coarse = f" at 1 pixel in {stride}" if stride > 1 else ""
        told.append(f"{len(pick[axis])} of {view.shape[axis]} {view.plane_name(axis).lower()} cuts{coarse}")
    notes = [] if whole else [f"Sampled to keep this file small: {', '.join(told)}. `whe view` shows all."]
    notes += ["The first frame is shown."] * (view.both.source.reader.frames > 1) + list(view.both.source.notes)
    blocks = [
        {"indices": [view.stored_index(a, at).tolist() for a, at in enumerate(pick)], **_packed(source, result)}
        for pick, source, result in zip(picks, cuts.sources, cuts.results, strict=True)
    ]
    data = {"planes": planes, "blocks": blocks, "order": view.order, "window": cuts.shown.usual, **vars(cuts.shown)}
    return fill(
        "page.html",
        name=html.escape(printable(view.both.source.name)),
        notes=html.escape(" ".join(notes).encode(errors="replace").decode()),
        legend=legend_element(view.both.tint),
        settings=html.escape(_settings_text(view)),
        data=json.dumps(data | {"plane": view.planes.index(mapped) if mapped in view.planes else 0}),
        script=fill("page.js").decode(),
    )


def _settings_text(view: View) -> str:
    if not view.both.settings:
        return "The result has no record of its settings."
    mask = (view.both.result.record or {}).get("mask")
    telling = {name: value for name, value in view.both.settings.items() if value is not None}
    return "\n".join(
        f"{name} = {json.dumps(value)}" for name, value in (telling | ({"mask": mask} if mask else {})).items()
    )


def _cuts(shape: tuple[int, ...], axis: int, voxels: float, fewest: int) -> Pick:
    """Evenly spread cuts across `axis`, at full resolution unless that leaves fewer than `fewest`."""
    area = math.prod(shape) / shape[axis]
    stride = math.ceil(math.sqrt(area * min(fewest, shape[axis]) / voxels))
    count = min(shape[axis], max(1, int(voxels * stride**2 / area)))
    spread = ((np.arange(count) + 0.5) * shape[axis] / count).astype(int)
    return tuple(spread if other == axis else np.arange(0, n, stride) for other, n in enumerate(shape))


def _packed(source: np.ndarray, result: np.ndarray) -> dict[str, Any]:
    """Without loss. Differences between neighbours, low bytes apart from high ones, deflate to two thirds."""
    with np.errstate(invalid="ignore", over="ignore"):
        words = source.astype("<i2", order="C")
        whole = source.dtype == words.dtype or bool((words == source).all())
    if whole:
        words = _differences(words.ravel())
        words = (words << 1) ^ (words >> 15)  # Small numbers of either sign then have a high byte of 0.
    else:
        words = source.astype("<f4", order="C").ravel()
    planes = np.ascontiguousarray(words.view(np.uint8).reshape(len(words), -1).T)
    if result.ndim == 4:  # Green, and then what red and blue have more, which is nothing wherever it is grey.
        red, green, blue = np.moveaxis(result, 3, 0)
        result = np.stack([green, red - green, blue - green])
    texts = (base64.b64encode(zlib_compressed(each)).decode() for each in (planes, _differences(result.ravel())))
    return {"whole": whole, **dict(zip(("source", "result"), texts, strict=True))}


def _differences(values: np.ndarray) -> np.ndarray:
    return np.diff(values, prepend=np.zeros(1, values.dtype))
