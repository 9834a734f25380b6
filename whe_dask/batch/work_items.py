"""An order is one target that a run wants to make: by a job, or by carrying a file over."""

from dataclasses import dataclass
from typing import Any

from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.manifest import Kind
from whe_dask.errors import SourceError
from whe_dask.formats.opening import sidecar_files, source_files
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.settings import Settings
from whe_dask.storage import places
from whe_dask.storage.listing import Listing

# How many settings each earlier version of the stamps knew. Later ones count only if they are not at their defaults.
_SETTINGS_OF_VERSION = {1: 12, 2: 21}


@dataclass(frozen=True)
class Order:
    """`paths` are the files of the `source`, `masks` those of its mask and its sidecars. `inputs` marks both.

    A file that is carried over may get a new `content`.
    """

    source: str
    target: str
    kind: Kind
    recipe: str
    paths: tuple[str, ...]
    inputs: str
    masks: tuple[str, ...] = ()
    series: str | None = None
    job: BatchJob | None = None
    content: bytes | None = None

    @classmethod
    def to_carry(cls, source: str, target: str, kind: Kind, content: bytes | None, listing: Listing) -> "Order":
        recipe = f"link to {source}" if kind is Kind.LINK else "copy"
        if content:
            recipe = fingerprint([], content.decode(errors="surrogateescape"))
        return cls(
            source, target, kind, recipe, (source,), fingerprint([source], stamps=listing.stamps), content=content
        )

    @classmethod
    def of_job(cls, item: Item, listing: Listing) -> "Order":
        job, masks = item.job, list[str]()
        assert job
        for mask in job.mask.inputs:
            if not listing.exists(mask):
                raise SourceError(f"The mask {mask} does not exist. Check the pattern.")
            masks += [mask] if places.is_url(mask) else sorted(source_files(mask))
        kind = Kind.CONVERSION
        if job.settings:
            kind = Kind.MAPPING_OF_CT if job.settings.units == "hu" else Kind.MAPPING
        facts = [
            stated_settings(job),
            job.output.name,
            job.mask.name,
            job_facts(job),
            job.follows and job.follows[1].text,
        ]
        if job.choice.labels_by and (job.follows or masks):
            facts.append(job.choice.labels_by)
        recipe = fingerprint([], *facts)
        paths = item.entry.paths
        masks += sidecar_files(paths, listing.exists)
        inputs = fingerprint([*sorted(paths), *masks], stamps=listing.stamps)
        return cls(job.source, job.target, kind, recipe, paths, inputs, tuple(masks), item.entry.series, job)

    @property
    def files(self) -> list[str]:
        return [*sorted(self.paths), *self.masks]

    @property
    def destinations(self) -> list[str]:
        return [self.target, *(self.job.sidecars if self.job else ())]

    def has_place_of(self, file: str) -> bool:
        """Whether the source lies where `file` did. A series may have lost that file, but not its folder."""
        return file in self.paths or (self.source not in self.paths and places.lies_in(self.source, file))


def stated_settings(job: BatchJob, version: int = 2) -> dict[str, Any] | None:
    if job.settings is None:
        return None
    given, usual, known = job.settings.as_dict(), Settings().as_dict(), _SETTINGS_OF_VERSION[version]
    return {name: value for at, (name, value) in enumerate(given.items()) if at < known or value != usual[name]}


def job_facts(job: BatchJob) -> tuple[Any, ...]:
    choice = job.choice
    return choice.series, choice.axis, choice.uneven, choice.spacing, choice.untilt, job.compress, job.has_labels


def settings_key(job: BatchJob) -> str | None:
    """A text that changes with what shapes the greys of every scan alike. None for a conversion."""
    return fingerprint([], stated_settings(job), job.mask.name) if job.settings else None
