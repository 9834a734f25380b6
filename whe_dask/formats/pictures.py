"""PNG, JPEG, and folders of pictures as stacks."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin, PngImagePlugin

from whe_dask.errors import SourceError
from whe_dask.formats.pages import Page, PageReader, upright
from whe_dask.formats.reader import MAX_DEFLATE_RATIO, check_size, damaged, reading
from whe_dask.formats.record import KEY, apply_record, from_text
from whe_dask.formats.tiff import only_page
from whe_dask.formats.volume import Volume, axial_affine

_ORIENTATION_TAG = 274


@dataclass(frozen=True)
class _Photo:
    """A PNG or JPEG file."""

    path: str
    kind: str

    def header(self) -> Any:
        """Opened without Pillow's own limit on pixels, which is lower than ours."""
        image = (PngImagePlugin.PngImageFile if self.kind == "png" else JpegImagePlugin.JpegImageFile)(self.path)
        try:
            check_size(self.path, (1, image.height, image.width))
            # A pixel takes at least a bit before deflate, and a JPEG block of 8 × 8 at least a bit after coding.
            densest = 8 * (MAX_DEFLATE_RATIO if self.kind == "png" else 64)
            if image.width * image.height > densest * Path(self.path).stat().st_size:
                raise damaged(self.path, f"it is too small for its {image.width} × {image.height} pixels")
        except BaseException:
            image.close()
            raise
        return image

    def load(self) -> np.ndarray:
        with self.header() as image:
            exif = Image.Exif()
            exif.load(image.info.get("exif", b""))
            if self.kind == "png":  # Pillow would cut 16-bit colour to 8 bits without a word.
                picture = imagecodecs.png_decode(Path(self.path).read_bytes())
            else:
                picture = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        return upright(picture, exif.get(_ORIENTATION_TAG))


def open_photo(path: str, kind: str) -> Volume:
    photo = _Photo(path, kind)
    with reading(path), photo.header() as image:
        volume = Volume(PageReader([photo]), axial_affine(), path, kind, files=(path,))
        return apply_record(volume, from_text(image.info.get(KEY)))


def open_stack(folder: str, kinds: dict[str, str | None]) -> Volume:
    """One picture a file, each with the kind that its content shows, in natural order: 2 before 10."""
    if len({re.sub(r"\d+", "", Path(path).name.lower()) for path in kinds}) > 1:
        raise SourceError(
            f"{folder} holds pictures whose names differ in more than a number, so their order is unclear. "
            "Give one file, or keep only the numbered slices in the folder."
        )
    paths = sorted(kinds, key=lambda path: [int(number) for number in re.findall(r"\d+", Path(path).name)])
    pages: list[Page] = []
    for path in paths:
        with reading(path):
            kind = kinds[path]
            if kind not in ("png", "jpeg", "tiff"):
                raise damaged(path, "it does not start as a picture does")
            pages.append(only_page(path) if kind == "tiff" else _Photo(path, kind))
    note = f"Stacked {len(pages)} pictures by the numbers in their names, 1 mm apart."
    return Volume(PageReader(pages), axial_affine(), folder, "stack", notes=(note,), files=tuple(paths))


def write_png(volume: Volume, path: str, text: str) -> None:
    """Write the only slice of `volume`, with `text` in a chunk after the header."""
    encoded = imagecodecs.png_encode(np.ascontiguousarray(volume.reader.slab(0, range(1))[0]))
    chunk = b"tEXt" + KEY.encode() + b"\0" + text.encode()
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", imagecodecs.zlib_crc32(chunk))
    after_header = 33
    Path(path).write_bytes(bytes(encoded[:after_header]) + framed + bytes(encoded[after_header:]))
