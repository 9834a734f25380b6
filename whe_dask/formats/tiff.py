"""Reading and writing TIFF stacks."""

import math
import struct
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from whe_dask.errors import SourceError
from whe_dask.formats.pages import Page, PageReader, upright
from whe_dask.formats.raw import RawReader
from whe_dask.formats.reader import Reader, check_size, damaged, reading
from whe_dask.formats.record import KEY, apply_record, from_text, with_geometry
from whe_dask.formats.volume import MILLIMETRES, Volume, axial_affine, usable_affine

_CLASSIC_TIFF_BYTES = 4_000_000_000
# No codec in use shrinks a picture further, not even a blank one.
_MAX_RATIO = 50_000


@dataclass(frozen=True)
class _TiffPage:
    path: str
    offset: int

    def load(self) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, 0)
            _check(self.path, page, tiff.filehandle.size)
            picture = page.asarray(maxworkers=1).reshape(page.shaped)[:, 0]
            picture = np.moveaxis(picture, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej and page.colormap is not None:
                picture = page.colormap.T[picture[..., 0]]
            return upright(picture, page.tags.valueof("Orientation"))


def _check(path: str, page: Any, size: int) -> None:
    check_size(path, (1, page.imagelength, page.imagewidth))
    if page.imagedepth > 1 or page.samplesperpixel > 4 or page.photometric not in (0, 1, 2, 3, 6):
        raise SourceError(f"{path} is neither grey nor RGB with one slice a page. Save it as a plain TIFF stack.")
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(pieces) < math.prod(page.chunked) or any(offset + count > size for offset, count in pieces):
        raise damaged(path, "a page's pixels lie beyond its end")
    if page.size * page.bitspersample // 8 > sum(page.databytecounts) * (1 if page.compression == 1 else _MAX_RATIO):
        raise damaged(path, f"it is too small for pages of {page.imagewidth} × {page.imagelength} pixels")


def _pages(path: str, tiff: Any) -> list[Page]:
    """All pages but thumbnails."""
    pages: list[Page] = [_TiffPage(path, page.offset) for page in tiff.pages if not page.is_reduced]
    # tifffile ends the list quietly at a link that leads nowhere.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if not pages or struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]:
        raise damaged(path, "its list of pages breaks off")
    return pages


def only_page(path: str) -> Page:
    with tifffile.TiffFile(path) as tiff:
        pages = _pages(path, tiff)
    if len(pages) > 1:
        raise SourceError(f"{path} is a stack of its own in a folder of pictures. Give that file as the source.")
    return pages[0]


def open_tiff(path: str) -> Volume:
    with reading(path), tifffile.TiffFile(path) as tiff:
        pages, first = _pages(path, tiff), tiff.pages.first
        _check(path, first, tiff.filehandle.size)
        series = tiff.series[0]
        stacked = [(axis, n) for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS" and n > 1]
        if len(stacked) > 2 or (len(stacked) == 2 and stacked[0][0] == "Z"):
            raise SourceError(f"{path} has the axes {series.axes}. Split its channels, and save each as a stack.")
        frames = stacked[0][1] if len(stacked) == 2 else 1
        claimed = max(math.prod(n for _, n in stacked), (tiff.imagej_metadata or {}).get("images", 1))
        reader: Reader
        if claimed <= len(pages):
            reader = PageReader(pages, frames)
        elif len(pages) == 1 and first.is_final and first.ndim == 2:  # Large ImageJ stacks describe only one page.
            stored = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            reader = RawReader(path, first.dataoffsets[0], stored, frames, (claimed // frames, *first.shape))
        else:
            raise damaged(path, f"it has {len(pages)} of its {claimed} pages")
        spacing = _spacing(tiff)
        known = spacing is not None and usable_affine(axial_affine(spacing))
        volume = Volume(
            reader,
            axial_affine(spacing) if known else axial_affine(),
            path,
            "tiff",
            "spacing" if known else "none",
            inverted=first.photometric == tifffile.PHOTOMETRIC.MINISWHITE,
            files=(path,),
        )
        return apply_record(volume, from_text(first.description))


def _spacing(tiff: Any) -> list[float] | None:
    """From OME or ImageJ metadata, or a resolution in centimetres. One in inches is about printing."""
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        if pixels is None or "PhysicalSizeX" not in pixels.attrib:
            return None
        units = [MILLIMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0) for axis in "ZYX"]
        return [float(pixels.get(f"PhysicalSize{axis}", 1)) * unit for axis, unit in zip("ZYX", units, strict=True)]
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    unit = MILLIMETRES.get(str(imagej.get("unit", "cm" if page.resolutionunit == 3 else "")).replace("\\u00B5", "µ"))
    if unit is None or not all(page.resolution):
        return None
    across, down = (unit / density for density in page.resolution)
    return [imagej["spacing"] * unit if "spacing" in imagej else across, down, across]


def write_tiff(volume: Volume, path: str) -> None:
    """Write one uncompressed page a slice."""
    reader = volume.reader
    slabs = reader.stream(reader.boxes((reader.grain[0], *reader.shape[1:])))
    single = reader.frames == reader.shape[0] == 1
    known = volume.geometry != "none"
    tifffile.imwrite(
        path,
        (plane for slab in slabs for plane in slab),
        shape=volume.shape[1:] if single else volume.shape,
        dtype=reader.dtype,
        bigtiff=math.prod(volume.shape) * reader.dtype.itemsize > _CLASSIC_TIFF_BYTES,
        photometric="rgb" if reader.channels else "miniswhite" if volume.inverted else "minisblack",
        resolution=(10 / volume.spacing[2], 10 / volume.spacing[1]) if known else None,
        resolutionunit="centimeter" if known else None,
        metadata={KEY: with_geometry(volume)},
    )
