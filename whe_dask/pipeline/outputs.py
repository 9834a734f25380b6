"""For each target format: where tasks write their slabs, and what then makes those a result."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.formats.record import to_text
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.workspace import Workspace
from whe_dask.runtime import Progress, checkpoint


@dataclass(frozen=True)
class Output:
    """The result has the geometry and record of `like`, values of `dtype`, and is to be shown in `window`."""

    kind: str
    like: Volume
    dtype: np.dtype[Any]
    window: tuple[float, float]
    slab: int
    workspace: Workspace

    def sink(self, seed: str) -> Any:
        """Where tasks write. `seed` stands for all that shapes the values."""
        reader: Any = self.like.reader
        if self.kind == "zarr":
            from whe_dask.formats.omezarr_writer import ZarrWriter

            return ZarrWriter.create(self.workspace.result, self.like, self.dtype, self.slab)
        if self.kind == "dicom":
            from whe_dask.formats.dicom.writer import DicomWriter

            return DicomWriter(self.workspace.result, reader.images, self.like.record or {}, seed, self.window)

        from whe_dask.formats.stores import ZarrReader

        # NIfTI is written along its last stored axis. If that is not the slice axis, chunks are cut across it too.
        chunks = [min(self.slab, reader.shape[0]), *reader.shape[1:]]
        if self.kind.startswith("nii") and (across := self.like.axes.index(0)):
            chunks[across] = max(1, reader.shape[across] * chunks[0] // reader.shape[0])
        return ZarrReader.create(f"{self.workspace.folder}/result.zarr", reader, self.dtype, tuple(chunks))

    def complete(self, sink: Any, executor: Executor, progress: Progress) -> None:
        path = self.workspace.result
        if self.kind == "zarr":
            from whe_dask.formats.omezarr_writer import seal

            seal(path, self.like, self.window)
        elif self.kind == "png":
            from whe_dask.formats.pictures import write_png

            write_png(self.like.replace(reader=sink), path, to_text(self.like.record))
        elif self.kind == "tif":
            from whe_dask.formats.tiff import write_tiff

            write_tiff(self.like.replace(reader=sink), path)
        elif self.kind != "dicom":
            from whe_dask.formats.nifti_writer import write_nifti

            def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
                items = list(items)
                for done, result in enumerate(executor.in_order(function, items), 1):
                    checkpoint()
                    yield result
                    progress("Writing", done, len(items))

            write_nifti(self.like.replace(reader=sink), path, self.kind == "nii.gz", mapper)
