"""The pictures, pages and config files that are written about a scan."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from whe_dask.errors import TargetError, writing
from whe_dask.formats.volume import Volume
from whe_dask.pipeline import targets
from whe_dask.storage import places
from whe_dask.storage.urls import will_write


def check_document(path: places.PathLike, suffixes: tuple[str, ...], inputs: list[Volume], overwrite: bool) -> str:
    """The absolute form of `path`, if a picture or a page may be written there."""
    place = will_write(places.absolute(path))
    if not place.lower().endswith(suffixes) or places.is_http(place):
        raise TargetError(f"{place} must be a file that ends in {' or '.join(suffixes)}. Rename it.")
    with writing(place):
        targets.guard_for(inputs).check(place, even_a_link=True)
        targets.check_replaceable(place, overwrite)
    return place


def write_document(place: str, content: bytes) -> None:
    with writing(place):
        places.write(place, content)


@contextmanager
def document(place: str) -> Iterator[IO[bytes]]:
    """A file for a document that is too large for memory. It takes its `place` once the block has ended well."""
    with writing(place), places.writing_whole(place) as path, path.open("wb") as file:
        yield file


def printable(name: str) -> str:
    """The last part of a path, without what a page or a font cannot take."""
    return "".join(each if each.isprintable() else "?" for each in places.split(name)[1])
