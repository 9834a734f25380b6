"""The panels and the labels of one scan, cut wherever a figure asks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from whe_dask.formats.volume import Volume
from whe_dask.runtime import Progress
from whe_dask.viewing.cuts import View
from whe_dask.viewing.figures.drawing import Cut, Drawing, Medium
from whe_dask.viewing.figures.outlines import whole_labels
from whe_dask.viewing.figures.panels import Panel
from whe_dask.viewing.figures.place import Crop
from whe_dask.viewing.scan import Stored

# A crop, and the numbers of the slices that are shown with it.
Stack = tuple[Crop, Sequence[int]]


@dataclass(frozen=True)
class Scene:
    """All volumes are on the grid of `view`. Of 4-D data, the first frame is shown."""

    view: View
    panels: list[Panel]
    labels: Volume | None = None

    def middle(self, axes: Sequence[int]) -> list[Stack]:
        """The whole middle cut across each of `axes`."""
        centre = np.array(self.view.shape) // 2
        return [(Crop.of(self.view, axis, centre, None), [self.view.numbers(axis, centre[axis])]) for axis in axes]

    def cuts(self, stacks: list[Stack]) -> list[Cut]:
        """Each volume is read, or mapped, in one pass over only the slices that are needed."""
        view = self.view
        indices = [np.sort(view.numbers(crop.axis, np.array(numbers))) for crop, numbers in stacks]
        picks = [crop.pick(own) for (crop, _), own in zip(stacks, indices, strict=True)]
        blocks = {volume: view.read(volume.reader, picks) for volume in self._volumes}
        cuts = []
        for at, ((crop, numbers), own) in enumerate(zip(stacks, indices, strict=True)):
            for number in numbers:
                place = np.searchsorted(own, view.numbers(crop.axis, number))
                cuts.append(
                    self._cut(crop, number, {key: each[at].take(place, crop.axis) for key, each in blocks.items()})
                )
        return cuts

    def one_by_one(self, stack: Stack, progress: Progress) -> Iterator[Cut]:
        """The cuts of a stack of any length, of which only one is in memory."""
        (crop, numbers), stored = stack, {volume: Stored(volume, progress) for volume in self._volumes}
        for each in stored.values():
            each.prepare(self.view.order[crop.axis], progress)
        for number in numbers:
            index, within = self.view.numbers(crop.axis, number), np.ix_(crop.rows, crop.columns)
            planes = {volume: self.view.cut(each, crop.axis, index)[within] for volume, each in stored.items()}
            yield self._cut(crop, number, planes)

    def drawing(self, cuts: list[Cut], medium: Medium) -> Drawing:
        view, scan = self.view, self.view.scan
        starts = {view.counted(cut.crop.axis) for cut in cuts}
        notes = [f"Slices count from 0, {starts.pop() if len(starts) == 1 else 'from the top, front or right'}."]
        if scan.reader.frames > 1:
            notes.append("This is the first frame.")
        if (stride := max(cut.crop.rows.step for cut in cuts)) > 1:
            notes.append(f"One pixel in {stride} is shown.")
        unit = "mm" if self._has_spacing else "pixels"
        return Drawing(cuts, self.panels, medium, unit, " ".join([*notes, "Not for diagnosis."]))

    @property
    def _has_spacing(self) -> bool:
        return self.view.scan.geometry != "none" and not self.view.scan.spacing_is_guess

    @property
    def _volumes(self) -> list[Volume]:
        return list(dict.fromkeys([*(panel.volume for panel in self.panels), *filter(None, [self.labels])]))

    def _cut(self, crop: Crop, number: int, planes: dict[Volume, np.ndarray]) -> Cut:
        view, axis = self.view, crop.axis
        position = f", {view.ruler(axis).text(number)}" if view.scan.geometry == "full" else ""
        pictures = [panel.shade(planes[panel.volume][None])[0] for panel in self.panels]
        labels = whole_labels(planes[self.labels][None])[0] if self.labels else None
        return Cut(crop, f"{view.plane_name(axis)} {number}{position}", view.sides(axis), pictures, labels)
