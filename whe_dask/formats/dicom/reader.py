"""Readers over sorted DICOM images."""

from itertools import groupby

import numpy as np

from whe_dask.formats.dicom.headers import Image
from whe_dask.formats.dicom.pixels import decode, read_spans
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import Box, Reader, reading
from whe_dask.settings import HOUNSFIELD_RANGE


class SeriesReader(Reader):
    """Decodes and rescales one image a slice."""

    def __init__(self, images: list[Image]) -> None:
        self.images = images
        self.shape, self.grain = (len(images), *images[0].encoding.shape), (1, *images[0].encoding.shape)
        kinds = {(image.encoding.dtype, image.encoding.stored, image.scaling) for image in images}
        self.dtype = np.result_type(*(rescaled_dtype(dtype, bits, [scaling]) for dtype, bits, scaling in kinds))
        if self.dtype.kind == "u" and images[0].encoding.ct and images[0].hounsfield:  # Padding becomes air.
            narrow = self.dtype.itemsize == 1 or max(bits for _, bits, _ in kinds) < 16
            self.dtype = np.result_type(np.int16 if narrow else self.dtype, np.int16)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = np.empty([side.stop - side.start for side in box], self.dtype)
        for file, group in groupby(zip(self.images[box[0]], out, strict=True), lambda pair: pair[0].file):
            with reading(str(file)), file.open() as stream:
                for image, target in group:
                    values, padding = decode(read_spans(stream, image.spans), image.encoding, image.scaling)
                    rescale(values[box[1:]], *image.scaling, target)
                    if padding is not None and not image.inverted and image.record is None:
                        target[padding[box[1:]]] = 0 if self.dtype.kind == "u" else HOUNSFIELD_RANGE[0]
        return out


class EvenReader(Reader):
    """`count` slices with even gaps, interpolated linearly from slices at `distances`.

    Values are first held within `limits`, so that padding and metal bleed no further than air and bone would.
    """

    def __init__(
        self, inner: Reader, distances: np.ndarray, count: int, limits: tuple[float, float] | None = None
    ) -> None:
        self.inner, self.distances, self.limits = inner, distances, limits
        self.shape, self.grain = (count, *inner.shape[1:]), inner.grain
        self.dtype = np.dtype(np.float32)
        even = np.linspace(distances[0], distances[-1], count)
        # Rounded, so that a slice that is in place already is copied exactly.
        self._places = np.interp(even, distances, np.arange(len(distances))).round(4)

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = np.empty([side.stop - side.start for side in box], self.dtype)
        planes: dict[int, np.ndarray] = {}
        for target, place in zip(out, self._places[box[0]], strict=True):
            before, after = int(place), int(np.ceil(place))
            planes = {z: planes[z] if z in planes else self._plane(z, box) for z in {before, after}}
            target[...] = planes[before] + (planes[after] - planes[before]) * np.float32(place - before)
        return out

    def limited(self, lo: float, hi: float) -> Reader:
        return EvenReader(self.inner, self.distances, self.shape[0], (lo, hi))

    def _plane(self, z: int, box: Box) -> np.ndarray:
        plane = self.inner.read(0, (slice(z, z + 1), *box[1:]))[0].astype(np.float32)
        return plane.clip(*self.limits) if self.limits else plane
