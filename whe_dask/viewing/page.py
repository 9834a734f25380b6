"""The HTML preview: one offline file with the voxels inside."""

import html
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from itertools import islice
from typing import IO, Any

import numpy as np

from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import printable
from whe_dask.display.legend import legend_element
from whe_dask.formats.reader import Pick
from whe_dask.method.colour import brightness
from whe_dask.runtime import thread_pool
from whe_dask.viewing.cuts import Shown, View, result_shades
from whe_dask.viewing.packing import COMPRESSIONS, Compression, Levels, packed
from whe_dask.viewing.scan import Stored

USUAL_BYTES = 25_000_000

# Each plane but the one that was mapped holds this share of its cuts.
_OTHER_PLANES = 0.06
_FEWEST_CUTS, _FEWEST_OTHER_CUTS, _TRIED_CUTS = 12, 3, 16
_LONGEST_SIDE = 2048
# Packing holds this many copies of a voxel, and the page's text takes this many bytes more for it.
_COPIES, _TEXT_BYTES = 3, 8
# The size is judged from a few cuts. With this margin, the pictures seldom have to be made twice.
_MARGIN = 0.94
_THREADS, _CUTS_AT_ONCE = 2, 4


def fill(template: str, **parts: str) -> bytes:
    """A template from this package with its {{names}} replaced, in one pass so that no part is taken for a name."""
    pieces = re.split(r"\{\{(\w+)\}\}", resources.files(__package__).joinpath(template).read_text("utf-8"))
    return b"".join((parts[piece] if at % 2 else piece).encode() for at, piece in enumerate(pieces))


@dataclass(frozen=True)
class _Lossy:
    """Which cuts a page holds as pictures: so many across each axis, at one pixel in `stride`."""

    compression: Compression
    counts: dict[int, int]
    stride: int


class Page:
    """The page of a scan and its result. It is made within so many bytes of `memory`."""

    def __init__(self, source: Stored, result: Stored, shown: Shown, memory: float) -> None:
        self._source, self._result, self._shown, self._memory = source, result, shown, memory
        self._both, self._view = Comparison(source.volume, result.volume), View.of(source.volume)
        self._shade, self._levels = result_shades(result.volume), Levels.of(shown)
        self._voxel_bytes = source.reader.voxel_bytes + result.reader.voxel_bytes

    def write(self, file: IO[bytes], size: int) -> None:
        """Exactly if that fits into `size` bytes. Otherwise with the mildest loss that lets every slice in."""
        if self._may_fit_exactly(size):
            self._write_exactly(file)
        room = _MARGIN * size
        while not 0 < file.tell() <= size:
            file.seek(0)
            file.truncate()
            self._write_pictures(file, self._what_fits(room))
            room *= _MARGIN * size / file.tell()

    def _pick(self, axis: int, count: int, stride: int = 1) -> Pick:
        """So many evenly spread cuts across `axis`."""
        shape = self._view.shape
        spread = ((np.arange(count) + 0.5) * shape[axis] / count).astype(int)
        return tuple(spread if other == axis else np.arange(0, n, stride) for other, n in enumerate(shape))

    def _read(self, picks: list[Pick]) -> list[tuple[np.ndarray, np.ndarray]]:
        sources, results = (self._view.read(each.reader, picks) for each in (self._source, self._result))
        return list(zip(sources, results, strict=True))

    def _packed(self, count: int) -> dict[str, Any]:
        ((source, result),) = self._read([self._pick(self._view.slice_axis, count)])
        return packed(brightness(source), self._shade(result))

    def _may_fit_exactly(self, size: int) -> bool:
        voxels, slices = math.prod(self._view.shape), self._source.reader.shape[0]
        if voxels * (_COPIES * self._voxel_bytes + _TEXT_BYTES) > self._memory:
            return False
        return voxels < size / 10 or len(json.dumps(self._packed(2))) * slices / 2 < size

    def _write_exactly(self, file: IO[bytes]) -> None:
        view = self._view
        planes = [self._plane(axis, self._pick(axis, view.shape[axis])) for axis in view.planes]
        file.write(self._head(planes, [], {"volume": self._packed(view.shape[view.slice_axis])}))

    def _what_fits(self, room: float) -> _Lossy:
        view, main = self._view, self._view.slice_axis
        stride = math.ceil(max(view.shape) / _LONGEST_SIDE) if max(np.delete(view.shape, main)) > _LONGEST_SIDE else 1
        held = self._memory / 2 / (2 * self._voxel_bytes * math.prod(view.shape))
        share = min(_OTHER_PLANES, held * stride**2)
        counts = {
            axis: min(view.shape[axis], max(_FEWEST_OTHER_CUTS, int(share * view.shape[axis]))) for axis in view.planes
        }
        counts[main] = view.shape[main]
        tried = self._pick(main, min(_TRIED_CUTS, counts[main]), stride)
        cuts = list(self._slices(tried, stride))
        scale = sum(count / view.shape[axis] for axis, count in counts.items()) * view.shape[main] / len(cuts)
        for compression in COMPRESSIONS:
            if (excess := scale * sum(len(self._pictures(compression, *cut)) for cut in cuts) / room) <= 1:
                return _Lossy(compression, counts, stride)
        coarser = math.ceil(math.sqrt(excess * min(_FEWEST_CUTS, counts[main]) / counts[main]))
        fewer = {axis: min(count, max(1, int(count * coarser**2 / excess))) for axis, count in counts.items()}
        return _Lossy(compression, fewer, stride * coarser)

    def _slices(self, pick: Pick, stride: int) -> Iterator[tuple[np.ndarray, ...]]:
        """The source and the result of each of the picked slices, at one pixel in `stride`."""
        axis = self._view.slice_axis
        for index in pick[axis].tolist():
            yield tuple(self._view.cut(each, axis, index)[::stride, ::stride] for each in (self._source, self._result))

    def _pictures(self, compression: Compression, source: np.ndarray, result: np.ndarray) -> str:
        levels = self._levels.of_values(self._shown.in_unit(brightness(source[None])[0]))
        return f"{compression.encoded(levels)} {compression.encoded(self._shade(result))}"

    def _write_pictures(self, file: IO[bytes], lossy: _Lossy) -> None:
        view, main = self._view, self._view.slice_axis
        picks = {axis: self._pick(axis, lossy.counts[axis], lossy.stride) for axis in view.planes}
        planes = [self._plane(axis, pick) for axis, pick in picks.items()]
        file.write(self._head(planes, self._notes_on(lossy), {"levels": self._levels.table}).partition(b"</body>")[0])
        others = [axis for axis in picks if axis != main]
        blocks = dict(zip(others, self._read([picks[axis] for axis in others]), strict=True))
        with thread_pool(_THREADS) as pool:
            for axis, pick in picks.items():
                cuts = (
                    self._slices(pick, lossy.stride)
                    if axis == main
                    else zip(*(np.moveaxis(each, axis, 0) for each in blocks[axis]), strict=True)
                )
                while some := list(islice(cuts, _CUTS_AT_ONCE)):
                    for text in pool.map(lambda cut: self._pictures(lossy.compression, *cut), some):
                        file.write(f'<script type="text/plain" class="across-{axis}">{text}</script>\n'.encode())
        file.write(b"</body>\n</html>\n")

    def _notes_on(self, lossy: _Lossy) -> list[str]:
        view, (format, quality) = self._view, lossy.compression
        counts = (f"{lossy.counts[axis]} of {view.shape[axis]} {view.plane_name(axis).lower()}" for axis in view.planes)
        coarse = f", at 1 pixel in {lossy.stride}" if lossy.stride > 1 else ""
        return [
            f"Compressed with loss ({format}, quality {quality} of 100), so values are approximate.",
            f"It holds {', '.join(counts)} cuts{coarse}. A larger --page-size holds more, and `whe view` shows all.",
        ]

    def _plane(self, axis: int, pick: Pick) -> dict[str, Any]:
        view = self._view
        stride = max(int(at[1] - at[0]) if len(at) > 1 else 1 for other, at in enumerate(pick) if other != axis)
        return {
            "name": view.plane_name(axis),
            "axis": axis,
            "sides": view.sides(axis),
            "ruler": vars(view.ruler(axis)),
            "cuts": view.numbers(axis, pick[axis]).tolist(),
            "counted": view.counted(axis),
            "indices": [view.stored_index(other, at).tolist() for other, at in enumerate(pick)],
            "steps": (view.steps(axis) * stride).tolist(),
            "total": view.shape[axis],
        }

    def _head(self, planes: list[dict[str, Any]], notes: list[str], voxels: dict[str, Any]) -> bytes:
        """The page without the pictures of its cuts."""
        view, source = self._view, self._both.source
        notes = [*notes, *(["The first frame is shown."] if source.reader.frames > 1 else []), *source.notes]
        first = view.planes.index(view.slice_axis) if view.slice_axis in view.planes else 0
        data = {"planes": planes, "plane": first, "order": view.order, "window": self._shown.usual, **vars(self._shown)}
        return fill(
            "page.html",
            name=html.escape(printable(source.name)),
            notes=html.escape(" ".join(notes).encode(errors="replace").decode()),
            legend=legend_element(self._both.tint),
            settings=html.escape(_settings_text(self._both)),
            data=json.dumps(data | {"colour": bool(self._result.reader.channels)} | voxels, separators=(",", ":")),
            script=fill("page.js").decode(),
        )


def _settings_text(both: Comparison) -> str:
    if not both.settings:
        return "The result has no record of its settings."
    mask = (both.result.record or {}).get("mask")
    telling = {name: value for name, value in both.settings.items() if value is not None}
    return "\n".join(
        f"{name} = {json.dumps(value)}" for name, value in (telling | ({"mask": mask} if mask else {})).items()
    )
