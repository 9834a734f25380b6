"""The stamps of releases before 0.4.0: a file for each target, with keys in which paths and times are mixed."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from whe_dask.batch.manifest import FOLDER, Made, Manifest, Record, name_in
from whe_dask.batch.work_items import WorkItem, job_facts, stated_settings
from whe_dask.formats import registry
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.storage import places
from whe_dask.storage.listing import Listing

_STAMP_FILE = re.compile(r"[0-9a-f]{32}\.json")
# What the jobs of those releases wrote into a folder: slices, or the levels of a store.
_WRITTEN = re.compile(r"\d+|\d{6,}\.dcm|(frame\d+_)?slice\d+\.(png|jpg)|slices\.json|zarr\.json")


def migrate(manifest: Manifest, listing: Listing) -> None:
    """Take them into the manifest. A file is named after a hash of its target's name."""
    files = set(filter(_STAMP_FILE.fullmatch, listing.names(f"{manifest.folder}/{FOLDER}")))
    targets = {
        file: target
        for target in (listing.everything(manifest.folder) if files else ())
        if (file := f"{hashlib.sha256(os.fsencode(name_in(manifest.folder, target))).hexdigest()[:32]}.json") in files
    }
    texts = places.each(manifest.folder, places.read, [f"{manifest.folder}/{FOLDER}/{file}" for file in targets])
    stamped = set(targets.values())
    found = (
        _stamp(target, _parsed(text), stamped, listing) for target, text in zip(targets.values(), texts, strict=True)
    )
    manifest.add(found, files)


def _parsed(text: bytes | None) -> dict[str, Any]:
    """Version 1 was a list. An empty one is of a run that was killed before it had noted its result."""
    try:
        kept = json.loads(text or "")
        return {"version": 1, "key": kept[0], "result": kept[1], "facts": {}} if isinstance(kept, list) else dict(kept)
    except (ValueError, TypeError, IndexError):
        return {}


def _stamp(target: str, kept: dict[str, Any], stamped: set[str], listing: Listing) -> Record:
    is_link = kept.get("way") == "link" or ("facts" not in kept and Path(target).is_symlink())
    kind = Made.LINK if is_link else Made.COPY if "result" in kept and "facts" not in kept else Made.JOB
    output, parts = registry.output_by_suffix(target), [""]
    if listing.is_folder(target) and not is_link:
        names = (name for name in listing.names(target) if kind is Made.COPY or _WRITTEN.fullmatch(name))
        parts = [name for name in names if str(Record(target, kind).place(name)) not in stamped]
    elif output and kind is Made.JOB:
        parts += [f"../{places.split(each)[1]}" for each in output.data_file(target)]
    known = {name: kept[name] for name in ("source", "settings", "release", "facts") if kept.get(name)}
    return Record(target, kind, parts=dict.fromkeys(parts, ""), earlier=kept, **known)


def is_intact(record: Record, listing: Listing) -> bool:
    kept = record.earlier
    if record.kind is Made.LINK:
        return Path(record.target).is_symlink() and kept.get("source") in (None, str(Path(record.target).readlink()))
    stamps = _statuses if kept.get("version") == 1 else listing.stamps

    def of_parts(place: str) -> Iterator[tuple[str, str]]:
        return (each for each in stamps(place) if each[0].partition("/")[0] in record.parts)

    files = record.places if not record.is_folder else [record.target]
    return "result" not in kept or (
        all(map(listing.exists, files)) and kept["result"] == fingerprint(files, stamps=of_parts)
    )


def is_current(record: Record, item: WorkItem, listing: Listing) -> bool:
    """Whether that release would have given this item the same key, had the source stayed where it then was."""
    kept, job = record.earlier, item.job
    then, now = _moved(kept.get("source") or item.paths[0], item.paths[0])
    paths = {then + path.removeprefix(now) if path.startswith(now) else path: path for path in item.files}

    def key(*facts: Any) -> str:
        return fingerprint(paths, *facts, stamps=lambda path: listing.stamps(paths[path]))

    if job is None:
        return kept.get("key") == key(item.kind) and (item.kind is Made.COPY or then == now)
    mask = job.mask.through(lambda path: then + path.removeprefix(now) if path.startswith(now) else path)
    named = (job.output.name, mask.voxels or mask.name)
    if kept.get("version") == 1:
        settings = stated_settings(job.settings, version=1)
        settings = settings and {name: value for name, value in settings.items() if name != "units"}
        own = fingerprint(item.files, settings, *named, job.choice.axis, job.choice.uneven, stamps=_statuses)
        return kept["key"] == own and not (job.choice.spacing or job.choice.untilt)
    # Those releases paired scans and labels in other ways.
    jobs = [job, replace(job, has_labels=not job.has_labels)]
    return kept.get("key") in (key(stated_settings(job.settings), *named, job_facts(each)) for each in jobs)


def _moved(then: str, now: str) -> tuple[str, str]:
    """The two paths without the end that they share."""
    while then and then[-1:] == now[-1:]:
        then, now = then[:-1], now[:-1]
    return then, now


def _statuses(place: str) -> Iterator[tuple[str, str]]:
    if places.is_url(place):
        yield from places.stamps(place)
        return
    for file in places.files_below(place):
        yield Path(file).relative_to(place).as_posix() if file != place else "", places.status_stamp(file)
