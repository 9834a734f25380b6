"""Writing one target under the rule: look again, stamp it, put it in place, and stamp it once more."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from whe_dask.batch import rule
from whe_dask.batch.examine import condition, link_to, mark_of
from whe_dask.batch.manifest import Stamp
from whe_dask.batch.rule import Action, Facts, Found, Origin
from whe_dask.batch.work_items import Order, settings_key
from whe_dask.errors import TargetError
from whe_dask.pipeline.report import Report
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED
from whe_dask.version import VERSION

# What a later run, which opens nothing, can still report.
_FACTS = ("shape", "value_range", "notes", "spacing", "orientation", "values", "brain_slices", "slices")


@dataclass(frozen=True)
class Case:
    """An order, the `stamp` of what is at its target, and the `facts` about that."""

    order: Order
    stamp: Stamp | None
    facts: Facts

    @property
    def action(self) -> Action:
        return rule.decide(self.facts)

    def report(self, status: str | None = None) -> Report:
        """By default, that of a case which needs no work."""
        order, stamp, cause = self.order, self.stamp, None
        if status is None:
            named = order.target
            if self.facts.found in (Found.STRANGER, Found.OBSTACLE):  # It may be a header's data file.
                named = next(filter(places.exists, order.destinations), named)
            status, cause = rule.outcome(self.action, named, stamp.source if stamp else "")
        kept = stamp.facts if stamp and status in ("unchanged", "done") else {}
        facts: dict[str, Any] = {name: tuple(each) if isinstance(each, list) else each for name, each in kept.items()}
        return Report(order.source, order.target, status, cause, **facts)

    def continued(self, stamp: Stamp) -> "Case":
        """After a first try, or a lost worker, has left this `stamp` for it."""
        return replace(self, stamp=stamp, facts=replace(self.facts, origin=Origin.OUTDATED))

    def written(self, report: Report) -> Report:
        """`report`, which names what was at the target if that was an edit or was damaged."""
        if self.facts.found is Found.DAMAGED:
            return replace(report, cause=rule.REPLACED_DAMAGED)
        return replace(report, cause=rule.REPLACED_EDIT) if self.action is Action.REPLACE_EDIT else report

    def reviewed(self, **facts: Any) -> Stamp:
        """A stamp of this release for what is at the target, which was found to be right. It gains these `facts`."""
        old = self.stamp
        stamp = self.announced(self.order.destinations, str, list(old.parts) if old else None)
        return replace(finished(stamp), facts=(old.facts if old else {}) | facts)

    def announced(self, made: list[str], local: Callable[[str], str], names: list[str] | None = None) -> Stamp:
        """The stamp for the files that were `made` for the destinations. `local` finds a copy of an input.

        For a symbolic link, none are made. Of a folder, all `names` in it count by default.
        """
        order, listing = self.order, Listing()
        if not made:
            parts = {"": link_to(order.source)}
        elif places.is_folder(made[0]):
            names = names or list({name.partition("/")[0]: 0 for name, _ in places.stamps(made[0])})
            parts = {name: digest([joined(made[0], name)], listing) for name in names}
        else:
            beside = (f"../{places.split(each)[1]}" for each in order.destinations[1:])
            parts = {part: digest([file], listing) for part, file in zip(("", *beside), made, strict=True)}
        content, masks = (digest(list(map(local, files)), listing) for files in (order.paths, order.masks))
        return Stamp(
            order.target,
            order.kind,
            self.stamp.number + 1 if self.stamp else 1,
            source=order.paths[0],
            series=order.series,
            disk=places.disk_of(order.paths[0]),
            inputs=order.inputs,
            content=content,
            masks=masks,
            recipe=order.recipe,
            settings=settings_key(order.job) if order.job else None,
            release=VERSION,
            parts=parts,
            before=None if self.facts.found is Found.NOTHING else self.stamp,
        )

    def cleared(self, new: Stamp) -> tuple["Case", list[str]]:
        """The case as it is just before `new` takes its place, since work may take hours; and the names to spare there.

        Raises `Withheld` if the rule no longer allows that.
        """
        case, target = self, self.order.target
        if self.stamp and self.stamp.target == target:
            # What a store says of an object changes with any write. On a disk, an edit can keep the file's time.
            found, stamp = condition(self.stamp, Listing(), thorough=not places.is_url(target))
            case = replace(self, stamp=stamp, facts=replace(self.facts, found=found))
        ours = {case.stamp.target, *case.stamp.places} if case.stamp else set()
        names = places.names(target) if places.is_folder(target) and not Path(target).is_symlink() else []
        taken = (
            {joined(target, name) for name in names} if "" not in new.parts else set(filter(places.exists, new.places))
        )
        if taken & set(new.places) - ours and case.action.writes and not self.facts.overwrite:
            case = replace(case, facts=replace(case.facts, found=Found.STRANGER))
        if not case.action.writes and case.action is not Action.KEEP:
            raise Withheld(case)
        if self.facts.found is Found.STRANGER:  # It was found to hold a result of whe, and nothing else.
            return case, []
        own = {*ours, *new.places, joined(target, UNFINISHED)}
        return case, [name for name in names if joined(target, name) not in own and not places.is_litter(name)]


class Withheld(TargetError):
    """The target has changed since the batch began, and stays as it is."""

    def __init__(self, case: Case) -> None:
        super().__init__(case.order.target)
        self.case = case


def finished(stamp: Stamp, report: Report | None = None) -> Stamp:
    """Once its parts are in place."""
    facts = {name: getattr(report, name) for name in _FACTS} if report else {}
    listing = Listing.of_files(map(stamp.place, stamp.parts)) if "" in stamp.parts else Listing(stamp.target)
    return replace(stamp, mark=mark_of(stamp, listing), before=None, facts=facts)
