"""Carrying over what a batch does not map: label maps, descriptions, and any other file."""

import shutil
import time
import uuid
from pathlib import Path

from whe_dask.errors import TargetError, WheError, writing
from whe_dask.pipeline.batch.stamps import Stamp
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.storage import places
from whe_dask.storage.guard import Guard, permit
from whe_dask.storage.listing import Listing
from whe_dask.storage.staging import Staging, upload

WAYS = {"skip": "skipped", "copy": "copied", "link": "linked"}


def needs_carrying(source: str, stamp: Stamp, way: str, overwrite: bool, listing: Listing) -> str | None:
    """The key for its stamp, or None if the target is up to date. Refuses to replace what no batch wrote."""
    target, key = stamp.target, fingerprint([source], way, stamps=listing.stamps)
    if not listing.exists(target):
        return key
    if not overwrite and stamp.get("key") == key and stamp.is_intact(listing.stamps):
        return None
    if listing.is_folder(target) and not Path(target).is_symlink() and not stamp.exists:
        raise TargetError(f"{target} is a folder, and no batch wrote it. Remove it, or choose another target.")
    if not (stamp.exists or overwrite):
        raise TargetError(f"{target} exists, and no batch wrote it. Remove it, or replace it with --overwrite.")
    return key


def carry(way: str, source: str, stamp: Stamp, key: str) -> Report:
    """Copy or link the file or store `source` to the stamp's target. That appears whole or not at all."""
    target, started = stamp.target, time.perf_counter()
    try:
        with Guard([source]).standing(), writing(target):
            permit(target)
            if not stamp.exists:  # Claimed first, in case this process dies just after the target appears.
                stamp.write()
            if places.is_url(source):
                with Staging() as staging:
                    _put(staging.fetch(source), target, way)
            else:
                _put(source, target, way)
            stamp.write(key=key, result=fingerprint([target]), source=source, way=way)
    except WheError as error:
        return Report(source, target, "failed", str(error))
    return Report(source, target, WAYS[way], seconds=time.perf_counter() - started)


def _put(source: str, place: str, way: str) -> None:
    if places.is_url(place):
        upload(source, place)
        return
    target = Path(place)
    target.parent.mkdir(parents=True, exist_ok=True)
    beside = target.with_name(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        if way == "link":
            _link(source, beside)
        else:
            # Without the source's permissions, which may forbid replacing the copy.
            for file in places.files_below(source):
                copy = beside / Path(file).relative_to(source)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        if target.is_dir() or beside.is_dir():
            places.remove(place)
        places.rename(str(beside), place)
    finally:
        places.remove(str(beside))


def _link(source: str, link: Path) -> None:
    try:
        link.symlink_to(source, Path(source).is_dir())
    except OSError:  # Windows allows symbolic links only to some users.
        link.hardlink_to(source)
