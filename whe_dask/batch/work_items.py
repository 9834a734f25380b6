"""A work item is one target that a run wants to make: a result, a file to carry over, or a table."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from whe_dask.batch import rule
from whe_dask.batch.check import statistics
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.manifest import Made, Record
from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish
from whe_dask.errors import SourceError, WheError
from whe_dask.formats import registry
from whe_dask.formats.opening import sidecar_files, source_files
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.listing import Listing

# How many settings each earlier version of the records knew. Later ones count only if they are not at their defaults.
_SETTINGS_OF_VERSION = {1: 12, 2: 21}


@dataclass(frozen=True)
class WorkItem:
    """What is to be made, and what was found at its target.

    Attributes
    ----------
    paths, masks, inputs
        The files of the `source`; those of its mask and its sidecars; and the stat signature of both.
    content
        What is written in place of the source's own bytes.
    stored
        What the listing says of a source that is carried over from an object store.
    record, facts, number
        The record of what is at the target, what the rule needs to know of that, and the number of the next record.
    statistics_key
        For a job that is checked.
    """

    source: str
    target: str
    kind: Made
    recipe: str
    paths: tuple[str, ...] = ()
    inputs: str = ""
    masks: tuple[str, ...] = ()
    series: str | None = None
    job: BatchJob | None = None
    content: bytes | None = None
    stored: dict[str, places.Stored] = field(default_factory=dict)
    record: Record | None = None
    facts: Facts = Facts(Found.NOTHING, Origin.OTHER, Wish.MAKE)  # noqa: RUF009 - it is frozen
    number: int = 1
    statistics_key: str = ""

    @classmethod
    def to_carry(cls, source: str, target: str, content: bytes | None, links: bool, listing: Listing) -> "WorkItem":
        """A link if the batch `links` and the file keeps its content, and else a copy."""
        kind, recipe = Made.LINK if links and not content else Made.COPY, recipe_to_carry(source, content, links)
        inputs = fingerprint([source], stamps=listing.stamps)
        return cls(source, target, kind, recipe, (source,), inputs, content=content, stored=listing.stored([source]))

    @classmethod
    def of_job(cls, item: Item, listing: Listing) -> "WorkItem":
        job, masks = item.job, list[str]()
        assert job
        for mask in job.mask.inputs:
            if not listing.exists(mask):
                raise SourceError(f"The mask {mask} does not exist. Check the pattern.")
            masks += [mask] if places.is_url(mask) else sorted(source_files(mask))
        kind = Made.CONVERSION
        if job.settings:
            kind = Made.MAPPING_OF_CT if job.settings.units == "hu" else Made.MAPPING
        paths = item.entry.paths
        masks += sidecar_files(paths, listing.exists)
        inputs = fingerprint([*sorted(paths), *masks], stamps=listing.stamps)
        work = cls(job.source, job.target, kind, recipe_of(job), paths, inputs, tuple(masks), item.entry.series, job)
        return replace(work, statistics_key=statistics_key(job, listing)) if job.is_checked else work

    @property
    def files(self) -> list[str]:
        return [*sorted(self.paths), *self.masks]

    @property
    def destinations(self) -> list[str]:
        return [self.target, *(self.job.sidecars if self.job else ())]

    @property
    def recipes(self) -> tuple[str, ...]:
        """Those by which its target may have been made."""
        return recipes_of(self.job) if self.job else (self.recipe,)

    @property
    def action(self) -> Action:
        return rule.decide(self.facts)

    def has_place_of(self, file: str) -> bool:
        """Whether the source lies where `file` did.

        A series may have lost that file, but not its folder. And a source may have been unpacked, or saved in another
        format, under the same name.
        """
        if file in self.paths or (self.source not in self.paths and places.lies_in(self.source, file)):
            return True
        is_named_alike = registry.stem(self.source) in (registry.stem(file), places.split(file)[0])
        return is_named_alike and not places.exists(file)

    def with_facts(self, **facts: Any) -> "WorkItem":
        return replace(self, facts=replace(self.facts, **facts))

    def continued(self, record: Record | None) -> "WorkItem":
        """The item after a first try, or a lost worker, has left this `record` for it."""
        if record is None:
            return self
        return replace(self, record=record, number=record.number + 1).with_facts(origin=Origin.OUTDATED)

    def report(self, status: str | None = None) -> Report:
        """A report with this `status`. By default, that of an item which needs no work."""
        cause = None
        if status is None:
            named = self.target
            if self.facts.found in (Found.STRANGER, Found.OBSTACLE):  # It may be a header's data file.
                named = next(filter(places.exists, self.destinations), named)
            status, cause = rule.outcome(self.action, named, self.record.source if self.record else "")
        kept = self.record.facts if self.record and status in ("unchanged", "done") else {}
        facts: dict[str, Any] = {name: tuple(each) if isinstance(each, list) else each for name, each in kept.items()}
        return Report(self.source, self.target, status, cause, **facts)

    def written(self, report: Report) -> Report:
        """`report`, which says so if an edit or a damaged file was replaced."""
        if self.facts.found is Found.DAMAGED:
            return replace(report, cause=rule.REPLACED_DAMAGED)
        return replace(report, cause=rule.REPLACED_EDIT) if self.action is Action.REPLACE_EDIT else report


def statistics_key(job: BatchJob, listing: Listing) -> str:
    """A text that changes with all that shapes a scan's statistics, but for the scan itself."""
    files = [path for each in job.label_files for path in each.paths]
    with suppress(WheError):  # A label map that cannot be read is a finding, and no failure.
        return fingerprint(files, statistics.VERSION, job.choice.labels_by, stamps=listing.stamps)
    return "unreadable"


def link_to(source: str) -> str:
    """The text that stands for the content of a link."""
    return f"link to {source}"


def content_key(content: bytes) -> str:
    return fingerprint([], content.decode(errors="surrogateescape"))


def recipe_to_carry(source: str, content: bytes | None, links: bool) -> str:
    return content_key(content) if content else link_to(source) if links else "copy"


def recipe_of(job: BatchJob) -> str:
    """A text that changes with all that shapes a job's result, but for its files."""
    labels_by = [job.choice.labels_by] if job.choice.labels_by and (job.follows or job.mask.inputs) else []
    grid = job.follows and job.follows[1].text
    return _recipe(job.settings, job.output.name, job.mask.name, job_facts(job), grid, *labels_by)


@lru_cache(maxsize=16)
def _recipe(settings: Settings | None, *facts: Any) -> str:
    return fingerprint([], stated_settings(settings), *facts)


def recipes_of(job: BatchJob) -> tuple[str, ...]:
    """Its own recipe, and that of a result which has kept its grid. Such a result fits with labels and without."""
    return recipe_of(job), recipe_of(replace(job, has_labels=True))


def stated_settings(settings: Settings | None, version: int = 2) -> dict[str, Any] | None:
    if settings is None:
        return None
    given, usual, known = settings.as_dict(), Settings().as_dict(), _SETTINGS_OF_VERSION[version]
    return {name: value for at, (name, value) in enumerate(given.items()) if at < known or value != usual[name]}


def job_facts(job: BatchJob) -> tuple[Any, ...]:
    choice = job.choice
    return choice.series, choice.axis, choice.uneven, choice.spacing, choice.untilt, job.compress, job.has_labels


def settings_key(job: BatchJob) -> str | None:
    """A text that changes with what shapes the greys of every scan alike. None for a conversion."""
    return _recipe(job.settings, job.mask.name) if job.settings else None
