"""A batch in two passes, so that several may write into one folder at once.

The first makes the results of its own cases, and needs no lock. The closing pass holds the folder's lock. It takes in
what other batches have done meanwhile, and writes all that they share: the other files, the lists, tables and reports.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from whe_dask.batch.check import run as check
from whe_dask.batch.discover.tree import NO_IMAGE, Role
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.lists.following import with_lists
from whe_dask.batch.manifest import FOLDER
from whe_dask.batch.pairs import write_pairs
from whe_dask.batch.reports import write_reports
from whe_dask.batch.run import Execution
from whe_dask.batch.survey import Survey
from whe_dask.errors import writing
from whe_dask.pipeline.report import Report
from whe_dask.pipeline.resume import locks
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.partials import sweeping


class Page(Protocol):
    """A page about the results, which a package above this one draws."""

    def prepare(self, items: list[Item], reports: list[Report], execution: Execution) -> None:
        """Put the thumbnails of these items among the execution's outcomes."""

    def write(self, items: list[Item], reports: list[Report], execution: Execution) -> Report | None:
        """Write the page. Returns a report if somebody had changed the one that was there."""


@dataclass(frozen=True)
class Passes:
    """`on_job` is called with each of the run's jobs before any starts."""

    survey: Survey
    execution: Execution
    on_job: Callable[[BatchJob], None] | None
    page: Page | None

    def run(self) -> list[Report]:
        """Plan and carry out the whole batch. Returns the reports of all files, as the report files have them."""
        items = self.survey.plan()
        self.announce(items)
        with self.execution, self.sweeping(items):
            items = self.first_pass(items, _is_of_a_case)
            with self.lock():
                self.execution.catch_up()
                return self.closing_pass(items)

    def announce(self, items: list[Item]) -> None:
        for item in items:
            if self.on_job and item.job and item.job.settings == self.survey.planner.template.settings:
                self.on_job(item.job)

    def first_pass(self, items: list[Item], is_due: Callable[[Item], bool]) -> list[Item]:
        """Make and carry the items that are due. Returns the plan as it then stands."""
        execution = self.execution
        with execution.planner.guard.standing():
            execution.review_earlier_runs(items)
            items = execution.make_results(items, is_due)
            check.measure(filter(is_due, items), execution)
            execution.carry(list(filter(is_due, items)))
        return items

    def closing_pass(self, items: list[Item]) -> list[Report]:
        """Do all that is left, under the lock and after catching up. Returns the reports of all files."""
        execution, manifest = self.execution, self.execution.manifest
        with execution.planner.guard.standing():
            measured = dict(execution.outcomes.made)
            items = execution.make_results(items, lambda _: True)
            check.measure(items, execution, measured)
            items = with_lists(items, execution.planner, execution.absent(items))
            execution.carry(items)
        reports, customs = self.checked(items, execution.reports(items))
        check.tell(reports, customs)
        reports += [
            *(item.describing() for item in self.survey.set_aside),
            *execution.reports_on_leftovers(items, reports),
        ]
        execution.warn_of_mixture(items, reports)
        if not any(item.job or item.is_unmapped for item in items):
            _tell_why_nothing(reports)
        if execution.dry_run:
            return reports
        with writing(execution.folder):
            execution.see_own_writes()
            reports += filter(
                None, [write_pairs(items, manifest, execution.root, execution.listing, execution.overwrite)]
            )
            self.survey.inventory.keep(execution.not_ct)
            write_reports(execution.folder, reports)
            try:
                if self.page and (report := self.page.write(items, reports, execution)):
                    reports.append(report)
            finally:
                manifest.compact()
        return reports

    def checked(self, items: list[Item], reports: list[Report]) -> tuple[list[Report], list[str]]:
        """The reports of `items` with their findings, and the kinds that are the dataset's custom."""
        planner = self.survey.planner
        if planner.template.is_checked:
            return check.with_findings(items, reports, planner.roles)
        # An earlier run's statistics may be of labels that have changed since.
        return [replace(each, statistics=None) if each.statistics else each for each in reports], []

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the lock of the target folder, as soon as no other batch does."""
        folder = self.execution.folder
        if self.execution.dry_run:
            yield
            return
        if not places.is_url(folder):
            with writing(folder):
                Path(folder, FOLDER).resolve().mkdir(parents=True, exist_ok=True)
        with locks.waiting_for(f"{folder}/{FOLDER}/lock", folder):
            yield

    @contextmanager
    def sweeping(self, items: list[Item]) -> Iterator[None]:
        """Afterwards, remove the temporary files of killed runs wherever `items` are written."""
        execution = self.execution
        targets = {target for item in items for target in item.destinations}  # A target may be a folder itself.
        folders = {
            execution.folder,
            f"{execution.folder}/{FOLDER}",
            f"{execution.folder}/{FOLDER}/shards",
            *targets,
            *(places.split(each)[0] for each in targets),
        }
        with sweeping(() if execution.dry_run else folders, execution.listing.names, execution.planner.guard):
            yield


def _is_of_a_case(item: Item) -> bool:
    return bool(item.cases) and item.role is not Role.OTHER


def _tell_why_nothing(reports: list[Report]) -> None:
    reasons = Counter(each.cause or each.reason for each in reports if each.reason not in ("", NO_IMAGE))
    log.warning("No scan was found. %s", " ".join(f"{count} × {why}" for why, count in reasons.most_common(3)))
