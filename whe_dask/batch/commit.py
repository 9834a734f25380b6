"""The one way in which results, copies and tables are committed: record the intent, look again, rename, record.

So a kill never leaves a file without a record, and work that took hours replaces no edit that was made meanwhile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from whe_dask.batch.examine import condition, has_begun, signature_of
from whe_dask.batch.manifest import Record, Segment
from whe_dask.batch.rule import Action, Found
from whe_dask.batch.work_items import WorkItem, link_to, settings_key
from whe_dask.errors import WheError, writing
from whe_dask.pipeline.report import Report
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.guard import permit
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED
from whe_dask.version import VERSION

# What a later run, which opens nothing, can still report.
_FACTS = ("shape", "value_range", "notes", "spacing", "orientation", "values", "brain_slices", "slices")


@dataclass(frozen=True)
class Ready:
    """A work item whose `files` are made, one for each destination. A symbolic link needs none.

    `put` puts them in place, but for the names to spare in a folder, and returns the report. `local` gives the path of
    a local copy of an input. If the file is a folder, `names` are those in it that count; by default all.
    """

    item: WorkItem
    files: list[str]
    put: Callable[[list[str]], Report]
    local: Callable[[str], str] = str
    names: list[str] | None = None

    @classmethod
    def in_place(cls, item: WorkItem, report: Report) -> "Ready":
        """For what is at the target already, and lacks only its record."""
        return cls(item, item.destinations, lambda _: report, names=list(item.record.parts) if item.record else None)


class Commit:
    """A block in which files are published. Their final records are written to `segment` when it ends."""

    def __init__(self, segment: Segment) -> None:
        self._segment, self._has_intents = segment, False

    def __enter__(self) -> "Commit":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self._has_intents and error is None:
            with writing(self._segment.place):
                self._segment.write()

    def publish(self, ready: Sequence[Ready]) -> list[Report | WheError]:
        """The outcome of each. What the rule no longer allows stays as it is, and its report says why."""
        records, earlier = self._segment.records, dict(self._segment.records)
        outcomes: dict[str, Report | WheError] = {}
        for each in ready:
            try:
                records[each.item.target] = _intent(each)
            except WheError as error:
                outcomes[each.item.target] = error
        with writing(self._segment.place):
            self._segment.write()
        self._has_intents = True
        for each in (each for each in ready if each.item.target not in outcomes):
            target = each.item.target
            outcomes[target], record = _published(each, records.pop(target))
            if record := record or earlier.get(target):
                records[target] = record
        return [outcomes[each.item.target] for each in ready]


def _published(ready: Ready, intent: Record) -> tuple[Report | WheError, Record | None]:
    """The outcome, and the record that holds now. None if nothing has changed at the target."""
    try:
        with writing(intent.target):
            permit(intent.target)
            item, spared = _looked_again(ready.item, intent)
            if not (item.action.writes or item.action is Action.KEEP):
                return item.report(), None
            report = ready.put(spared)
            listing = Listing(intent.target) if intent.is_folder else Listing.of_files(map(intent.place, intent.parts))
            facts = {name: getattr(report, name) for name in _FACTS} if item.job else {}
            facts |= {"statistics": report.statistics} if report.statistics else {}
            record = replace(intent, signature=signature_of(intent, listing), before=None, facts=facts)
            return item.written(report), record
    except WheError as error:
        return error, intent if has_begun(intent) else None


def _intent(ready: Ready) -> Record:
    item, files, listing = ready.item, ready.files, Listing()
    if not files:
        parts = {"": link_to(item.source)}
    elif places.is_folder(files[0]):
        names = ready.names or list({name.partition("/")[0]: 0 for name, _ in places.stamps(files[0])})
        parts = {name: digest([joined(files[0], name)], listing) for name in names}
    else:
        beside = (f"../{places.split(each)[1]}" for each in item.destinations[1:])
        parts = {part: digest([file], listing) for part, file in zip(("", *beside), files, strict=True)}
    content, masks = (digest(list(map(ready.local, each)), listing) for each in (item.paths, item.masks))
    return Record(
        item.target,
        item.kind,
        item.number,
        source=item.paths[0] if item.paths else "",
        series=item.series,
        disk=places.disk_of(item.paths[0]) if item.paths else "",
        inputs=item.inputs,
        content=content,
        masks=masks,
        recipe=item.recipe,
        settings=settings_key(item.job) if item.job else None,
        release=VERSION,
        parts=parts,
        before=None if item.facts.found is Found.NOTHING else item.record,
    )


def _looked_again(item: WorkItem, intent: Record) -> tuple[WorkItem, list[str]]:
    """The item as its target is now, and the names to spare if that is a folder."""
    target, was_stranger = item.target, item.facts.found is Found.STRANGER
    if places.is_url(target) and item.action is Action.WRITE and not item.job:
        return item, []  # In a store, a second look at each empty place would double the requests for a copy.
    if item.record and item.record.target == target:
        # What a store says of an object changes with any write. On a disk, an edit can keep the file's time.
        found, record = condition(item.record, Listing(), thorough=not places.is_url(target))
        item = replace(item, record=record).with_facts(found=found)
    ours = {item.record.target, *item.record.places} if item.record else set()
    names = places.names(target) if places.is_folder(target) and not Path(target).is_symlink() else []
    taken = {joined(target, name) for name in names} if intent.is_folder else set(filter(places.exists, intent.places))
    if taken & set(intent.places) - ours and item.action.writes and not item.facts.overwrite:
        item = item.with_facts(found=Found.STRANGER)
    if was_stranger:  # It was found to hold a result of whe, and nothing else.
        return item, []
    own = {*ours, *intent.places, joined(target, UNFINISHED)}
    return item, [name for name in names if joined(target, name) not in own and not places.is_litter(name)]
