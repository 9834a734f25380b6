"""A run that changes only the format."""

import dataclasses
import json

from whe_dask.formats.record import new_record
from whe_dask.formats.volume import Volume
from whe_dask.method.ranges import Extent
from whe_dask.pipeline import targets
from whe_dask.pipeline.resume.workspace import Workspace
from whe_dask.pipeline.runs.base import Run, at_hand
from whe_dask.pipeline.stages import copying, exporting
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.settings import HOUNSFIELD_RANGE


class ConvertingRun(Run):
    def _make(self, workspace: Workspace) -> tuple[Volume, Volume | None]:
        """The type is chosen as if all values fitted the narrowest one, which spares a pass if they do."""
        job, journal = self.job, workspace.journal
        source, extent = self._readable(self.volume, "source", workspace)
        if extent is None and (job.output.dtypes or journal.entry("extent")):
            scan = inspection(source, self.executor, self.progress, self.plan.slab)
            extent = Extent(*journal.once("extent", lambda: dataclasses.astuple(scan.extent)))
        like = self.volume.replace(record=new_record(self.volume, None, None))
        known = extent or Extent(0, 0)
        dtype = targets.converted_dtype(job.output, self.volume, known.lowest, known.highest)
        targets.check_dtype_fits(job.target, job.output, dtype)
        result = self._result(like, dtype, _window(known), json.dumps(like.record), workspace)
        sink = exporting.open_sink(job.output, result, self.executor)
        found = copying.convert_slabs(source.reader, sink, dtype, self.plan.slab, journal, self.executor, self.progress)
        if targets.converted_dtype(job.output, self.volume, found.lowest, found.highest) != dtype:
            journal.mark("extent", dataclasses.astuple(found))
            return self._make(workspace)
        result = dataclasses.replace(result, window=_window(found))
        exporting.finish(job.output, result, sink, self.executor, self.progress)
        return source, at_hand(like, sink)


def _window(extent: Extent) -> tuple[float, float]:
    return HOUNSFIELD_RANGE if extent.fits_hounsfield_range else extent.ends
