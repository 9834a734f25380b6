"""The stages of a run that changes only the format."""

import json
from dataclasses import astuple, replace

from whe_dask.formats.record import copy_record
from whe_dask.method.ranges import Extent
from whe_dask.pipeline import targets
from whe_dask.pipeline.plan import Reading
from whe_dask.pipeline.stages.copying import convert_graph
from whe_dask.pipeline.work import Made, Work
from whe_dask.settings import HOUNSFIELD_RANGE

_EXTENT_STEP = "extent"


def convert_scan(work: Work) -> Made:
    """Write the result into the work folder.

    Its type is chosen as if all values fitted the narrowest one, which spares a pass if they do.
    """
    job, scan, journal = work.inputs.job, work.inputs.source, work.journal
    source, extent = work.copy(scan, "source") if work.plan.reading is Reading.COPY else (scan, None)
    if extent is None and (job.output.dtypes or journal.entry(_EXTENT_STEP)):
        extent = Extent(*journal.once(_EXTENT_STEP, lambda: astuple(work.inspect(source).extent)))
    like, extent = scan.replace(record=copy_record(scan, "save" if job.volume else "convert")), extent or Extent(0, 0)
    seed = json.dumps(like.record) + (work.inputs.key if job.volume else "")
    while True:
        dtype = targets.converted_dtype(job, scan, extent)
        targets.check_values_fit(job.target, job.output, dtype, work.inputs.result_channels)
        result = work.describe_result(like, dtype, _window(extent), seed)
        if any(written != dtype.name for written, _ in journal.slab_values()):
            journal.forget_slabs()
        sink, earlier = work.open_sink(result), [Extent(*each) for _, each in journal.slab_values()]
        graph = convert_graph(source.reader, sink, dtype, work.plan.slab, journal, work.watch)
        extent = sum([*earlier, *work.executor.run(graph, work.progress)], Extent())
        if targets.converted_dtype(job, scan, extent) == dtype:
            return Made(source, work.export(replace(result, window=_window(extent)), sink))
        journal.mark(_EXTENT_STEP, astuple(extent))


def _window(extent: Extent) -> tuple[float, float]:
    return HOUNSFIELD_RANGE if extent.fits_hounsfield_range else extent.ends
