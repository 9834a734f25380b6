"""Reading and writing TIFF stacks."""

import math
import struct
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from whe_dask.errors import SourceError, corrupt, damaged
from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.pictures.reader import Facts, Picture, PictureReader, upright
from whe_dask.formats.pictures.spacing_file import with_stated_spacing
from whe_dask.formats.pictures.tiff_metadata import calibration, facts_of
from whe_dask.formats.raw import RawReader
from whe_dask.formats.reader import Reader, check_size
from whe_dask.formats.record import KEY, apply_record, from_text, with_geometry
from whe_dask.formats.series import Contents, Rank, Series
from whe_dask.formats.volume import Volume
from whe_dask.storage import places
from whe_dask.storage.files import File

_CLASSIC_TIFF_BYTES = 4_000_000_000
# No codec in use shrinks a picture further, not even a blank one.
_MAX_RATIO = 50_000


@dataclass(frozen=True)
class _TiffPage(Picture):
    offset: int

    def load(self) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, 0)
            _check(self.path, page, tiff.filehandle.size)
            picture = page.asarray(maxworkers=1).reshape(page.shaped)[:, 0]
            picture = np.moveaxis(picture, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
            is_coloured = page.photometric == tifffile.PHOTOMETRIC.PALETTE and not (tiff.is_imagej or self.as_indices)
            if is_coloured and page.colormap is not None:
                picture = page.colormap.T[picture[..., 0]]
            return upright(picture, page.tags.valueof("Orientation"))


def _check(path: str, page: Any, size: int) -> None:
    check_size(path, (1, page.imagelength, page.imagewidth))
    if page.imagedepth > 1 or page.samplesperpixel > 4 or page.photometric not in (0, 1, 2, 3, 6):
        raise SourceError(f"{path} is neither grey nor RGB with one slice a page. Save it as a plain TIFF stack.")
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(pieces) < math.prod(page.chunked) or any(offset + count > size for offset, count in pieces):
        raise corrupt(path, "a page's pixels lie beyond its end")
    if page.size * page.bitspersample // 8 > sum(page.databytecounts) * (1 if page.compression == 1 else _MAX_RATIO):
        raise damaged(path, f"it is too small for pages of {page.imagewidth} × {page.imagelength} pixels")


def _pages(path: str, tiff: Any) -> list[Picture]:
    """All pages but thumbnails."""
    scaling = calibration(tiff)
    pages: list[Picture] = [_TiffPage(path, page.offset, scaling=scaling) for page in tiff.pages if not page.is_reduced]
    # tifffile ends the list quietly at a link that leads nowhere.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if not pages or struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]:
        raise corrupt(path, "its list of pages breaks off")
    return pages


def only_page(path: str) -> tuple[Picture, Facts]:
    with tifffile.TiffFile(path) as tiff:
        pages, facts = _pages(path, tiff), facts_of(tiff, 0, alone=False)
    if len(pages) > 1:
        raise SourceError(f"{path} is a stack of its own in a folder of pictures. Give that file as the source.")
    return pages[0], facts


def tiff_contents(path: str, files: tuple[File, ...]) -> Contents:
    """An OME-TIFF may hold several images, and says which page is which slice. In others, the pages are in order."""
    with tifffile.TiffFile(path) as tiff:
        pages = _pages(path, tiff)
        _check(path, tiff.pages.first, tiff.filehandle.size)
        is_ome = tiff.series[0].kind == "ome"
        found = []
        for number, image in enumerate(tiff.series if is_ome else tiff.series[:1]):
            own = _ome_pages(path, image) if is_ome else pages
            reader, facts = _reader(path, tiff, image, own), facts_of(tiff, number, alone=True)
            volume = facts.volume(reader, path, "tiff", tuple(dict.fromkeys((path, *(page.path for page in own)))))
            volume = apply_record(volume, from_text(tiff.pages.first.description), (1, 2) if facts.pixel else ())
            volume = volume if is_ome else with_stated_spacing(volume, path)
            rank = Rank.VOLUME if reader.shape[0] > 1 else Rank.IMAGE
            opener = partial(_opened, volume)
            found.append(Series(str(number + 1), opener, reader.shape, rank, files=(File(path),), what="a lone image"))
    return Contents(found)


def _opened(volume: Volume, uneven: str) -> Volume:
    return volume


def _ome_pages(path: str, image: Any) -> list[Picture]:
    pages: list[Picture] = []
    for page in image.pages:
        if page is None:
            raise damaged(path, "its OME metadata names pages that are not there")
        holder = page.parent.filehandle.path
        if not any(places.contains(str(Path(each).parent), holder) for each in (path, places.real(path))):
            raise SourceError(f"{path} keeps slices in another folder. Put all of its files in one.")
        pages.append(_TiffPage(holder, page.offset))
    return pages


def _reader(path: str, tiff: Any, image: Any, pages: list[Picture]) -> Reader:
    stacked = [(axis, n) for axis, n in zip(image.axes, image.shape, strict=True) if axis not in "YXS" and n > 1]
    if len(stacked) > 2 or (len(stacked) == 2 and stacked[0][0] == "Z"):
        raise SourceError(f"{path} has the axes {image.axes}. Split its channels, and save each as a stack.")
    frames, first = stacked[0][1] if len(stacked) == 2 else 1, tiff.pages.first
    claimed = max(math.prod(n for _, n in stacked), (tiff.imagej_metadata or {}).get("images", 1))
    if claimed <= len(pages):
        return PictureReader(pages, frames)
    if len(pages) == 1 and first.is_final and first.ndim == 2:  # Large ImageJ stacks describe only one page.
        stored, shape = np.dtype(first.dtype).newbyteorder(tiff.byteorder), (claimed // frames, *first.shape)
        return RawReader(path, first.dataoffsets[0], stored, frames, shape, pages[0].scaling)
    raise damaged(path, f"it has {len(pages)} of its {claimed} pages")


def write_tiff(result: Result, mapper: Mapper) -> None:
    """Write one uncompressed page a slice."""
    volume, reader = result.like, result.like.reader
    slabs = reader.stream(reader.boxes((reader.grain[0], *reader.shape[1:])))
    single = reader.frames == reader.shape[0] == 1
    known = volume.geometry != "none"
    tifffile.imwrite(
        result.place,
        (plane for slab in slabs for plane in slab),
        shape=volume.shape[1:] if single else volume.shape,
        dtype=reader.dtype,
        bigtiff=math.prod(volume.shape) * reader.dtype.itemsize > _CLASSIC_TIFF_BYTES,
        photometric="rgb" if reader.channels else "miniswhite" if volume.inverted else "minisblack",
        resolution=(10 / volume.spacing[2], 10 / volume.spacing[1]) if known else None,
        resolutionunit="centimeter" if known else None,
        metadata={KEY: with_geometry(volume)},
    )
