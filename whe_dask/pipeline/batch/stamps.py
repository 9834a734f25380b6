"""A stamp marks a target as this folder's batch's own, and says from what it was made."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from whe_dask.errors import SourceError, WheError
from whe_dask.formats import registry
from whe_dask.formats.opening import source_files
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.runtime import thread_pool
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.listing import Listing
from whe_dask.storage.staging import transferring
from whe_dask.storage.urls import REQUESTS_AT_ONCE
from whe_dask.version import VERSION, WORK_VERSION

FOLDER = ".whe-batch"

# What a later run, which opens nothing, can still report.
_FACTS = ("shape", "value_range", "notes", "spacing", "orientation", "values", "brain_slices")
# How many settings each earlier version knew. Later ones enter a key only where they differ from their defaults.
_SETTINGS_OF_VERSION = {1: 12, 2: 21}

Stamps = Callable[[str], Iterable[tuple[str, str]]]


@dataclass(frozen=True)
class Stamp:
    """`kept` is None if there is none. One that is empty or damaged still shows that the target is ours."""

    target_dir: str
    target: str
    kept: Any = None

    @property
    def place(self) -> str:
        name = os.fsencode(self.target[len(self.target_dir) + 1 :].replace(os.sep, "/"))
        return f"{self.target_dir}/{FOLDER}/{hashlib.sha256(name).hexdigest()[:32]}.json"

    @property
    def exists(self) -> bool:
        return self.kept is not None

    def get(self, name: str) -> Any:
        return self.kept.get(name) if isinstance(self.kept, dict) else None

    @property
    def is_of_job(self) -> bool:
        """And not of a file that was carried over."""
        return isinstance(self.kept, list) or self.get("facts") is not None

    @property
    def parts(self) -> list[str]:
        """The target, and the data file of a header that a job wrote."""
        output = registry.output_by_suffix(self.target)
        return [self.target, *(output.data_file(self.target) if output and self.is_of_job else ())]

    def fresh(self) -> "Stamp":
        return dataclasses.replace(self, kept=_parsed(places.read(self.place)))

    def write(self, **content: Any) -> None:
        places.write(self.place, json.dumps({"version": WORK_VERSION, **content}).encode())

    def record(self, job: Job, key: str, report: Report, source: str, stamps: Stamps = places.stamps) -> None:
        facts = {name: getattr(report, name) for name in _FACTS}
        result = fingerprint([job.target, *job.companions], stamps=stamps)
        made = {"source": source, "settings": settings_key(job), "release": VERSION, "ticket": job.ticket}
        self.write(key=key, result=result, facts=facts, **made)

    def is_intact(self, stamps: Stamps) -> bool:
        """Whether nobody has changed the target since it was written."""
        with suppress(WheError):
            if isinstance(self.kept, list):
                return self.kept[1:] == [fingerprint([self.target], stamps=_statuses)]
            if self.get("way") == "link" or (not self.is_of_job and Path(self.target).is_symlink()):
                return Path(self.target).is_symlink() and self.get("source") in (
                    None,
                    str(Path(self.target).readlink()),
                )
            return bool(self.get("result") == fingerprint(self.parts, stamps=stamps))
        return False

    def is_older_for(self, job: Job, inputs: list[str], stamps: Stamps) -> bool:
        """Whether an earlier version gave this job another key. Version 2 missed some of a scan's labels."""
        if isinstance(self.kept, list):
            return self.kept[:1] == [_key_of_version_1(job, inputs)]
        other = dataclasses.replace(job, has_labels=not job.has_labels)
        return bool(self.get("version") == 2 and self.get("key") == job_key(other, inputs, stamps))

    def report(self, job: Job, status: str) -> Report:
        facts = {
            name: tuple(each) if isinstance(each, list) else each for name, each in (self.get("facts") or {}).items()
        }
        return dataclasses.replace(Report(job.source, job.target, status), **facts)  # type: ignore[arg-type]


class Ledger:
    """The stamps of `target_dir`, as they were when the batch began."""

    def __init__(self, target_dir: str, listing: Listing) -> None:
        self.target_dir, self._listing = target_dir, listing
        files = [file for file in listing.files_below(f"{target_dir}/{FOLDER}") if len(places.split(file)[1]) == 37]
        with transferring(target_dir), thread_pool(REQUESTS_AT_ONCE if places.is_url(target_dir) else 1) as pool:
            self._kept = dict(zip(files, map(_parsed, pool.map(places.read, files)), strict=True))

    def __getitem__(self, target: str) -> Stamp:
        return Stamp(self.target_dir, target, self._kept.get(Stamp(self.target_dir, target).place))

    def results(self) -> list[Stamp]:
        """Of all that batches have written, and that is still there."""
        found = map(self.__getitem__, self._listing.everything(self.target_dir) if self._kept else ())
        return [stamp for stamp in found if stamp.exists]

    def stamps(self, place: str) -> Iterator[tuple[str, str]]:
        """As `places.stamps`, but without the files that were carried into a folder of slices."""
        return (each for each in self._listing.stamps(place) if not (each[0] and self[f"{place}/{each[0]}"].exists))

    def remove(self, stamp: Stamp) -> None:
        """The target and its stamp. Of a folder, what others have put into it stays."""
        parts = stamp.parts
        if stamp.is_of_job and self._listing.is_folder(stamp.target):
            own = [f"{stamp.target}/{name}" for name, _ in self.stamps(stamp.target)]
            parts = parts if len(own) == len(list(self._listing.stamps(stamp.target))) else own
        for place in (*parts, stamp.place):
            places.remove(place)
            self._listing.forget(place)
        self._kept.pop(stamp.place, None)


def _parsed(text: bytes | None) -> Any:
    try:
        return None if text is None else json.loads(text) or {}
    except ValueError:
        return {}


def inputs_of(job: Job, paths: Iterable[str], listing: Listing) -> list[str]:
    """The source's `paths`, and those of its mask."""
    inputs = sorted(paths)
    for mask in job.mask.inputs:
        if not listing.exists(mask):
            raise SourceError(f"The mask {mask} does not exist. Check the pattern.")
        inputs += [mask] if places.is_url(mask) else sorted(source_files(mask))
    return inputs


def _settings(job: Job, version: int) -> dict[str, Any] | None:
    if job.settings is None:
        return None
    given, usual, known = job.settings.as_dict(), Settings().as_dict(), _SETTINGS_OF_VERSION[version]
    return {name: value for at, (name, value) in enumerate(given.items()) if at < known or value != usual[name]}


def settings_key(job: Job) -> str | None:
    """A text that changes with what shapes the greys of every scan alike. None for a conversion."""
    return fingerprint([], _settings(job, 2), job.mask.name) if job.settings else None


def job_key(job: Job, inputs: list[str], stamps: Stamps) -> str:
    """A text that changes with anything that shapes the target. Version 2 had the same, where it could run the job."""
    choice = job.choice
    facts = (choice.series, choice.axis, choice.uneven, choice.spacing, choice.untilt, job.compress, job.has_labels)
    mask = job.mask.voxels or job.mask.name
    return fingerprint(inputs, _settings(job, 2), job.output.name, mask, facts, stamps=stamps)


def _key_of_version_1(job: Job, inputs: list[str]) -> str | None:
    """The key that release 0.1.0 wrote for this job, if it could run it. It knew files by their status."""
    settings = _settings(job, 1)
    if settings:
        settings.pop("units", None)
    if job.choice.spacing or job.choice.untilt:
        return None
    facts = (settings, job.output.name, job.mask.voxels or job.mask.name, job.choice.axis, job.choice.uneven)
    return fingerprint(inputs, *facts, stamps=_statuses)


def _statuses(place: str) -> Iterator[tuple[str, str]]:
    if places.is_url(place):
        yield from places.stamps(place)
        return
    for file in places.files_below(place):
        yield Path(file).relative_to(place).as_posix() if file != place else "", places.status_stamp(file)
