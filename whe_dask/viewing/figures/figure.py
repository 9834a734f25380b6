"""The public function that draws a scan."""

import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from whe_dask import checks
from whe_dask.display.comparison import Comparison
from whe_dask.display.documents import check_document, document, write_document
from whe_dask.errors import ArgumentError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.arrays import warn_of_no_spacing
from whe_dask.pipeline.in_memory import Held, is_image
from whe_dask.pipeline.job import chosen_access
from whe_dask.pipeline.masks import parse_mask, placed_on
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.places import PathLike
from whe_dask.viewing.cuts import Shown, View
from whe_dask.viewing.figures import movies, place
from whe_dask.viewing.figures.drawing import PAPER, SCREEN, ScanFigure
from whe_dask.viewing.figures.outlines import middle_of_largest
from whe_dask.viewing.figures.panels import Panel, Panels, is_a_picture
from whe_dask.viewing.figures.scene import Scene, Stack
from whe_dask.viewing.scan import Scan, Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg", *movies.WRITERS)
MOST_PANELS = 400


def figure(
    source: Any,
    result: Any = None,
    *,
    output: PathLike | None = None,
    show: Any = None,
    slice: int | str | slice | range | None = None,
    at: Any = None,
    plane: Any = None,
    field: float | None = None,
    labels: Any = None,
    fps: float = 10,
    preset: str | Settings | None = None,
    config: PathLike | None = None,
    mask: Any = None,
    labels_by: str | None = None,
    series: str | int | None = None,
    axis: Any = None,
    spacing: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    storage_options: Any = None,
    anonymous: bool = False,
    **settings: Any,
) -> "Figure":
    """Draw a place in a scan, in windows and tone-mapped. Returns a Matplotlib figure, which needs no display.

    By default it has the usual windows beside `ct2-colour`, in the middle slice. The pixels are those that `process`
    would write, but only the slices that are shown are mapped.

    Parameters
    ----------
    source, result
        A path, or anything that `tone_map` or `tone_map_image` takes; and a result that is on its grid.
    output
        A .png, .pdf or .svg file to write. Or a movie, as .gif, .webp or .mp4; its last frame is then returned.
    show
        The panels, in a list or with commas: windows by name or as "LEVEL/WIDTH", presets, config files, `Settings`,
        or `"result"`. A name that is both means the window.
    slice
        A slice of the first plane, counted from 0 and from the patient's top, front or right. A range, as
        "A:B:STEP" or as Python's, makes a contact sheet or a movie. A movie has all slices by default.
    at
        A point (x, y, z) in RAS+ millimetres, through which the planes go.
    plane
        Some of axial, coronal and sagittal. By default that of the scan's slices.
    field
        The millimetres to crop to, around that point.
    labels
        A label map to outline: a path, an image or an array. By default the planes go through its largest region.
    fps
        Slices a second, in a movie.
    preset, config, **settings
        A preset or a config adds its panel, in place of `ct2-colour`. The settings apply to each mapped panel.
    axis, spacing
        As for `open_volume`, `tone_map` or `tone_map_image`, whichever takes the source.

    The other parameters are those of `process`.

    Examples
    --------
    >>> import whe_dask as whe
    >>> drawn = whe.figure(whe.phantom(12, 96), show="lung,ct2-colour", plane="axial,coronal", field=200)
    >>> [panel.get_title() for panel in drawn.axes[:2]]
    ['Lung (−1350 to 150 HU)', 'ct2-colour']
    """
    progress = progress or no_progress
    # A misspelt keyword is refused even if no panel is mapped.
    Settings().updated({name: value for name, value in settings.items() if not hasattr(Settings, name)})
    if field is not None:
        field = checks.number("field", field, "a positive number of millimetres", lambda mm: 1e-6 < mm < math.inf)
    rate = checks.number("fps", fps, "a number from 0.1 to 50", lambda each: 0.1 <= each <= 50)
    with chosen_access(storage_options, anonymous, config).granted():
        opened = _Opened(source, result, Choice.of(series, labels_by=labels_by), axis, spacing)
        view, outlined, inside = View.of(opened.source), opened.labels(labels), parse_mask(mask).through(opened.labels)
        inputs = list(filter(None, (opened.source, opened.result, outlined, inside.voxels)))
        path = output and check_document(output, SUFFIXES, inputs, overwrite)
        suffix = os.path.splitext(path or "")[1].lower()  # noqa: PTH122 - it may be a URL
        movies.check_can_write(suffix)
        is_movie, axes = suffix in movies.WRITERS, place.plane_axes(view, plane)
        numbers = _numbers(view, axes, slice, is_movie)
        centre = None if at is None else place.voxel_at(view, at)

        outlined = outlined and Stored(outlined, progress).volume
        if centre is None:
            centre = _usual_centre(view, outlined)
        crops = [place.Crop.of(view, axes[0], centre, field)]
        if numbers and len(numbers) == 1:
            centre[axes[0]] = view.numbers(axes[0], numbers[0])
        crops += [place.Crop.of(view, each, centre, field) for each in axes[1:]]
        stacks: list[Stack] = [(crop, [int(view.numbers(crop.axis, centre[crop.axis]))]) for crop in crops]
        stacks[0] = (crops[0], numbers or stacks[0][1])

        scan = Scan(opened.source, opened.choice, progress)
        shown = Shown.of(scan.volume, scan.inspection.sample, settings.get("hu_offset"))
        panels = Panels(scan, shown, opened.result, settings, inside).chosen(show, preset, config)
        if scan.volume.format == "array" and scan.volume.geometry == "none" and shown.unit:
            warn_of_no_spacing()
        scene = Scene(view, panels, outlined)
        if path and is_movie:
            return _movie(scene, stacks[0], path, movies.WRITERS[suffix], rate, progress)
        drawn = _still(scene, stacks)
        if path:
            write_document(path, drawn.encoded(suffix[1:]))
        return drawn


def glance(volume: Volume) -> tuple[bytes, dict[str, int]]:
    """What a notebook shows of a volume: a PNG of its middle cuts, in the usual window unless it is a picture."""
    if is_a_picture(volume):
        panel = Panel.of_result(volume)
    else:
        scan = Scan(volume, Choice())
        panel = Panel.of_window(scan.volume, scan.shown, scan.shown.usual)
    scene = Scene(View.of(volume), [panel])
    return _still(scene, scene.middle(scene.view.planes))._repr_png_()


class _Opened:
    """A figure's `source`, and its `result` on the same grid. Either may be a path or be in memory."""

    def __init__(self, source: Any, result: Any, choice: Choice, axis: Any, spacing: Any) -> None:
        self._held, self.choice, self.result = None, choice, None
        if _is_path(source):
            self.choice = Choice.of(choice.series, axis, spacing=spacing, labels_by=choice.labels_by)
            if _is_path(result):
                both = Comparison.open(source, result, self.choice)
                self.source, self.result = both.source, both.result
            else:
                self.source = open_source(places.absolute(source), self.choice)
            _tell(self.source)
        elif isinstance(source, Volume) and axis is None and spacing is None:
            self.source = source
        else:
            self._held = Held.of(source, axis, spacing, is_colour=not is_image(source) and np.ndim(source) == 4)
            self.source = self._held.volume()
        if result is not None and self.result is None:
            own = self._other(result)
            self.result = Comparison.of(self.source, own).result if _has_grid(result) else own

    def labels(self, given: Any) -> Volume | None:
        """A label map or a mask, on the grid of the source."""
        if given is None:
            return None
        if _is_path(given) and not places.exists(places.absolute(given)):
            raise ArgumentError(f"{places.absolute(given)} does not exist. Check the path.")
        own = self._other(given)
        return _tell(placed_on(own, self.source, self.choice)) if _has_grid(given) else own

    def _other(self, given: Any) -> Volume:
        if _is_path(given):
            return open_source(places.absolute(given))
        if isinstance(given, Volume):
            return given
        if is_image(given):
            return Held.of(given).volume()
        return (self._held or Held.of(self.source)).lend_to(given).replace(files=(), staging=None)


def _is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def _has_grid(thing: Any) -> bool:
    return _is_path(thing) or is_image(thing)


def _tell(volume: Volume) -> Volume:
    for note in volume.notes:
        log.warning(note)
    return volume.replace(notes=())


def _numbers(view: View, axes: list[int], given: Any, is_movie: bool) -> range | None:
    """The slices of the first plane, if the user chose them."""
    if is_movie and given is not None and not place.is_range(given):
        raise ArgumentError("A movie needs a range of slices, such as 40:80. Leave out the slice for all of them.")
    if len(axes) > 1 and (is_movie or place.is_range(given)):
        raise ArgumentError("A movie or a contact sheet goes through one plane. Choose axial, coronal or sagittal.")
    return (
        None if given is None and not is_movie else place.slice_numbers(view, axes[0], ":" if given is None else given)
    )


def _usual_centre(view: View, labels: Volume | None) -> np.ndarray:
    """The middle of the largest outline, or else of the scan."""
    if labels:
        if (voxel := middle_of_largest(labels.reader)) is not None:
            return view.index_of(voxel)
        log.warning("The label map is empty within the scan, so there is no outline.")
    return np.array(view.shape) // 2


def _still(scene: Scene, stacks: list[Stack]) -> ScanFigure:
    if (count := len(scene.panels) * sum(len(numbers) for _, numbers in stacks)) > MOST_PANELS:
        raise ArgumentError(
            f"The figure would have {count} panels, and may have {MOST_PANELS}. Give a step, as in 0:200:10, "
            "show fewer panels, or write a movie."
        )
    return scene.drawing(scene.cuts(stacks), PAPER).figure


def _movie(scene: Scene, stack: Stack, path: str, write: movies.Writer, rate: float, progress: Progress) -> ScanFigure:
    cuts, count = scene.one_by_one(stack, progress), len(stack[1])
    drawing = scene.drawing([next(cuts)], SCREEN)
    canvas = FigureCanvasAgg(drawing.figure)

    def frames() -> Iterator[np.ndarray]:
        for done in range(1, count + 1):
            if done > 1:
                drawing.show([next(cuts)])
            canvas.draw()
            progress("Drawing", done, count)
            yield np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])

    with document(path) as file:
        write(file, frames(), count, rate)
    return drawing.figure
