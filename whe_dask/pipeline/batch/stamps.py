"""A stamp marks a target as this folder's batch's own, and says from what it was made."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from whe_dask.errors import SourceError
from whe_dask.formats.opening import source_files
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.version import WORK_VERSION

FOLDER = ".whe-batch"

# What a later run, which opens nothing, can still report.
_FACTS = ("shape", "value_range", "notes", "spacing", "orientation", "values", "brain_slices")
_SETTINGS_OF_VERSION_1 = 12


@dataclass(frozen=True)
class Stamp:
    target_dir: str
    target: str

    @property
    def _place(self) -> str:
        name = os.fsencode(self.target.removeprefix(f"{self.target_dir}/"))
        return f"{self.target_dir}/{FOLDER}/{hashlib.sha256(name).hexdigest()[:32]}.json"

    @property
    def exists(self) -> bool:
        return places.exists(self._place)

    def read(self) -> Any:
        try:
            return json.loads(places.read(self._place) or "")
        except ValueError:
            return None

    def write(self, **content: Any) -> None:
        places.write(self._place, json.dumps({"version": WORK_VERSION, **content}).encode())

    def remove(self) -> None:
        places.remove(self._place)

    def record(self, job: Job, key: str, report: Report) -> None:
        facts = {name: getattr(report, name) for name in _FACTS}
        self.write(key=key, result=fingerprint([job.target, *job.companions]), facts=facts)

    def unchanged(self, job: Job, key: str) -> Report | None:
        """The report of a target that this very job made, and that nobody has changed since."""
        kept, report = self.read(), Report(job.source, job.target, "unchanged")
        if not all(map(places.exists, (job.target, *job.companions))):
            return None
        if isinstance(kept, list) and kept and kept == _of_version_1(job):
            if not job.dry_run:
                self.record(job, key, report)
            return report
        if isinstance(kept, dict) and kept.get("key") == key:
            facts: dict[str, Any] = {
                name: tuple(each) if isinstance(each, list) else each for name, each in kept["facts"].items()
            }
            if kept["result"] == fingerprint([job.target, *job.companions]):
                return dataclasses.replace(report, **facts)
        return None


def job_key(job: Job) -> str:
    """A text that changes with anything that shapes the target."""
    choice, settings = job.choice, job.settings and job.settings.as_dict()
    facts = (choice.series, choice.axis, choice.uneven, choice.spacing, choice.untilt, job.compress, job.has_labels)
    return fingerprint(_inputs(job), settings, job.output.name, job.mask.voxels or job.mask.name, facts)


def _inputs(job: Job) -> list[str]:
    inputs = sorted({file.path for file in job.choice.files}) or sorted(source_files(job.source))
    for mask in job.mask.inputs:
        if not places.exists(mask):
            raise SourceError(f"The mask {mask} does not exist. Check the pattern.")
        inputs += sorted(source_files(mask))
    return inputs


def _of_version_1(job: Job) -> list[str] | None:
    """The stamp that release 0.1.0 wrote for this job, if it could run it. It knew files by their status."""
    given, defaults = (list(each.as_dict().items()) for each in (job.settings or Settings(), Settings()))
    newer = {name for (name, value), (_, usual) in zip(given, defaults, strict=True) if value != usual}
    newer -= {"units", *dict(given[:_SETTINGS_OF_VERSION_1])}
    if newer or job.choice.spacing or job.choice.untilt:
        return None
    settings = job.settings and dict(given[:_SETTINGS_OF_VERSION_1])
    facts = (settings, job.output.name, job.mask.voxels or job.mask.name, job.choice.axis, job.choice.uneven)
    return [fingerprint(_inputs(job), *facts, stamps=_statuses), fingerprint([job.target], stamps=_statuses)]


def _statuses(place: str) -> Iterator[tuple[str, str]]:
    if places.is_url(place):
        yield from places.stamps(place)
        return
    for file in places.files_below(place):
        yield Path(file).relative_to(place).as_posix() if file != place else "", places.status_stamp(file)
