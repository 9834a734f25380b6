"""Carrying out a batch's plan: the jobs, then what is left over from earlier runs, then the files to carry."""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

from whe_dask.errors import WheError, writing
from whe_dask.pipeline.batch import stamps
from whe_dask.pipeline.batch.finding import Entry
from whe_dask.pipeline.batch.leftovers import Leftovers
from whe_dask.pipeline.batch.others import carry, needs_carrying
from whe_dask.pipeline.batch.planning import Item, Planner
from whe_dask.pipeline.batch.running import NotCT, Task, run_all
from whe_dask.pipeline.batch.stamps import Ledger
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report
from whe_dask.runtime import Progress, log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing
from whe_dask.version import VERSION, WORK_VERSION


@dataclass
class Execution:
    """`not_ct` gathers the entries whose values turned out not to be CT, each with the reason."""

    planner: Planner
    way: str
    prune: bool
    listing: Listing
    executor: Executor
    progress: Progress
    not_ct: dict[Entry, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ledger, self.dry_run = Ledger(self.planner.folder, self.listing), self.planner.template.dry_run
        self._earlier = self.ledger.results()

    def run(self, items: list[Item], set_aside: list[Item]) -> list[Report]:
        """The reports of `items`, then those of the carried files, of what is set aside and of earlier results."""
        items, made = self._settled(items)
        tree = self.planner.tree
        relative = {file: tree.relative(file) for file in tree.files} if tree else {}
        leftovers = Leftovers([*items, *set_aside], relative, self.ledger, self.listing)
        left = leftovers.settle(self.prune, self.dry_run)
        own = [item.describing(made[item.entry] if item.job else None) for item in items if not item.carried]
        self._warn_of_mixture([report for report in (*own, *left) if report.status in ("failed", "stale")])
        return [*own, *self._carry(items), *(item.describing() for item in set_aside), *left]

    def _settled(self, items: list[Item]) -> tuple[list[Item], dict[Entry, Report]]:
        """Run the jobs. If a scan turns out to be no CT, plan again as a later run would, and run what differs."""
        ran: dict[Entry, Job | None] = {}
        made: dict[Entry, Report | NotCT] = {}
        while True:
            with self._ticket() as ticket:
                made |= self._run_jobs([item for item in items if item.job != ran.get(item.entry)], ticket)
            ran = {item.entry: item.job for item in items}
            refused = {entry: own for entry, own in made.items() if isinstance(own, NotCT) and ran.get(entry)}
            found = {
                entry: own.reason
                for entry, own in refused.items()
                if not (entry.not_ct or self.planner.roles.says_ct(entry))
            }
            if not found:
                items = [item.failed(refused[item.entry].message) if item.entry in refused else item for item in items]
                return items, {entry: own for entry, own in made.items() if isinstance(own, Report)}
            self.not_ct |= found
            items = self.planner.plan(
                [replace(entry, not_ct=found[entry]) if entry in found else entry for entry in ran]
            )

    @contextmanager
    def _ticket(self) -> Iterator[str | None]:
        """Once it is gone, tasks that still run on a cluster can no longer publish."""
        if self.dry_run:
            yield None
            return
        folder = f"{self.planner.folder}/{stamps.FOLDER}"
        ticket = f"{folder}/run-{uuid.uuid4().hex[:12]}"
        with writing(self.planner.folder):
            if places.read(f"{folder}/format-version") != str(WORK_VERSION).encode():
                places.write(f"{folder}/format-version", str(WORK_VERSION).encode())
            places.write(ticket, b"")
        try:
            self.executor.check([f"{folder}/format-version"])
            yield ticket
        finally:
            with suppress(Exception):
                places.remove(ticket)

    def _run_jobs(self, items: list[Item], ticket: str | None) -> dict[Entry, Report | NotCT]:
        outcomes: dict[Entry, Report | NotCT] = {}
        tasks, guests = {}, self._guests()
        for item in items:
            if job := item.job:
                try:
                    task = self._task(item.entry, replace(job, ticket=ticket), guests[job.target])
                except WheError as error:
                    outcomes[item.entry] = Report(job.source, job.target, "failed", str(error))
                    continue
                if task:
                    tasks[item.entry] = task
                else:
                    outcomes[item.entry] = self.ledger[job.target].report(job, "unchanged")
        outcomes |= zip(tasks, run_all(list(tasks.values()), self.executor, self.progress), strict=True)
        for entry, task in tasks.items():
            report = outcomes[entry]
            if isinstance(report, Report) and report.status == "unchanged" and not self.dry_run:
                task.stamp.record(task.job, task.key, report, task.source, self.ledger.stamps)
            elif isinstance(report, Report) and report.status == "done":
                self.listing.forget(task.job.target)
        return outcomes

    def _guests(self) -> dict[str, list[stamps.Stamp]]:
        """For each place: what earlier batches carried over to it, or into it."""
        guests = defaultdict(list)
        for stamp in self._earlier:
            place = stamp.target
            while not stamp.is_of_job and len(place) > len(self.planner.folder):
                guests[place].append(stamp)
                place = places.split(place)[0]
        return guests

    def _task(self, entry: Entry, job: Job, guests: list[stamps.Stamp]) -> Task | None:
        """None if the target is what this very job made. Guests go with a folder, and are carried over anew."""
        stamp, inputs = self.ledger[job.target], stamps.inputs_of(job, entry.paths, self.listing)
        key = stamps.job_key(job, inputs, self.listing.stamps)
        is_for_job = stamp.get("key") == key or stamp.is_older_for(job, inputs, self.listing.stamps)
        is_intact = stamp.is_intact(self.ledger.stamps)
        is_same = not job.overwrite and is_for_job and is_intact
        if is_same and stamp.get("release") == VERSION:
            return None
        if job.output.is_folder and guests and all(guest.is_intact(self.ledger.stamps) for guest in guests):
            is_guest = any(guest.target == job.target for guest in guests)
            job = replace(job, replaces_all=is_guest or is_intact or not any(self.ledger.stamps(job.target)))
            for guest in guests if stamp.exists and not (job.replaces_all or self.dry_run) else ():
                with writing(guest.target):  # The job can then tell whether the rest is a result.
                    self.ledger.remove(guest)
        return Task(job, stamp, key, entry.paths[0], is_same)

    def _carry(self, items: list[Item]) -> list[Report]:
        graph, reports = Graph("Other files", self.way), list[tuple[Item, Report | None]]()
        for item, source, target in ((each, *pair) for each in items for pair in each.carried):
            try:
                key = needs_carrying(
                    source, self.ledger[target], self.way, self.planner.template.overwrite, self.listing
                )
                report = Report(source, target, "planned" if key else "unchanged")
            except WheError as error:
                key, report = None, Report(source, target, "failed", str(error))
            if is_due := bool(key) and not self.dry_run:
                graph.add(carry, source, self.ledger[target], key)
            reports.append((item, None if is_due else report))
        done = iter(self.executor.run(graph, self.progress))
        return [item.describing(report or next(done)) for item, report in reports]

    def _warn_of_mixture(self, reports: list[Report]) -> None:
        ours, earlier = stamps.settings_key(self.planner.template), {each.target for each in self._earlier}
        kept = (self.ledger[report.target] for report in reports if report.target in earlier)
        other = [each.target for each in kept if each.is_of_job and each.get("settings") != ours]
        if other:
            log.warning(
                "%s mixes settings: %d of its results, such as %s, were made with others, or by an earlier release.",
                *(self.planner.folder, len(other), other[0]),
            )
