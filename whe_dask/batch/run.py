"""Carrying out a batch's plan: what is left over from earlier runs, then the jobs, then the files to carry."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from whe_dask.batch import copies, examine, rule
from whe_dask.batch.commit import Case
from whe_dask.batch.discover.tree import Entry
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.leftovers import Leftovers
from whe_dask.batch.manifest import FOLDER, Kind, Ledger, Page, Stamp, name_in
from whe_dask.batch.migrate import stamps as earlier
from whe_dask.batch.migrate.labels import MISPLACED, misplaced_labels
from whe_dask.batch.pairs import write_pairs
from whe_dask.batch.plan import Planner
from whe_dask.batch.results import NotCT, Task, run_all
from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish
from whe_dask.batch.work_items import Order, settings_key
from whe_dask.errors import WheError, transferring, writing
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress, log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED, UNFINISHED_TEXT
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
        self.folder, self.dry_run = self.planner.folder, self.planner.template.dry_run
        self.ledger, self._ticket = Ledger(self.folder), ""
        self._left: dict[str, Report] = {}

    def run(self, items: list[Item], set_aside: list[Item]) -> list[Report]:
        """The reports of `items`, then those of the carried files, of what is set aside and of earlier results."""
        with transferring(self.folder):
            self.ledger.load()
            earlier.migrate(self.ledger, self.listing)
        try:
            self._follow_moved_dataset(items)
            misplaced = self._remove_misplaced(items)
            items, made = self._settled(items)
            carried = self._carry(items)
        finally:
            if self._ticket:  # Once it is gone, tasks that still run on a cluster can no longer publish.
                with suppress(Exception):
                    places.remove_file(self._ticket)
        table = None
        if not self.dry_run:
            with writing(self.folder):
                self.ledger.bind()
                table = write_pairs(items, self.ledger.stamps, self.root, self.folder, self.planner.template.overwrite)
        own = [item.describing(made[item.entry] if item.job else None) for item in items if not item.carried]
        own, carried = ([_named_if(each, misplaced, self.dry_run) for each in some] for some in (own, carried))
        failed = {each.target for each in (*own, *carried) if each.status == "failed"}
        planned = {target for item in items for target in item.destinations} - (misplaced & failed)
        left = [report for target, report in sorted(self._left.items()) if target not in planned]
        self._warn_of_mixture([*own, *left])
        return [*own, *carried, *(item.describing() for item in set_aside), *left, *filter(None, [table])]

    def _each(self, function: Callable[[T], Case], things: Sequence[T]) -> list[Case | WheError]:
        def tried(thing: T) -> Case | WheError:
            try:
                return function(thing)
            except WheError as error:
                return error

        return places.each(self.root if places.is_url(self.root) else self.folder, tried, things)

    def _case(self, order: Order, stamp: Stamp | None, stamped: set[str], wish: Wish = Wish.MAKE) -> Case:
        with writing(order.target):
            found, stamp = examine.found_at(order, stamp, stamped, self.listing)
            # Even if nothing is there: a run that was killed may have put the old result aside, and it comes back.
            origin = Origin.OUTDATED if stamp and order.has_place_of(stamp.source) else Origin.OTHER
            if stamp and found is not Found.NOTHING:
                origin, stamp = examine.origin_of(stamp, order, self.listing)
                if found is Found.INTACT and origin is Origin.CURRENT and stamp.earlier is None:
                    mark = examine.mark_of(stamp, self.listing)
                    stamp = stamp if stamp.mark == mark else stamp.amended(mark=mark, before=None)
                self.ledger.put(stamp)
        return Case(order, stamp, Facts(found, origin, wish, self.planner.template.overwrite))

    def _follow_moved_dataset(self, items: list[Item]) -> None:
        """If a dataset's folder is gone and all its scans that are selected are here, its other files are here too."""
        origins = defaultdict(set)
        for item in items:
            stamp, name = item.job and self.ledger.stamps.get(item.job.target), name_in(self.root, item.entry.paths[0])
            if stamp and stamp.source != item.entry.paths[0] and stamp.source.replace("\\", "/").endswith(f"/{name}"):
                with suppress(WheError):
                    origin, moved = examine.origin_of(stamp, Order.of_job(item, self.listing), self.listing)
                    origins[stamp.source[: -len(name) - 1]].add(origin)
                    self.ledger.put(moved)
        for old in (old for old, own in origins.items() if Origin.OTHER not in own and not _may_exist(old)):
            for stamp in list(self.ledger.stamps.values()):
                if places.lies_in(old, stamp.source) and not places.lies_in(self.root, stamp.source):
                    self.ledger.put(stamp.amended(source=joined(self.root, name_in(old, stamp.source)), disk=""))

    def _remove_misplaced(self, items: list[Item]) -> set[str]:
        """Remove the label maps that an earlier release misplaced, unless they were edited. Returns their targets."""
        removed = set()
        for stamp in misplaced_labels(items, self.ledger.stamps.values(), self.executor, self.progress):
            with writing(stamp.target):
                report = self._tidied(stamp, Wish.WRONG, MISPLACED)
            if report and report.status != "edited":
                self._left[stamp.target] = report
                removed.add(stamp.target)
        if removed and not self.dry_run:
            with writing(self.folder):
                self.ledger.bind()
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
            items = self.planner.plan(
                [replace(entry, not_ct=found[entry]) if entry in found else entry for entry in ran]
            )

    def _tidy(self, items: list[Item]) -> None:
        """Settle the targets of earlier batches that this plan does not make in the same way."""
        leftovers = Leftovers(items, self.root, self.folder, self.planner.selection, self.listing)
        jobs = {item.job.target for item in items if item.job}
        carried = {target for item in items for _, target in item.carried}
        count, claims = len(self.ledger.stamps), defaultdict(list)
        for stamp in self.ledger.stamps.values():
            for part in stamp.parts:
                claims[stamp.place(part)].append(stamp)
        for target, stamp in list(self.ledger.stamps.items()):
            if target in jobs or (target in carried and stamp.is_carried):
                continue
            try:
                with writing(target):
                    report = self._tidied(self._still_own(stamp, claims), *leftovers.wish(stamp))
            except WheError as error:
                report = Report(stamp.source or target, target, "failed", str(error))
            if report:
                self._left[target] = report
        if len(self.ledger.stamps) < count:  # After a kill, a dropped stamp would outrank the first of its successor.
            with writing(self.folder):
                self.ledger.bind()

    def _still_own(self, stamp: Stamp, claims: dict[str, list[Stamp]]) -> Stamp:
        """Without the parts that are another batch's by now. A header's data file may have been carried over alone."""

        def is_taken(place: str) -> bool:
            others = (each for each in claims[place] if each.target != stamp.target)
            return any(examine.condition(each, self.listing)[0] is Found.INTACT for each in others)

        return replace(stamp, parts={part: own for part, own in stamp.parts.items() if not is_taken(stamp.place(part))})

    def _tidied(self, stamp: Stamp, wish: Wish, why: str) -> Report | None:
        if not stamp.parts:
            return None
        may_go = wish is Wish.WRONG or (wish is Wish.SOURCE_GONE and self.prune)
        found, stamp = examine.condition(stamp, self.listing, thorough=may_go and not places.is_url(stamp.target))
        if found in (Found.NOTHING, Found.OBSTACLE):
            return None
        action = rule.decide(Facts(found, Origin.OUTDATED, wish, prune=self.prune))
        status, cause = rule.outcome(action, stamp.target, why=why)
        if action is Action.REMOVE and self.dry_run:
            status, cause = "stale", f"{cause} It would be removed."
        elif action is Action.REMOVE:
            if "" not in stamp.parts:  # What a kill leaves of it must not look like an edit.
                places.write(joined(stamp.target, UNFINISHED), UNFINISHED_TEXT)
            for place in stamp.places:
                self.listing.remove(place)
            if "" not in stamp.parts:
                places.remove_file(joined(stamp.target, UNFINISHED))
                self.listing.remove(joined(stamp.target, UNFINISHED))
                if all(map(places.is_litter, self.listing.names(stamp.target))):
                    self.listing.remove(stamp.target)
            self.ledger.drop(stamp.target)
        return Report(stamp.source or stamp.target, stamp.target, status, cause)

    def _stamped(self) -> set[str]:
        """The targets of all batches, and the folders above them."""
        found: set[str] = set()
        for place in self.ledger.stamps:
            while len(place) > len(self.folder) and place not in found:
                found.add(place)
                place = places.split(place)[0]
        return found

    def _begin_writing(self) -> str:
        """Returns the ticket for the jobs."""
        if not self._ticket:
            version, self._ticket = (
                f"{self.folder}/{FOLDER}/format-version",
                f"{self.folder}/{FOLDER}/run-{uuid.uuid4().hex[:12]}",
            )
            with writing(self.folder):
                places.write(version, str(WORK_VERSION).encode())
                places.write(self._ticket, b"")
            self.executor.check([version])
        return self._ticket

    def _run_jobs(self, items: list[Item]) -> dict[Entry, Report | NotCT]:
        stamped = self._stamped()

        def examined(item: Item) -> Case:
            order = Order.of_job(item, self.listing)
            return self._case(order, self.ledger.stamps.get(order.target), stamped)

        outcomes: dict[Entry, Report | NotCT] = {}
        tasks = {}
        for item, case in zip(items, self._each(examined, items), strict=True):
            if isinstance(case, WheError):
                outcomes[item.entry] = Report(item.entry.source, item.destinations[0], "failed", str(case))
            elif case.action.writes or (case.action is Action.KEEP and case.stamp and case.stamp.release != VERSION):
                tasks[item.entry] = Task(case, Page.new(self.folder), None if self.dry_run else self._begin_writing())
            else:
                outcomes[item.entry] = case.report()
        outcomes |= zip(tasks, run_all(list(tasks.values()), self.executor, self.progress), strict=True)
        if tasks and not self.dry_run:
            with transferring(self.folder):
                self.ledger.load()
                self.listing.refresh(self.folder)
        return outcomes

    def _carry(self, items: list[Item]) -> list[Report]:
        kind = Kind.LINK if self.planner.way == "link" else Kind.COPY
        files = [(item, *pair) for item in items for pair in item.carried]
        # A header's data file, or a slice, has no stamp of its own.
        stamps = {place: stamp for stamp in self.ledger.stamps.values() for place in stamp.places} if files else {}

        def examined(file: tuple[Item, str, str]) -> Case:
            item, source, target = file
            stamp = self.ledger.stamps.get(target) or stamps.get(target)
            # Labels and notes go along whatever --include says, but never in the place of a result that it leaves out.
            wish = Wish.LEAVE if stamp and not (stamp.is_carried or item.is_selected) else Wish.MAKE
            case = self._case(Order.to_carry(source, target, kind, item.content, self.listing), stamp, set(), wish)
            return (
                replace(case, facts=replace(case.facts, wish=Wish.MAKE)) if case.facts.found is Found.NOTHING else case
            )

        reports, due = {}, []
        for (_, source, target), case in zip(files, self._each(examined, files), strict=True):
            if isinstance(case, WheError):
                reports[target] = Report(source, target, "failed", str(case))
            elif not case.action.writes:
                reports[target] = case.report()
            elif self.dry_run:
                reports[target] = case.written(case.report("planned"))
            else:
                due.append(case)
        graph = Graph("Other files", not self.executor.is_local)
        for load in copies.loads(due, self.folder, self.listing):
            self._begin_writing()
            graph.add(copies.carry, load)
        reports |= {str(report.target): report for done in self.executor.run(graph, self.progress) for report in done}
        return [item.describing(reports[target]) for item, _, target in files]

    def _warn_of_mixture(self, reports: list[Report]) -> None:
        ours = settings_key(self.planner.template)
        kept = (
            self.ledger.stamps.get(str(each.target)) for each in reports if each.status in ("failed", "stale", "edited")
        )
        other = [stamp.target for stamp in kept if stamp and not stamp.is_carried and stamp.settings != ours]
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
