"""Small pictures of a case for the batch's page: an axial and a coronal cut, with the outlines of its labels."""

import base64
import io
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from PIL import Image, ImageColor

from whe_dask.batch.check.gathering import opened
from whe_dask.batch.items import BatchJob
from whe_dask.display.comparison import Comparison
from whe_dask.errors import WheError
from whe_dask.formats.opening import Choice
from whe_dask.formats.placing import labels_on_grid_of
from whe_dask.formats.reader import Pick
from whe_dask.formats.volume import Volume
from whe_dask.method.colour import brightness
from whe_dask.method.values import sample_indices
from whe_dask.viewing.cuts import Shown, View, result_shades
from whe_dask.viewing.figures.outlines import outlines, whole_labels
from whe_dask.viewing.figures.place import Crop

SIDE = 160
ELEMENTS = re.compile(r'(<img alt="[^"<>]+" title="[^"<>]+" src="data:image/webp;base64,[\w+/=]+">)+')

_AXIAL, _CORONAL = 0, 1
# Lung, soft tissue and bone all show in this window, if faintly.
_WIDE_HU = (-1000, 500)
_TICK, _TICK_COLOUR = 8, (255, 210, 77)


def thumbnails(job: BatchJob, voxel: Sequence[int], has_result: bool) -> str:
    """Elements for a page, through a `voxel` of the source or else its middle. Each file is read in one pass."""
    with opened(job.source, job.reading) as scan:
        view = View.of(scan)
        centre = view.index_of(voxel) if voxel else np.array(view.shape) // 2
        axes = [axis for axis in (_AXIAL, _CORONAL) if axis in view.planes] or view.planes[:1]
        crops = [Crop.of(view, axis, centre, None) for axis in axes]
        picks = [crop.pick([centre[crop.axis]]) for crop in crops]
        *cuts, probe = view.read(scan.reader, [*picks, sample_indices(*view.shape)])
        shown = Shown.of(scan.turned(view.order), brightness(probe), job.settings and job.settings.hu_offset)
        ends = _WIDE_HU if shown.usual == "Soft tissue" and not scan.inverted else shown.windows[shown.usual]
        labels = _labels(job, view, picks)
        elements = []
        for crop, cut, own in zip(crops, cuts, labels, strict=True):
            name = f"source {view.plane_name(crop.axis).lower()} {view.numbers(crop.axis, centre[crop.axis])}"
            elements.append(
                _element(f"{name} {view.counted(crop.axis)}", _drawn(crop, shown.greys(cut, ends), own, centre))
            )
        if has_result and job.settings:
            elements.append(_element("result", _result(job, scan, crops[0], centre)))
    return "".join(elements)


def _labels(job: BatchJob, view: View, picks: list[Pick]) -> list[np.ndarray]:
    """Of all label maps in one, for each pick. Those that cannot be placed have a finding."""
    merged = [np.zeros(tuple(map(len, pick)), np.int64) for pick in picks]
    for number, file in enumerate(job.label_files):
        with suppress(WheError), opened(file.source, file.choice) as labels:
            cuts = map(whole_labels, view.read(labels_on_grid_of(labels, view.scan, job.choice).reader, picks))
            merged = [np.where(own != 0, own + number, before) for own, before in zip(cuts, merged, strict=True)]
    return merged


def _result(job: BatchJob, scan: Volume, crop: Crop, centre: np.ndarray) -> Image.Image:
    with opened(job.target, Choice()) as result:
        try:
            result = Comparison.of(scan, result).result
        except WheError:  # It has other pixels than its source, so its own middle is shown.
            centre = np.array(View.of(result).shape) // 2
            crop = Crop.of(View.of(result), crop.axis, centre, None)
        (cut,) = View.of(result).read(result.reader, [crop.pick([centre[crop.axis]])])
        return _drawn(crop, result_shades(result)(cut), None, centre)


def _drawn(crop: Crop, cut: np.ndarray, labels: np.ndarray | None, centre: np.ndarray) -> Image.Image:
    """In true proportions. Ticks at the sides of a coronal cut mark the axial one."""
    zoom, image = SIDE / crop.size.max(), Image.fromarray(np.ascontiguousarray(cut.squeeze(crop.axis)))
    size = np.maximum(np.rint(crop.size * zoom), 1).astype(int)
    to_thumbnail = zoom * crop.to_millimetres[:2]
    to_thumbnail[:, 2] += size / 2 - zoom * crop.middle
    # Shrinking first averages the pixels; the turn that follows only interpolates.
    shrunk = (
        np.minimum(image.size, np.rint(np.linalg.norm(to_thumbnail[:, :2], axis=0) * image.size)).clip(1).astype(int)
    )
    to_cut = np.linalg.inv(np.vstack([to_thumbnail, [0, 0, 1]]))[:2] + np.array([0, 0, 0.5])
    matrix = (to_cut * (shrunk / image.size)[:, None]).ravel().tolist()
    image = image.resize(tuple(shrunk), Image.Resampling.BILINEAR)
    pixels = np.array(
        image.transform(tuple(size), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR).convert("RGB")
    )

    def places(points: np.ndarray) -> tuple[np.ndarray, ...]:
        x, y = (points @ to_thumbnail[:, :2].T + to_thumbnail[:, 2]).astype(int).clip(0, size - 1).T
        return y, x

    if labels is not None and labels.any():
        edges, colours = outlines(labels.squeeze(crop.axis))
        palette = {colour: ImageColor.getrgb(colour) for colour in set(colours)}
        for share in np.linspace(0, 1, 2 + int(np.abs(to_thumbnail[:, :2]).max())) if colours else ():
            pixels[places(share * edges[:, 0] + (1 - share) * edges[:, 1])] = list(map(palette.get, colours))
    if crop.axis == _CORONAL:
        row, _ = places(np.array([[len(crop.columns) / 2, centre[_AXIAL] / crop.rows.step]]))
        pixels[row, :_TICK] = pixels[row, -_TICK:] = _TICK_COLOUR
    return Image.fromarray(pixels)


def _element(name: str, image: Image.Image) -> str:
    image.save(content := io.BytesIO(), "WebP", quality=50, method=2)
    address = f"data:image/webp;base64,{base64.b64encode(content.getvalue()).decode()}"
    return f'<img alt="{name}" title="{name}" src="{address}">'
