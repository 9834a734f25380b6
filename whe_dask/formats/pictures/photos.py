"""PNG, JPEG and BMP."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from whe_dask.errors import corrupt
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.pictures.names import format_by_content
from whe_dask.formats.pictures.reader import Facts, Picture, PictureReader, upright
from whe_dask.formats.reader import MAX_DEFLATE_RATIO, check_size
from whe_dask.formats.record import KEY, apply_record, from_text, to_text
from whe_dask.formats.volume import Volume

_ORIENTATION_TAG = 274
# Each with the most pixels that a bit of the file can stand for: a JPEG block of 8 × 8, or a run in a BMP.
_OPENERS = {
    "png": (PngImagePlugin.PngImageFile, MAX_DEFLATE_RATIO),
    "jpeg": (JpegImagePlugin.JpegImageFile, 64),
    "bmp": (BmpImagePlugin.BmpImageFile, 64),
}


@dataclass(frozen=True)
class Photo(Picture):
    format: str

    def header(self) -> Any:
        """Opened without Pillow's own limit on pixels, which is lower than ours."""
        opener, densest = _OPENERS[self.format]
        image = opener(self.path)
        try:
            check_size(self.path, (1, image.height, image.width))
            if image.width * image.height > 8 * densest * Path(self.path).stat().st_size:
                raise corrupt(self.path, f"it is too small for its {image.width} × {image.height} pixels")
        except BaseException:
            image.close()
            raise
        return image

    def load(self) -> np.ndarray:
        with self.header() as image:
            exif = Image.Exif()
            exif.load(image.info.get("exif", b""))
            if self.as_indices and image.mode in ("P", "1"):
                pixels = np.asarray(image).astype(np.uint8)
            elif self.format == "png":  # Pillow would cut 16-bit colour to 8 bits without a word.
                pixels = imagecodecs.png_decode(Path(self.path).read_bytes())
            else:
                pixels = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        return upright(pixels, exif.get(_ORIENTATION_TAG))


def open_photo(path: str) -> Volume:
    photo = Photo(path, format_by_content(path))
    with photo.header() as image:
        volume = Facts().volume(PictureReader([photo]), path, photo.format, (path,))
        return apply_record(volume, from_text(image.info.get(KEY)))


def unfit_for_png(volume: Volume) -> str:
    if volume.reader.frames * volume.reader.shape[0] == 1:
        return ""
    return f"can hold one slice, but {volume.name} has several. Write .tif, .nii.gz, .zarr or --format png-slices."


def write_png(result: Result, mapper: Mapper) -> None:
    """The record goes in a chunk after the header."""
    encoded = imagecodecs.png_encode(np.ascontiguousarray(result.like.reader.slab(0, range(1))[0]))
    chunk = b"tEXt" + KEY.encode() + b"\0" + to_text(result.like.record).encode()
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", imagecodecs.zlib_crc32(chunk))
    after_header = 33
    Path(result.place).write_bytes(bytes(encoded[:after_header]) + framed + bytes(encoded[after_header:]))
