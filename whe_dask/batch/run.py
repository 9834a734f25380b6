"""Carrying out a batch's plan: what is left over from earlier runs, then the jobs, then the files to carry."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from whe_dask.batch import examine
from whe_dask.batch.copies import carry_all
from whe_dask.batch.discover.tree import Entry, Role
from whe_dask.batch.items import Inclusion, Item
from whe_dask.batch.leftovers import Leftovers, settled
from whe_dask.batch.manifest import FOLDER, Made, Manifest, Record
from whe_dask.batch.migrate import stamps as earlier
from whe_dask.batch.migrate.labels import MISPLACED, misplaced_labels
from whe_dask.batch.moved import follow_moved_dataset
from whe_dask.batch.outcomes import Outcome, Outcomes
from whe_dask.batch.plan import Planner
from whe_dask.batch.results import NotCT, make_all
from whe_dask.batch.rule import Action, Found, Wish
from whe_dask.batch.survey import Survey
from whe_dask.batch.work_items import WorkItem, recipe_to_carry, recipes_of, settings_key
from whe_dask.errors import TargetError, WheError, transferring, writing
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress, log
from whe_dask.storage import places
from whe_dask.version import VERSION, WORK_VERSION

T = TypeVar("T")


@dataclass
class Execution:
    """`not_ct` gathers the entries that turned out not to be CT, with the reason."""

    survey: Survey
    prune: bool
    executor: Executor
    progress: Progress
    not_ct: dict[Entry, str] = field(default_factory=dict)
    outcomes: Outcomes = field(default_factory=Outcomes)

    def __post_init__(self) -> None:
        self.root, self.folder, self.listing = self.survey.root, self.planner.folder, self.planner.listing
        self.dry_run, self.overwrite = self.planner.template.dry_run, self.planner.template.overwrite
        self.manifest, self._lock_token, self._has_written = Manifest(self.folder), "", False
        self._is_own: Callable[[Item], bool] | None = None

    @property
    def planner(self) -> Planner:
        return self.survey.planner

    def __enter__(self) -> "Execution":
        with transferring(self.folder):
            self.manifest.load(self.listing)
            earlier.migrate(self.manifest, self.listing)
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock_token:  # Once it is gone, tasks that still run on a cluster can no longer publish.
            with suppress(Exception):
                places.remove_file(self._lock_token)

    @contextmanager
    def confined_to(self, is_own: Callable[[Item], bool]) -> Iterator[None]:
        """Within the block, only what earlier batches made of these items is judged. The others are guesses."""
        self._is_own = is_own
        yield
        self._is_own = None

    def catch_up(self) -> None:
        """Take in what other batches have written since this one last looked."""
        self._has_written = False
        self.listing.refresh(self.folder)
        with transferring(self.folder):
            self.outcomes.forget_refusals(self.manifest.load(self.listing))

    def see_own_writes(self) -> None:
        """Bring the listing of a target in a store up to date, if this batch has written there since."""
        if self._has_written:
            self._has_written = False
            self.listing.refresh(self.folder)

    def review_earlier_runs(self, items: list[Item]) -> None:
        """Follow a dataset that has moved, and remove the label maps that an earlier release misplaced."""
        items = list(filter(self._is_own, items))
        follow_moved_dataset(items, self.root, self.manifest, self.listing)
        for record in misplaced_labels(items, self.manifest.records.values(), self.executor, self.progress):
            report = settled(record, Wish.WRONG, MISPLACED, self.manifest, self.listing, self.prune, self.dry_run)
            if report and report.status != "edited":
                self.outcomes.left[record.target] = report
                self.outcomes.misplaced.add(record.target)

    def make_results(self, items: list[Item], is_due: Callable[[Item], bool]) -> list[Item]:
        """Run the jobs that are due, and return the plan as it then stands.

        If a scan turns out to be no CT, the plan is made again as a later run would, and what differs is run.
        """
        while True:
            self._tidy(items)
            jobs = [item for item in items if item.job and is_due(item)]
            self._run_jobs(jobs)
            refused = {item.entry: own for item in jobs if isinstance(own := self._result_of(item), NotCT)}
            found = {
                entry: own.reason
                for entry, own in refused.items()
                if not (entry.not_ct or self.planner.roles.is_called_ct(entry))
            }
            if not found:
                break
            self.not_ct |= found
            entries = dict.fromkeys(item.entry for item in items)
            items = self.planner.plan([replace(each, not_ct=found.get(each, each.not_ct)) for each in entries])
        if refused:
            items = [item.unmapped(refused[item.entry].message) if item.entry in refused else item for item in items]
            self._tidy(items)
        return items

    def carry(self, items: list[Item]) -> None:
        """Copy or link the files of these items."""
        links, records = self.planner.way == "link", self.manifest.records
        files = [
            (item, source, target)
            for item in items
            for source, target in item.carried
            if not self.outcomes.has(target, source, [recipe_to_carry(source, item.content, links)])
        ]
        if not files:
            return
        self.see_own_writes()
        holders = self._holders()

        def examined(file: tuple[Item, str, str]) -> WorkItem:
            item, source, target = file
            record, holder = records.get(target), holders.get(target)
            if holder and not (record and examine.has_written(record, target, self.listing)):
                record = holder if not record or examine.has_written(holder, target, self.listing) else record
            work = self._examined(WorkItem.to_carry(source, target, item.content, links, self.listing), record, set())
            # What goes along with any selection never takes the place of a result that this one leaves out.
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
        for item, source, target in files:
            self.outcomes.put(target, Outcome(source, recipe_to_carry(source, item.content, links), reports[target]))

    def absent(self, items: list[Item]) -> list[Item]:
        """The members of cases that have nothing in the target folder, if the run selects only part of the dataset."""
        if not self.planner.selection.is_partial:
            return []
        self.see_own_writes()
        records = self.manifest.records.values()
        there = {(each.source, each.series) for each in records if self.listing.exists(each.target)}

        def is_there(item: Item) -> bool:
            is_coming = isinstance(own := self._result_of(item), Report) and own.status == "planned"
            return bool(item.carried) or is_coming or (item.entry.paths[0], item.entry.series) in there

        return [item for item in items if (item.cases or item.inclusion is Inclusion.EXCLUDED) and not is_there(item)]

    def reports(self, items: list[Item]) -> list[Report]:
        """The reports of `items`, whose work is done: those of carried files come last."""
        made = self.outcomes.made
        own = [(item, self._result_of(item)) for item in items if not item.carried]
        carried = [(item, made[target].result) for item in items for _, target in item.carried]
        reports = (item.describing(each if isinstance(each, Report) else None) for item, each in (*own, *carried))
        return [self._with_misplacement_said(report) for report in reports]

    def reports_on_leftovers(self, items: list[Item], reports: list[Report]) -> list[Report]:
        """The reports on earlier batches' targets that are not those of `items`, whose `reports` these are."""
        failed = {each.target for each in reports if each.status == "failed"}
        planned = {target for item in items for target in item.destinations} - (self.outcomes.misplaced & failed)
        return [report for target, report in sorted(self.outcomes.left.items()) if target not in planned]

    def _result_of(self, item: Item) -> Report | NotCT | None:
        return self.outcomes.made[item.job.target].result if item.job else None

    def _with_misplacement_said(self, report: Report) -> Report:
        if report.target not in self.outcomes.misplaced or report.status == "failed":
            return report
        return replace(report, status="planned" if self.dry_run else report.status, cause=MISPLACED)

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

    def _tidy(self, items: list[Item]) -> None:
        """Settle the targets of earlier batches that this plan does not make in the same way."""
        self.see_own_writes()
        leftovers = Leftovers(items, self.root, self.manifest, self.planner.selection, self.listing)
        for report in leftovers.settle(self.prune, self.dry_run, self._is_own, self.outcomes.provisional):
            self.outcomes.left[str(report.target)] = report
            if report.status == "removed":
                self.outcomes.forget_refusals([str(report.target)])

    def _holders(self) -> dict[str, Record]:
        """The records of the results that hold further files, such as a header's data file, by those files."""
        records = self.manifest.records.values()
        return {place: record for record in records for place in record.places if place != record.target}

    def _recorded(self) -> set[str]:
        """The targets of all batches with their data files, and the folders above them."""
        found: set[str] = set()
        for place in (each for record in self.manifest.records.values() for each in (record.target, *record.places)):
            while len(place) > len(self.folder) and place not in found:
                found.add(place)
                place = places.split(place)[0]
        return found

    def _begin_writing(self) -> str:
        """Returns the lock token for the jobs."""
        self._has_written = True
        if not self._lock_token:
            version = f"{self.folder}/{FOLDER}/format-version"
            self._lock_token = f"{self.folder}/{FOLDER}/run-{uuid.uuid4().hex[:12]}"
            with writing(self.folder):
                places.write(version, str(WORK_VERSION).encode())
                places.write(self._lock_token, b"")
            self.executor.check([version])
        return self._lock_token

    def _run_jobs(self, items: list[Item]) -> None:
        jobs = [(item, item.job, recipes_of(item.job)) for item in items if item.job]
        jobs = [(item, job, own) for item, job, own in jobs if not self.outcomes.has(job.target, job.source, own)]
        recorded, holders = (self._recorded(), self._holders()) if jobs else (set(), {})

        def examined(item: Item) -> WorkItem:
            work = WorkItem.of_job(item, self.listing)
            work = self._examined(work, self.manifest.records.get(work.target), recorded)
            for place in work.destinations[1:] if work.action is Action.REFUSE_STRANGER else ():
                if (holder := holders.get(place)) and examine.has_written(holder, place, self.listing):
                    raise TargetError(f"{place} is the data file of {holder.target}. Remove both, or give --overwrite.")
            return work

        results: dict[str, Report | NotCT] = {}
        due = []
        for (_, job, _), work in zip(jobs, self._each(examined, [item for item, *_ in jobs]), strict=True):
            if isinstance(work, WheError):
                results[job.target] = Report(job.source, job.target, "failed", str(work))
            elif work.action.writes or (work.action is Action.KEEP and work.record and work.record.release != VERSION):
                due.append(work)
            else:
                results[job.target] = work.report()
        lock_token = self._begin_writing() if due and not self.dry_run else None
        made = make_all(due, self.folder, lock_token, self.executor, self.progress)
        for work, (result, segment) in zip(due, made, strict=True):
            results[work.target] = result
            self.manifest.adopt(segment)
        for _, job, recipes in jobs:
            outcome, record = (
                Outcome(job.source, recipes[0], results[job.target]),
                self.manifest.records.get(job.target),
            )
            is_recorded = record and record.recipe in recipes and not outcome.is_refusal
            self.outcomes.put(job.target, outcome._replace(recipe=record.recipe) if record and is_recorded else outcome)

    def warn_of_mixture(self, items: list[Item], reports: list[Report]) -> None:
        """Warn if this run has kept results of scans that were made with other settings."""
        ours, scans = settings_key(self.planner.template), {e.entry.paths[0] for e in items if e.role is Role.SCAN}
        targets = (str(each.target) for each in reports if each.status in ("failed", "stale", "edited"))
        kept = (record for record in map(self.manifest.records.get, targets) if record and not record.is_carried)
        results = (record for record in kept if record.kind is not Made.CONVERSION or record.source in scans)
        other = [record.target for record in results if record.settings != ours]
        if other:
            log.warning(
                "%s mixes settings: %d of its results, such as %s, were made with others, or by an earlier release.",
                *(self.folder, len(other), other[0]),
            )
