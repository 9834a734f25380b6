"""A run that changes only the format."""

import dataclasses
import json
from dataclasses import replace

from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Whole, has_labelled_regions
from whe_dask.formats.opening import open_source
from whe_dask.formats.placing import labels_on_grid_of
from whe_dask.formats.record import new_record
from whe_dask.formats.resampling import as_labels, untilted
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.method.ranges import Extent
from whe_dask.pipeline import targets
from whe_dask.pipeline.resume.workspace import Workspace
from whe_dask.pipeline.runs.base import Run, at_hand
from whe_dask.pipeline.stages import copying, exporting
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.settings import HOUNSFIELD_RANGE


class ConvertingRun(Run):
    def _open(self) -> tuple[Volume, Mask[Volume]]:
        """Labels are never interpolated."""
        job = self.job
        volume, mask = (self._following(*job.follows), Mask[Volume]()) if job.follows else super()._open()
        if job.is_label:
            volume = as_labels(volume)
        elif volume.resampled and job.is_label is None and has_labelled_regions(volume):
            volume = as_labels(volume).noting(
                "It looks like a label map, so it is resampled by nearest neighbour. "
                "If it is a scan, use `whe batch --convert --scans`."
            )
        if job.is_label and job.output.dtypes and volume.dtype.kind == "f":
            volume = volume.replace(reader=Whole(volume.reader, volume.name))
        return volume, mask

    def _following(self, name: str, grid: VoxelGrid) -> Volume:
        """On its scan's grid, with the very header that the scan's result gets."""
        labels = open_source(self.job.source, replace(self.choice, untilt=False, spacing=None))
        placed = labels_on_grid_of(labels, grid.volume(name, labels.reader.frames), self.choice, may_cut=False)
        return untilted(placed) if self.choice.untilt else placed

    def _make(self, workspace: Workspace) -> tuple[Volume, Volume | None]:
        """The type is chosen as if all values fitted the narrowest one, which spares a pass if they do."""
        job, journal = self.job, workspace.journal
        source, extent = self._readable(self.volume, "source", workspace)
        if extent is None and (job.output.dtypes or journal.entry("extent")):
            scan = inspection(source, self.executor, self.progress, self.plan.slab)
            extent = Extent(*journal.once("extent", lambda: dataclasses.astuple(scan.extent)))
        like = self.volume.replace(record=new_record(self.volume, None, None))
        known = extent or Extent(0, 0)
        dtype = targets.converted_dtype(job.output, self.volume, known.lowest, known.highest, bool(job.is_label))
        targets.check_values_fit(job.target, job.output, dtype, self.channels)
        result = self._result(like, dtype, _window(known), json.dumps(like.record), workspace)
        sink = exporting.open_sink(job.output, result, self.executor)
        found = copying.convert_slabs(source.reader, sink, dtype, self.plan.slab, journal, self.executor, self.progress)
        if targets.converted_dtype(job.output, self.volume, found.lowest, found.highest, bool(job.is_label)) != dtype:
            journal.mark("extent", dataclasses.astuple(found))
            return self._make(workspace)
        result = replace(result, window=_window(found))
        exporting.finish(job.output, result, sink, self.executor, self.progress)
        return source, at_hand(like, sink)


def _window(extent: Extent) -> tuple[float, float]:
    return HOUNSFIELD_RANGE if extent.fits_hounsfield_range else extent.ends
