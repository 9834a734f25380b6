"""NIfTI-Zarr: OME-Zarr with a NIfTI header in the array `nifti`. Its geometry and scaling outrank OME's."""

import dataclasses
import io

import numpy as np

from whe_dask.errors import SourceError, damaged
from whe_dask.formats.description import Result
from whe_dask.formats.nifti.reader import placed, read_header
from whe_dask.formats.nifti.writer import header_of
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import Box, Reader
from whe_dask.formats.volume import Volume
from whe_dask.storage import places
from whe_dask.storage.stores import StoredArray, array_metadata, encoded

NAME, SUFFIX = "nifti", ".nii.zarr"

# That of NIfTI-2. Extensions may follow it.
_LONGEST_HEADER = 540


def with_header(volume: Volume, archive: str) -> Volume:
    place, reader = volume.name, volume.reader
    stored = StoredArray(f"{place}/{NAME}", archive)
    if stored.array.ndim != 1:
        raise damaged(place, f"its array {NAME} is no header")
    header = read_header(stored.place, io.BytesIO(stored[(slice(0, _LONGEST_HEADER),)].tobytes()))
    shape = tuple(int(header["dim"][axis]) if axis <= header["dim"][0] else 1 for axis in (3, 2, 1))
    if shape != reader.shape:
        raise SourceError(
            f"{place} has a NIfTI header for {shape} voxels, but an image of {reader.shape}. Convert its source again."
        )
    slope, intercept = header.get_slope_inter()
    if (scaling := (slope or 1, intercept or 0)) != (1, 0):
        reader = _Rescaled(reader, scaling)
    return placed(reader, header, place).replace(format=volume.format)


def write_header(result: Result) -> None:
    """For the axes as the store has them."""
    like = result.like if result.like.axes == (0, 1, 2) else result.like.replace(axes=(0, 1, 2), nifti=None)
    header = np.frombuffer(header_of(dataclasses.replace(result, like=like)).binaryblock, np.uint8)
    metadata = array_metadata(shape=header.shape, chunks=header.shape, dtype=header.dtype, compressors=None)
    for name, content in {"zarr.json": metadata, **encoded(metadata, ..., header)}.items():
        places.write_checked(f"{result.place}/{NAME}/{name}", content)


class _Rescaled(Reader):
    def __init__(self, inner: Reader, scaling: tuple[float, float]) -> None:
        self._inner, self._scaling = inner, scaling
        self.shape, self.frames, self.grain, self.overread = inner.shape, inner.frames, inner.grain, inner.overread
        self.dtype = rescaled_dtype(inner.dtype, 8 * inner.dtype.itemsize, [scaling])

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = self.empty(box)
        for plane, own in zip(self._inner.read(frame, box), out, strict=True):
            rescale(plane, *self._scaling, own)
        return out
