"""What has become of each target in this run, so that a later pass over the plan does nothing twice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    """All but the `thumbnails`, which are for the index page, are by their targets.

    `made` has what the plan asked for, `left` the reports on earlier batches' other targets, and `misplaced` the label
    maps that an earlier release had put on the wrong voxels. Those that are `provisional`
    were written by shards, which had to guess at the rest of the dataset.
    """

    made: dict[str, Outcome] = field(default_factory=dict)
    left: dict[str, Report] = field(default_factory=dict)
    misplaced: set[str] = field(default_factory=set)
    thumbnails: dict[str, str] = field(default_factory=dict)
    provisional: set[str] = field(default_factory=set)

    @property
    def sound(self) -> list[str]:
        """The targets that are as this run wants them."""
        return [target for target, outcome in self.made.items() if not outcome.is_refusal]

    def has(self, target: str, source: str, recipes: Sequence[str]) -> bool:
        """Whether it was made by one of these `recipes`, or refused under the first."""
        own = self.made.get(target)
        return own is not None and own.source == source and own.recipe in (recipes[:1] if own.is_refusal else recipes)

    def put(self, target: str, outcome: Outcome) -> None:
        self.made[target] = outcome

    def forget_refusals(self, targets: Iterable[str]) -> None:
        """Have these targets examined again. What looked like a stranger's file may be another batch's result."""
        for target in targets:
            if target in self.made and self.made[target].is_refusal:
                del self.made[target]

    def as_json(self) -> dict[str, Any]:
        """What a shard tells the last one. That finds for itself what is stale."""

        def result(own: Report | NotCT) -> Any:
            return own.as_dict() if isinstance(own, Report) else [own.reason, own.message]

        return {
            "made": {target: [own.source, own.recipe, result(own.result)] for target, own in self.made.items()},
            "removed": {target: own.as_dict() for target, own in self.left.items() if own.status == "removed"},
            "misplaced": sorted(self.misplaced),
            "thumbnails": self.thumbnails,
        }

    @classmethod
    def from_json(cls, kept: dict[str, Any]) -> "Outcomes":
        made = {
            target: Outcome(source, recipe, Report.from_dict(own) if isinstance(own, dict) else NotCT(*own))
            for target, (source, recipe, own) in kept["made"].items()
        }
        removed = {target: Report.from_dict(own) for target, own in kept["removed"].items()}
        return cls(made, removed, set(kept["misplaced"]), kept["thumbnails"])

    @classmethod
    def of_shards(cls, shards: Iterable["Outcomes"]) -> "Outcomes":
        """All of them in one. Where two speak of one target, the later holds."""
        whole = cls()
        for own in shards:
            for target, outcome in own.made.items():
                whole.put(target, outcome)
                if isinstance(outcome.result, Report) and outcome.result.status in ("done", "copied", "linked"):
                    whole.provisional.add(target)
            whole.left |= {target: report for target, report in own.left.items() if report.status == "removed"}
            whole.misplaced |= own.misplaced
            whole.thumbnails |= own.thumbnails
        return whole
