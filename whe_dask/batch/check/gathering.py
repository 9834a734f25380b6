"""Gathering the statistics of a scan and its label maps."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from whe_dask.batch.check import anatomy, histogram, sequence
from whe_dask.batch.check.labels import Points
from whe_dask.batch.check.slices import USUAL_OFFSET, Slices
from whe_dask.batch.check.statistics import LabelMap, Part, Region, Statistics
from whe_dask.batch.items import LabelFile
from whe_dask.errors import RunError, WheError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.placing import labels_on_grid_of, overrules_header
from whe_dask.formats.reader import cut
from whe_dask.formats.volume import Volume
from whe_dask.method.values import TISSUE_ABOVE_HU
from whe_dask.pipeline.budget import comes_in_slabs, needs_copy, usual_slab
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume.journal import Journal
from whe_dask.pipeline.stages.copying import working_copy
from whe_dask.runtime import checkpoint, no_progress
from whe_dask.storage.staging import Staging

# So many are enough to tell the part of the body, and its outline.
_SLICES_OF_A_BODY = 100
# Metal was counted for an offset this near.
_NEAR_HU = 170


class Gatherer:
    """Takes in the slabs of `scan` as they pass. Its label maps are read first, to know where to look."""

    def __init__(self, scan: Volume, choice: Choice, labels: tuple[LabelFile, ...]) -> None:
        self._scan, self._slices = scan, Slices(scan.reader.shape)
        self._labels = [self._read(each, choice) for each in labels]

    def _read(self, file: LabelFile, choice: Choice) -> tuple[LabelMap, Points | None]:
        try:
            with opened(file.source, file.choice) as labels:
                placed = labels_on_grid_of(labels, self._scan, choice, may_cut=False)
                is_overruled = any(map(overrules_header, placed.notes))
                return LabelMap(file.name, is_overruled=is_overruled), Points.of(placed.reader)
        except RunError:  # That says nothing of the file.
            raise
        except WheError as error:
            return LabelMap(file.name, problem=str(error)), None

    def watch(self, frame: int, slices: range, values: np.ndarray) -> None:
        """Take in a slab on its way through a job. That job must not fail for it, so a fault waits for `finish`."""
        with suppress(Exception):
            self._take(frame, slices, values)

    def _take(self, frame: int, slices: range, values: np.ndarray) -> None:
        for z, plane in zip(slices, values, strict=True):
            if frame == 0 and not self._slices.is_seen[z]:
                for _, points in self._labels:
                    if points:
                        points.take(z, plane)
                self._slices.take(z, plane)

    def finish(self, key: str) -> Statistics:
        """The statistics. Slices that have not passed are read now."""
        reader, slab = self._scan.reader, usual_slab(self._scan.reader.shape)
        if due := [each for each in cut(reader.shape[0], slab) if not self._slices.is_seen[each].all()]:
            with Staging() as staging:
                if needs_copy(reader, slab) and not comes_in_slabs(reader, slab):
                    reader, _ = working_copy(
                        reader, f"{staging.root}/copy", slab, Journal(), Executor.of(1), no_progress
                    )
                for slices, values in zip(due, reader.stream((0, reader.slab_box(each)) for each in due), strict=True):
                    checkpoint()
                    self._take(0, slices, values)
        with np.errstate(all="ignore"):
            return self._statistics(key)

    def _statistics(self, key: str) -> Statistics:
        scan, slices = self._scan, self._slices
        values = histogram.Values.of(slices.samples[0], scan.claim)
        miniatures, is_constant = values.like_hu(slices.miniatures), slices.ends[:, 0] == slices.ends[:, 1]
        order, flips = scan.viewing_axes
        upright = np.flip(miniatures[:: math.ceil(len(miniatures) / _SLICES_OF_A_BODY)].transpose(order), flips)
        blank, blank_ends = sequence.blank_slices(miniatures, is_constant)
        repeated, metal = sequence.repeated_slices(slices.sums, is_constant), self._metal(values.offset)
        around = miniatures[np.ix_(slices.sampled, *slices.block_of(slices.rows, slices.columns))]
        around[is_constant[slices.sampled]] = np.nan
        return Statistics(
            key=key,
            shape=list(scan.reader.shape),
            spacing=[float(f"{step:.5g}") for step in scan.spacing],
            orientation=scan.as_stored().orientation,
            counted=scan.counted_on_screen(),
            counts_backwards=scan.number_on_screen(0) > 0,
            part=Part.NOT_CT if values.offset is None else anatomy.body_part(upright),
            offset=round(values.offset or 0),
            lowest=values.end(0),
            highest=values.end(-1),
            clipped=values.piled_up(),
            noise=values.noise(slices.samples, around),
            blank=blank,
            blank_ends=blank_ends,
            repeated=repeated,
            out_of_order=sequence.out_of_order(miniatures, [*np.flatnonzero(is_constant), *blank, *repeated]),
            metal=round(float(metal.sum()), 1),
            metal_slices=np.argsort(-metal, kind="stable")[: np.count_nonzero(metal)].tolist(),
            digest="" if is_constant.all() else slices.digest(),
            outline=anatomy.outline(upright),
            labels=self._with_regions(miniatures, values.offset),
        )

    def _metal(self, offset: float | None) -> np.ndarray:
        """The cubic millimetres in each slice. With an unusual offset they were not counted."""
        counted = [
            at for at, usual in enumerate((0, USUAL_OFFSET)) if offset is not None and abs(offset - usual) < _NEAR_HU
        ]
        return np.asarray(self._slices.metal[:, counted].sum(axis=1) * math.prod(self._scan.spacing))

    def _with_regions(self, miniatures: np.ndarray, offset: float | None) -> list[LabelMap]:
        within, millilitres = anatomy.enclosed(miniatures > TISSUE_ABOVE_HU), math.prod(self._scan.spacing) / 1000

        def regions(points: Points) -> list[Region]:
            is_within = within[points.voxels[0], *self._slices.block_of(*points.voxels[1:])]
            return points.regions(len(miniatures), millilitres, offset, is_within)

        return [replace(own, regions=regions(points)) if points else own for own, points in self._labels]


@contextmanager
def opened(source: str, choice: Choice) -> Iterator[Volume]:
    """A source on the grid of its file. If it is downloaded, the copy goes when the block ends."""
    volume = open_source(source, replace(choice, untilt=False))
    try:
        yield volume
    finally:
        if volume.staging:
            volume.staging.close()
