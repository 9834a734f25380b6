"""The reader of sorted DICOM images."""

from itertools import groupby

import numpy as np

from whe_dask.errors import reading
from whe_dask.formats.dicom.headers import Image
from whe_dask.formats.dicom.pixels import decode, read_spans
from whe_dask.formats.raw import rescale, rescaled_dtype
from whe_dask.formats.reader import Box, Reader
from whe_dask.settings import HOUNSFIELD_RANGE


class SeriesReader(Reader):
    """Decodes and rescales one image a slice."""

    widened = True

    def __init__(self, images: list[Image]) -> None:
        self.images, self.channels = images, images[0].encoding.channels
        self.shape, self.grain = (len(images), *images[0].encoding.shape), (1, *images[0].encoding.shape)
        types = {(image.encoding.dtype, image.encoding.stored, image.scaling) for image in images}
        self.dtype = np.result_type(*(rescaled_dtype(dtype, bits, [scaling]) for dtype, bits, scaling in types))
        if self.dtype.kind == "u" and images[0].encoding.ct and images[0].hounsfield:  # Padding becomes air.
            narrow = self.dtype.itemsize == 1 or max(bits for _, bits, _ in types) < 16
            self.dtype = np.result_type(np.int16 if narrow else self.dtype, np.int16)

    def origin(self, z: int) -> tuple[str, int]:
        return str(self.images[z].file), self.images[z].frame or 0

    def read(self, frame: int, box: Box) -> np.ndarray:
        out = self.empty(box)
        for file, group in groupby(zip(self.images[box[0]], out, strict=True), lambda each: each[0].file):
            with reading(str(file)), file.open() as stream:
                for image, target in group:
                    values, padding = decode(read_spans(stream, image.spans), image.encoding, image.scaling)
                    rescale(values[box[1:]], *image.scaling, target)
                    if padding is not None and not image.inverted and image.record is None:
                        target[padding[box[1:]]] = 0 if self.dtype.kind == "u" else HOUNSFIELD_RANGE[0]
        return out
