"""Texts that stand for the content of files and folders, whatever their names and times."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from whe_dask.errors import reading, transferring
from whe_dask.runtime import checkpoint
from whe_dask.storage import places
from whe_dask.storage.listing import Listing
from whe_dask.storage.remote import store_of

# A store that is used where it lies is not downloaded for its digest. What its listing says stands in.
_LISTED = "listed "
_PIECE = 4 << 20


def digest(files: Sequence[str], listing: Listing, like: str = _LISTED) -> str:
    """Of files and folders together, in any order. It can be compared with a digest `like` it."""
    is_listed = like.startswith(_LISTED) and any(map(places.is_url, files))
    found = []
    for place in files:
        with transferring(place) if places.is_url(place) else reading(place):
            own = listing.stamps(place) if is_listed else _checksums(place, listing)
            found.append(sorted(own))
    return (_LISTED if is_listed else "") + hashlib.sha256(repr(sorted(found)).encode()).hexdigest()[:16]


def _checksums(place: str, listing: Listing) -> Iterable[tuple[str, str]]:
    for name, stamp in listing.stamps(place):
        file = f"{place}/{name}" if name else place
        yield name, _checksum(file) if places.is_url(file) or Path(file).exists() else stamp


def _checksum(file: str) -> str:
    checkpoint()
    if places.is_url(file):
        return places.checksum_of(store_of(file).pieces(file))
    with Path(file).open("rb", buffering=0) as opened:
        return places.checksum_of(iter(partial(opened.read, _PIECE), b""))
