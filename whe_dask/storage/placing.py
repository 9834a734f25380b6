"""Putting a local file or folder in the place of a target, such that it never looks finished before it is."""

import shutil
from collections.abc import Collection
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from whe_dask.errors import TargetError
from whe_dask.storage import places
from whe_dask.storage.refusals import is_read_only
from whe_dask.storage.remote import partial_name
from whe_dask.storage.staging import UNFINISHED, UNFINISHED_TEXT, upload


class Way(Enum):
    COPY = auto()
    SYMBOLIC_LINK = auto()
    # For each file. One on another drive is copied. So is one that is read-only, since its link would be so too.
    HARD_LINK = auto()


def way_to_link(folder: str) -> Way:
    """Windows allows symbolic links only to some users, and some file systems have none."""
    trial = Path(folder, partial_name())
    try:
        trial.symlink_to(folder, target_is_directory=True)
    except OSError:
        return Way.HARD_LINK
    trial.unlink()
    return Way.SYMBOLIC_LINK


def put(source: str, place: str, spared: Collection[str] = (), way: Way = Way.COPY) -> None:
    """A copy of `source`, or a link to it. The names that are `spared` stay in the folder `place`."""
    if spared and (way is Way.SYMBOLIC_LINK or not Path(source).is_dir()):
        raise TargetError(f"{place} holds {min(spared)}, which no batch wrote there. Move that away.")
    if places.is_url(place):
        upload(source, place, spared)
        return
    target = Path(place)
    if way is Way.HARD_LINK and not target.is_symlink() and is_linked(source, place) and is_linked(place, source):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    beside, old = (str(target.with_name(partial_name())) for _ in range(2))
    try:
        if way is Way.SYMBOLIC_LINK:
            Path(beside).symlink_to(source, Path(source).is_dir())
        else:
            _copy(source, Path(beside), way)
        if spared:
            merge(beside, place, spared)
            return
        if places.exists(place) and (target.is_dir() or Path(beside).is_dir()):
            places.rename(place, old)
        places.rename(beside, place)
    finally:
        places.remove(beside)
        places.remove(old)


def merge(folder: str, target: str, spared: Collection[str]) -> None:
    """Move all that is in `folder` into the folder `target`, in place of all but what is `spared`."""
    marker = f"{target}/{UNFINISHED}"
    places.write(marker, UNFINISHED_TEXT)
    for name in places.names(target):
        if name not in spared and name != UNFINISHED:
            places.remove(f"{target}/{name}")
    for name in sorted(places.names(folder), key=lambda name: name in places.ZARR_METADATA):
        places.rename(f"{folder}/{name}", f"{target}/{name}")
    places.remove(marker)


def _copy(source: str, target: Path, way: Way) -> None:
    """Without the source's permissions, which may forbid replacing the copy."""
    for file in places.files_below(source):
        copy = target / Path(file).relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if way is Way.HARD_LINK and not is_read_only(Path(file)):
            with suppress(OSError):
                copy.hardlink_to(places.real(file))
        if not copy.exists():
            shutil.copyfile(Path(file), copy)


def is_linked(source: str, place: str) -> bool:
    """Whether the local `place` shares its files with `source`."""
    links = ((Path(place, Path(file).relative_to(source)), Path(file)) for file in places.files_below(source))
    return all(link.exists() and link.samefile(file) for link, file in links)
