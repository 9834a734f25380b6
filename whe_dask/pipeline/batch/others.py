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
from whe_dask.storage.guard import permit

WAYS = {"skip": "skipped", "copy": "copied", "link": "linked"}


def carry(source: str, stamp: Stamp, way: str, overwrite: bool, dry_run: bool) -> Report:
    """Copy or link the file or store `source` to the stamp's target. That appears whole or not at all."""
    target, started = stamp.target, time.perf_counter()
    try:
        permit(target)
        key = fingerprint([source], way)
        if places.exists(target):
            kept = stamp.read()
            same = isinstance(kept, dict) and kept.get("key") == key and Path(target).exists()
            if same and not overwrite and kept["result"] == fingerprint([target]):
                return Report(source, target, "unchanged")
            if not (stamp.exists or (overwrite and (Path(target).is_file() or Path(target).is_symlink()))):
                raise TargetError(
                    f"{target} exists, and no batch wrote it. Remove it, or replace a file with --overwrite."
                )
        if dry_run:
            return Report(source, target, "planned")
        with writing(target):
            stamp.write()
            _put(source, Path(target), way)
            stamp.write(key=key, result=fingerprint([target]))
    except WheError as error:
        return Report(source, target, "failed", str(error))
    return Report(source, target, WAYS[way], seconds=time.perf_counter() - started)


def _put(source: str, target: Path, way: str) -> None:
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
            places.remove(str(target))
        places.rename(str(beside), str(target))
    finally:
        places.remove(str(beside))


def _link(source: str, link: Path) -> None:
    try:
        link.symlink_to(source, Path(source).is_dir())
    except OSError:  # Windows allows symbolic links only to some users.
        link.hardlink_to(source)
