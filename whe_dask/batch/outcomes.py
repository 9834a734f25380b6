"""What has become of each target in this run, so that a later pass over the plan does nothing twice."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from whe_dask.batch.results import NotCT
from whe_dask.pipeline.report import Report


class Outcome(NamedTuple):
    """The `result` of making a target from this `source`, in the way that `recipe` stands for."""

    source: str
    recipe: str
    result: Report | NotCT

    @property
    def is_refusal(self) -> bool:
        """Whether the target was left as it was found, and not as this run wants it."""
        return not isinstance(self.result, Report) or self.result.status in ("failed", "edited")


@dataclass
class Outcomes:
    """All are by their targets.

    `made` has what the plan asked for, `left` the reports on earlier batches' other targets, and `misplaced` the label
    maps that an earlier release had put on the wrong voxels.
    """

    made: dict[str, Outcome] = field(default_factory=dict)
    left: dict[str, Report] = field(default_factory=dict)
    misplaced: set[str] = field(default_factory=set)

    def has(self, target: str, source: str, recipe: str) -> bool:
        return target in self.made and self.made[target][:2] == (source, recipe)

    def forget_refusals(self, targets: Iterable[str]) -> None:
        """Have these targets examined again. What looked like a stranger's file may be another batch's result."""
        for target in targets:
            if target in self.made and self.made[target].is_refusal:
                del self.made[target]
