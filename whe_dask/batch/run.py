"""Carrying out a batch's plan: what is left over from earlier runs, then the jobs, then the files to carry."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from whe_dask.batch import examine
from whe_dask.batch.copies import carry_all
from whe_dask.batch.discover.tree import Entry
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.leftovers import Leftovers, settled
from whe_dask.batch.lists.following import with_lists
from whe_dask.batch.manifest import FOLDER, Made, Manifest, Record, name_in
from whe_dask.batch.migrate import stamps as earlier
from whe_dask.batch.migrate.labels import MISPLACED, misplaced_labels
from whe_dask.batch.pairs import write_pairs
from whe_dask.batch.plan import Planner
from whe_dask.batch.results import NotCT, make_all
from whe_dask.batch.rule import Action, Found, Origin, Wish
from whe_dask.batch.work_items import WorkItem, settings_key
from whe_dask.errors import WheError, transferring, writing
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress, log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing, joined
from whe_dask.version import VERSION, WORK_VERSION

T = TypeVar("T")


@dataclass
class Execution:
    """The sources lie below `root`. `not_ct` gathers the entries that turned out not to be CT, with the reason."""

    planner: Planner
    root: str
    prune: bool
    listing: Listing
    executor: Executor
    progress: Progress
    not_ct: dict[Entry, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder, template = self.planner.folder, self.planner.template
        self.dry_run, self.overwrite = template.dry_run, template.overwrite
        self.manifest, self._lock_token = Manifest(self.folder), ""
        self._left: dict[str, Report] = {}

    def run(self, items: list[Item], set_aside: list[Item]) -> list[Report]:
        """The reports of `items`, then those of the carried files, of what is set aside and of earlier results."""
        with transferring(self.folder):
            self.manifest.load()
            earlier.migrate(self.manifest, self.listing)
        try:
            self._follow_moved_dataset(items)
            misplaced = self._remove_misplaced(items)
            items, made = self._settled(items)
            carried = self._carry(items)
        finally:
            if self._lock_token:  # Once it is gone, tasks that still run on a cluster can no longer publish.
                with suppress(Exception):
                    places.remove_file(self._lock_token)
        table = None
        if not self.dry_run:
            with writing(self.folder):
                self.listing.refresh(self.folder)
                table = write_pairs(items, self.manifest, self.root, self.listing, self.overwrite)
                self.manifest.load()
                self.manifest.compact()
        own = [item.describing(made[item.entry] if item.job else None) for item in items if not item.carried]
        own, carried = ([_named_if(each, misplaced, self.dry_run) for each in some] for some in (own, carried))
        failed = {each.target for each in (*own, *carried) if each.status == "failed"}
        planned = {target for item in items for target in item.destinations} - (misplaced & failed)
        left = [report for target, report in sorted(self._left.items()) if target not in planned]
        self._warn_of_mixture([*own, *left])
        return [*own, *carried, *(item.describing() for item in set_aside), *left, *filter(None, [table])]

    def _examined(self, item: WorkItem, record: Record | None, recorded: set[str]) -> WorkItem:
        item = examine.examined(item, record, recorded, self.listing).with_facts(overwrite=self.overwrite)
        if item.record and item.facts.found is not Found.NOTHING:
            self.manifest.put(item.record)
        return replace(item, number=self.manifest.next_number(item.target))

    def _each(self, function: Callable[[T], WorkItem], things: Sequence[T]) -> list[WorkItem | WheError]:
        def tried(thing: T) -> WorkItem | WheError:
            try:
                return function(thing)
            except WheError as error:
                return error

        return places.each(self.root if places.is_url(self.root) else self.folder, tried, things)

    def _follow_moved_dataset(self, items: list[Item]) -> None:
        """If a dataset's folder is gone and all its scans that are selected are here, its other files are here too."""
        origins = defaultdict(set)
        for item in items:
            record, name = (
                item.job and self.manifest.records.get(item.job.target),
                name_in(self.root, item.entry.paths[0]),
            )
            if (
                record
                and record.source != item.entry.paths[0]
                and record.source.replace("\\", "/").endswith(f"/{name}")
            ):
                with suppress(WheError):
                    origin, moved = examine.origin_of(record, WorkItem.of_job(item, self.listing), self.listing)
                    origins[record.source[: -len(name) - 1]].add(origin)
                    self.manifest.put(moved)
        for old in (old for old, own in origins.items() if Origin.OTHER not in own and not _may_exist(old)):
            for record in list(self.manifest.records.values()):
                if places.lies_in(old, record.source) and not places.lies_in(self.root, record.source):
                    self.manifest.put(record.amended(source=joined(self.root, name_in(old, record.source)), disk=""))

    def _remove_misplaced(self, items: list[Item]) -> set[str]:
        """Remove the label maps that an earlier release misplaced, unless they were edited. Returns their targets."""
        removed = set()
        for record in misplaced_labels(items, self.manifest.records.values(), self.executor, self.progress):
            report = settled(record, Wish.WRONG, MISPLACED, self.manifest, self.listing, self.prune, self.dry_run)
            if report and report.status != "edited":
                self._left[record.target] = report
                removed.add(record.target)
        return removed

    def _settled(self, items: list[Item]) -> tuple[list[Item], dict[Entry, Report]]:
        """Run the jobs. If a scan turns out to be no CT, plan again as a later run would, and run what differs."""
        ran: dict[Entry, BatchJob | None] = {}
        made: dict[Entry, Report | NotCT] = {}
        while True:
            self._tidy(items)
            made |= self._run_jobs([item for item in items if item.job and item.job != ran.get(item.entry)])
            ran = {item.entry: item.job for item in items}
            refused = {entry: own for entry, own in made.items() if isinstance(own, NotCT) and ran.get(entry)}
            found = {
                entry: own.reason
                for entry, own in refused.items()
                if not (entry.not_ct or self.planner.roles.is_called_ct(entry))
            }
            if not found:
                items = [
                    item.unmapped(refused[item.entry].message) if item.entry in refused else item for item in items
                ]
                if refused:
                    self._tidy(items)
                return items, {entry: own for entry, own in made.items() if isinstance(own, Report)}
            self.not_ct |= found
            entries = [replace(entry, not_ct=found[entry]) if entry in found else entry for entry in ran]
            items = with_lists(self.planner.plan(entries), self.planner)

    def _tidy(self, items: list[Item]) -> None:
        """Settle the targets of earlier batches that this plan does not make in the same way."""
        leftovers = Leftovers(items, self.root, self.manifest, self.planner.selection, self.listing)
        self._left |= {str(report.target): report for report in leftovers.settle(self.prune, self.dry_run)}

    def _recorded(self) -> set[str]:
        """The targets of all batches, and the folders above them."""
        found: set[str] = set()
        for place in self.manifest.records:
            while len(place) > len(self.folder) and place not in found:
                found.add(place)
                place = places.split(place)[0]
        return found

    def _begin_writing(self) -> str:
        """Returns the lock_token for the jobs."""
        if not self._lock_token:
            version, self._lock_token = (
                f"{self.folder}/{FOLDER}/format-version",
                f"{self.folder}/{FOLDER}/run-{uuid.uuid4().hex[:12]}",
            )
            with writing(self.folder):
                places.write(version, str(WORK_VERSION).encode())
                places.write(self._lock_token, b"")
            self.executor.check([version])
        return self._lock_token

    def _run_jobs(self, items: list[Item]) -> dict[Entry, Report | NotCT]:
        recorded = self._recorded()

        def examined(item: Item) -> WorkItem:
            work = WorkItem.of_job(item, self.listing)
            return self._examined(work, self.manifest.records.get(work.target), recorded)

        outcomes: dict[Entry, Report | NotCT] = {}
        due = {}
        for item, work in zip(items, self._each(examined, items), strict=True):
            if isinstance(work, WheError):
                outcomes[item.entry] = Report(item.entry.source, item.destinations[0], "failed", str(work))
            elif work.action.writes or (work.action is Action.KEEP and work.record and work.record.release != VERSION):
                due[item.entry] = work
            else:
                outcomes[item.entry] = work.report()
        lock_token = self._begin_writing() if due and not self.dry_run else None
        made = make_all(list(due.values()), self.folder, lock_token, self.executor, self.progress)
        for entry, (outcome, segment) in zip(due, made, strict=True):
            outcomes[entry] = outcome
            self.manifest.adopt(segment)
        if lock_token:
            self.listing.refresh(self.folder)
        return outcomes

    def _carry(self, items: list[Item]) -> list[Report]:
        kind, records = Made.LINK if self.planner.way == "link" else Made.COPY, self.manifest.records
        files = [(item, *pair) for item in items for pair in item.carried]
        # A header's data file, or a slice, has no record of its own.
        of_parts = {place: record for record in records.values() for place in record.places} if files else {}

        def examined(file: tuple[Item, str, str]) -> WorkItem:
            item, source, target = file
            record = records.get(target) or of_parts.get(target)
            work = self._examined(WorkItem.to_carry(source, target, kind, item.content, self.listing), record, set())
            # Labels and notes go along whatever --include says, but never in the place of a result that it leaves out.
            is_in_the_way = record and not record.is_carried and work.facts.found is not Found.NOTHING
            return work.with_facts(wish=Wish.LEAVE) if is_in_the_way and not item.is_selected else work

        reports, due = {}, []
        for (_, source, target), work in zip(files, self._each(examined, files), strict=True):
            if isinstance(work, WheError):
                reports[target] = Report(source, target, "failed", str(work))
            elif not work.action.writes:
                reports[target] = work.report()
            elif self.dry_run:
                reports[target] = work.written(work.report("planned"))
            else:
                due.append(work)
        if due:
            self._begin_writing()
        for done, segment in carry_all(due, self.folder, self.executor, self.progress):
            self.manifest.adopt(segment)
            reports |= {str(report.target): report for report in done}
        return [item.describing(reports[target]) for item, _, target in files]

    def _warn_of_mixture(self, reports: list[Report]) -> None:
        ours = settings_key(self.planner.template)
        kept = (
            self.manifest.records.get(str(each.target))
            for each in reports
            if each.status in ("failed", "stale", "edited")
        )
        other = [record.target for record in kept if record and not record.is_carried and record.settings != ours]
        if other:
            log.warning(
                "%s mixes settings: %d of its results, such as %s, were made with others, or by an earlier release.",
                *(self.folder, len(other), other[0]),
            )


def _named_if(report: Report, misplaced: set[str], dry_run: bool) -> Report:
    """`report`, which says so if its target was one of the `misplaced` label maps."""
    if report.target not in misplaced or report.status == "failed":
        return report
    return replace(report, status="planned" if dry_run else report.status, cause=MISPLACED)


def _may_exist(folder: str) -> bool:
    with suppress(Exception):
        return places.exists(folder)
    return True
