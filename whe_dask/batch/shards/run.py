"""One shard: the first pass over its own cases, a note of what came of it, and the closing pass if it is the last.

The first pass plans with its own files alone. The closing pass plans as a single run does, and makes
whatever the notes lack or have made in another way. So a wrong guess at the cases costs time, but changes nothing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from whe_dask.batch.discover.tree import Entry, Role
from whe_dask.batch.items import Item
from whe_dask.batch.outcomes import Outcomes
from whe_dask.batch.passes import Passes
from whe_dask.batch.reports import write_reports
from whe_dask.batch.shards import shares
from whe_dask.batch.shards.notes import Closing, Notes
from whe_dask.batch.shards.shares import Shard
from whe_dask.batch.survey import Survey
from whe_dask.batch.work_items import recipe_of
from whe_dask.errors import writing
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.runtime import log
from whe_dask.version import VERSION

_IS_MISSING = "It has not ended, or its files have changed since. Run it with the same paths and options."


@dataclass
class ShardRun:
    shard: Shard
    passes: Passes

    def __post_init__(self) -> None:
        self._survey, self._execution = self.passes.survey, self.passes.execution
        lists = shares.common_lists(self._survey)
        guessed = self._survey.guess(lists)
        groups = shares.groups(guessed)
        self._own = {path for at in self.shard.of_all(len(groups)) for path in groups[at]}
        self._notes = Notes(self._execution.folder, _options(self._survey), groups, self._execution.listing)
        self._notes.files_of(self.shard)  # As they are before they are read.

        own = [item for item in guessed if self._owns(item.entry)]
        self._scans_by_name = {item.entry.source: _sources(item.scans) for item in own}
        self._has_images = any(item.role in (Role.SCAN, Role.NOT_CT) for item in guessed)
        # A series gets another name if other results lie below its folder.
        folders = {str(item.entry.place) for item in own if item.entry.files}
        others = (item.entry for item in guessed if not self._owns(item.entry))
        self._beside = [each for each in others if each.source in lists or (folders and _lies_in(folders, each))]

    def run(self) -> list[Report]:
        """Returns the reports of its own files, and of what it did in closing."""
        execution, passes, notes, is_due = self._execution, self.passes, self._notes, self._is_due
        items = self._survey.plan(self._own, self._beside)
        passes.announce(list(filter(is_due, items)))
        with execution, passes.sweeping(list(filter(is_due, items))):
            if not execution.dry_run:
                with writing(execution.folder):
                    notes.withdraw(self.shard)
            with execution.confined_to(lambda item: self._owns(item.entry)):
                items = passes.first_pass(items, is_due)
            items = [item for item in items if is_due(item) or (self._owns(item.entry) and not item.destinations)]
            reports, _ = passes.checked(items, execution.reports(items))
            reports += execution.reports_on_leftovers(items, reports)
            if execution.dry_run:
                return reports
            name = self._leave_note(items, reports)
            with passes.lock(), writing(execution.folder):
                overruled, has_ended = notes.closing()
                return reports if has_ended and name in overruled else self._close_if_last(name, reports, overruled)

    def _owns(self, entry: Entry) -> bool:
        return entry.paths[0] in self._own

    def _is_due(self, item: Item) -> bool:
        """Whether the rest of the dataset cannot change what becomes of it. A label map's scan may lie elsewhere."""
        if item.role is Role.OTHER or not self._owns(item.entry) or (self._has_images and not item.cases):
            return False
        return _sources(item.scans) == self._scans_by_name.get(item.entry.source, set()) or item.role is not Role.LABEL

    def _leave_note(self, items: list[Item], reports: list[Report]) -> str:
        execution = self._execution
        if self.passes.page:
            self.passes.page.prepare(items, reports, execution)
        records = filter(None, map(execution.manifest.records.get, execution.outcomes.sound))
        content = {
            "found": self._survey.inventory.as_json(execution.not_ct),
            "outcomes": execution.outcomes.as_json(),
            "recipes": {record.target: record.recipe for record in records},
            "reported": list(map(_key, reports)),
        }
        with writing(execution.folder):
            execution.manifest.save()
            return self._notes.write(self.shard, content)

    def _close_if_last(self, own_name: str, own_reports: list[Report], overruled: dict[str, list[str]]) -> list[Report]:
        execution, notes = self._execution, self._notes
        there, contents, changed = notes.current(), {}, {}
        if not notes.missing(self.shard.parts, there):
            execution.catch_up()
            found = notes.read(list(there)).items()
            changed = {name: self._changed(own) for name, own in found}
            contents = {name: own for name, own in found if {*changed[name]} <= {*overruled.get(name, ())}}
            notes.remove([name for name in there if name not in contents])
            there = {name: there[name] for name in contents}
        if missing := notes.missing(self.shard.parts, there):
            log.info("Shard %s has ended. Still missing: %s of %d.", self.shard, _in_words(missing), self.shard.parts)
            rows = [Report(f"shard {each}", None, "missing", _IS_MISSING) for each in missing]
            write_reports(execution.folder, [*rows, *own_reports], list(map(str, missing)))
            return own_reports

        others = [content for name, content in contents.items() if name != own_name]
        for content in contents.values():
            self._survey.inventory.take_in(content["found"])
        execution.outcomes = Outcomes.of_shards(Outcomes.from_json(each["outcomes"]) for each in contents.values())
        for target in (target for name in contents for target in changed[name]):
            execution.outcomes.made.pop(target, None)
        # If this pass is killed, what it has changed by then must not count against the other shards.
        notes.mark(Closing({name: list(own["recipes"]) for name, own in contents.items()}, has_ended=False))
        log.info("Shard %s is the last, and writes what all share.", self.shard)
        with self.passes.sweeping(items := self._survey.plan()):
            with execution.planner.guard.standing():
                execution.review_earlier_runs(items)
            reports = self.passes.closing_pass(items)
        notes.mark(Closing({name: self._changed(own) for name, own in contents.items()}, has_ended=True))
        theirs = {key for content in others for key in content["reported"]} - set(map(_key, own_reports))
        return [report for report in reports if _key(report) not in theirs]

    def _changed(self, note: dict[str, Any]) -> list[str]:
        """The note's targets that are gone, or have since been made in another way."""
        records, exists = self._execution.manifest.records, self._execution.listing.exists
        return [
            target
            for target, recipe in note["recipes"].items()
            if not (target in records and records[target].recipe == recipe and exists(target))
        ]


def _sources(entries: Iterable[Entry]) -> set[str]:
    return {entry.source for entry in entries}


def _lies_in(folders: set[str], entry: Entry) -> bool:
    return not folders.isdisjoint(map(str, entry.relative.parents))


def _key(report: Report) -> str:
    return fingerprint([], report.source, report.series, report.target, report.status)


def _options(survey: Survey) -> str:
    """A text that changes with whatever makes this another batch. --overwrite and --prune do not."""
    planner, selection, template = survey.planner, survey.planner.selection, survey.planner.template
    globs = selection.include, selection.exclude, *planner.roles.globs
    listed = survey.case_list and (sorted(map(str, selection.listed)), str(survey.case_list.pairs))
    job = recipe_of(template), list(map(str, template.mask.inputs)), template.choice.labels_by
    return fingerprint([], VERSION, survey.root, job, planner.way, survey.pictures, globs, listed)[:16]


def _in_words(shards: list[Shard]) -> str:
    """Their numbers, as a job array takes them: 2,4-7."""

    def runs() -> Iterator[str]:
        for _, run in groupby(enumerate(shards), lambda each: each[1].number - each[0]):
            first, *rest = (shard.number for _, shard in run)
            yield f"{first}-{rest[-1]}" if rest else str(first)

    return ",".join(runs())
