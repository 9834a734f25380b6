"""What a run tells its caller."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

from whe_dask.pipeline.plan import Plan, Reading, Writing
from whe_dask.settings import Settings


class Slice(NamedTuple):
    """The `name` of a file in a result. It shows slice `number` and `frame` of the source's path plus `file`."""

    name: str
    file: str
    number: int
    frame: int


class Finding(NamedTuple):
    """Something that may be wrong with a case: a short fixed `name`, and a `text` with the figures.

    The `slices` that it concerns, and a `voxel` that shows it, are in the order of `Volume.data`. Both may be empty.
    """

    name: str
    text: str
    slices: tuple[int, ...] = ()
    voxel: tuple[int, ...] = ()


@dataclass(frozen=True)
class Report:
    """The outcome for one volume.

    Attributes
    ----------
    status
        `"done"`, or `"planned"` in a dry run. In a dataset also `"unchanged"`, `"skipped"` or `"failed"`,
        and for a file that is carried over `"copied"` or `"linked"`. An earlier run's result that this one did not
        make is `"stale"`, or `"removed"`. One that someone has changed is `"edited"`, and is kept.
    cause
        Why it was skipped or failed. In a dataset also why an earlier result was replaced, if its source is the same.
    settings
        With every default filled in; None for a conversion.
    resumed_slabs
        Slabs that an interrupted run had finished.
    notes
        What was left out, assumed or resampled, and any sign of a ruined picture.
    values
        What the values were found to be, if that was needed: `"HU"`, `"HU + 1024"`, or `"not HU: …"`.
    brain_slices
        The slices on which the preset `ct2` used its curves for the head, counted from 0 in the file's order.
    role, reason
        In a dataset: `"scan"`, `"label"`, `"not CT"`, `"other"` or `"doubtful"`, and why.
    files
        In a dataset: the source's files, where it has several.
    scans
        In a dataset, for a label map: the sources of the images that it belongs to. Empty if those are not certain.
    findings
        In a dataset that is checked, for a scan: what may be wrong with it or its label maps. Each has a `name`, a
        `text` and its `slices`, which count in the file's order.
    statistics
        What the findings were made from. Its keys may change between releases.
    """

    source: str
    target: str | None
    status: str
    cause: str | None = None
    seconds: float = 0.0
    series: str | None = None
    shape: tuple[int, ...] | None = None
    value_range: tuple[float, float] | None = None
    settings: Settings | None = None
    plan: Plan | None = None
    resumed_slabs: int = 0
    notes: tuple[str, ...] = ()
    spacing: tuple[float, ...] | None = None
    orientation: str | None = None
    values: str | None = None
    brain_slices: tuple[int, ...] = ()
    role: str | None = None
    reason: str | None = None
    files: tuple[str, ...] = ()
    scans: tuple[str, ...] = ()
    # For whe-pairs.csv.
    slices: tuple[Slice, ...] = dataclasses.field(default=(), repr=False, compare=False)
    findings: tuple[Finding, ...] = ()
    statistics: dict[str, Any] | None = dataclasses.field(default=None, repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The report as JSON can hold it."""
        facts = {name: own for name, own in vars(self).items() if name != "slices"}
        plan = self.plan and dict(vars(self.plan))
        facts["findings"] = [each._asdict() for each in self.findings]
        return facts | {"settings": self.settings and self.settings.as_dict(), "plan": plan}

    @classmethod
    def from_dict(cls, facts: dict[str, Any]) -> "Report":
        """The report of which `as_dict` gave these `facts`."""
        own: dict[str, Any] = {name: tuple(each) if isinstance(each, list) else each for name, each in facts.items()}
        if plan := facts["plan"]:
            own["plan"] = Plan(**plan | {"reading": Reading(plan["reading"]), "writing": Writing(plan["writing"])})
        if settings := facts["settings"]:
            own["settings"] = Settings(**settings)
        found = facts.get("findings", ())
        own["findings"] = tuple(
            Finding(each["name"], each["text"], *(tuple(each[key]) for key in ("slices", "voxel"))) for each in found
        )
        return cls(**own)
