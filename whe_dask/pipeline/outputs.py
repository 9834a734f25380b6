"""For each target format: where tasks write their slabs, and what then makes those a result."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from whe_dask.formats.record import to_text
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.executors import Executor
from whe_dask.pipeline.plan import export_chunks
from whe_dask.pipeline.targets import FOLDER_FORMATS
from whe_dask.pipeline.workspace import Workspace
from whe_dask.runtime import Progress, checkpoint


def export_axis(kind: str, volume: Volume) -> int | None:
    """The axis along which a single file is written: for NIfTI, the source's last. None for a folder."""
    return None if kind in FOLDER_FORMATS else volume.axes.index(0) if kind.startswith("nii") else 0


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

        chunks = export_chunks(reader.shape, self.slab, export_axis(self.kind, self.like) or 0)
        return ZarrReader.create(f"{self.workspace.folder}/result.zarr", reader, self.dtype, chunks)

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
