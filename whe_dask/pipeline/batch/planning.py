"""The plan of a batch: one role and one destination for everything in the dataset, checked as a whole."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from whe_dask.errors import WheError
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.pipeline import targets
from whe_dask.pipeline.batch import naming
from whe_dask.pipeline.batch.finding import EXCLUDED, Entry, Role, Selection, Tree
from whe_dask.pipeline.batch.roles import Roles, scans_of
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import REPORT_NAME, Report
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.listing import joined

LEFT_OUT = "--include leaves it out."

_CARRIED = (Role.LABEL, Role.NOT_CT, Role.OTHER)
_KEEPS_IDENTITY = "It is DICOM, which names the patient, and the results are not. So it is not carried over."


@dataclass(frozen=True)
class Item:
    """An entry with its role, and what is done with it: a `job`, or its files are `carried` to their targets.

    If neither, `status` is "skipped" or "failed", and `cause` says why. It `is_selected` if this run speaks for its
    earlier results, and it `names_patient` if it is held back for that.
    """

    entry: Entry
    role: Role
    reason: str
    job: Job | None = None
    carried: tuple[tuple[str, str], ...] = ()
    status: str = "skipped"
    cause: str = ""
    is_selected: bool = False
    names_patient: bool = False

    @property
    def destinations(self) -> list[str]:
        return [self.job.target, *self.job.companions] if self.job else [target for _, target in self.carried]

    def failed(self, cause: str) -> "Item":
        return replace(self, job=None, carried=(), status="failed", cause=cause)

    def describing(self, report: Report | None = None) -> Report:
        """`report` with what the plan knows; by default that of an item with nothing to do."""
        entry, is_whole = self.entry, not self.carried
        report = report or Report(entry.source, None, self.status, self.cause or self.reason)
        files = entry.paths if is_whole and entry.paths != (entry.source,) else ()
        own = {"role": self.role.value, "reason": self.reason, "files": files, "series": entry.series}
        return dataclasses.replace(report, **own)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Planner:
    """Jobs are made from `template`. Results go below `folder`, as `asked` or in their own formats."""

    template: Job
    folder: str
    tree: Tree | None
    selection: Selection
    roles: Roles
    asked: Output | None
    carries: bool
    guard: Guard

    def plan(self, entries: list[Entry]) -> list[Item]:
        items = [self._cast(entry) for entry in entries]
        made = [item for item in items if self._is_made(item)]
        jobs = self._jobs(made, items)
        items = [replace(item, job=jobs[item.entry]) if item.entry in jobs else item for item in items]
        return self._with_carried(items)

    def _cast(self, entry: Entry) -> Item:
        item = Item(entry, *self.roles.of(entry))
        if self.selection.excludes(entry.relative):
            return replace(item, cause=EXCLUDED)
        is_needed = self._is_wanted(entry) or (self.carries and item.role in _CARRIED)
        item = replace(item, is_selected=self._is_wanted(entry) or (is_needed and item.role is not Role.NOT_CT))
        if entry.problem and is_needed and not (item.role is Role.LABEL and self.template.settings):
            return item.failed(entry.problem)
        return item if is_needed or entry.what else replace(item, cause=LEFT_OUT)

    def _is_wanted(self, entry: Entry) -> bool:
        names = (entry.relative / places.split(file.path)[1] for file in entry.files)
        return self.selection.wants(entry.relative) or any(map(self.selection.wants, names))

    def _is_made(self, item: Item) -> bool:
        """A conversion changes no value, so it takes every image. But it must know labels to resample them."""
        images = [Role.SCAN] if self.template.settings else [Role.SCAN, Role.LABEL, Role.NOT_CT]
        if not self.template.settings and not self.template.choice.untilt:
            images.append(Role.DOUBTFUL)
        return item.role in images and not item.cause and self._is_wanted(item.entry)

    def _jobs(self, made: list[Item], items: list[Item]) -> dict[Entry, Job]:
        template, entries, root = self.template, [item.entry for item in made], self.tree.root if self.tree else None
        scans, is_made = [item.entry for item in made if item.role is not Role.LABEL], set(entries)
        on_grid = [item.entry for item in items if item.role is Role.LABEL or item.entry.annotates]
        partners = scans_of(on_grid, scans)
        kept_labels = {id(own): own for label, own in partners.items() if self.carries and label not in is_made}
        labelled, jobs = {scan for own in kept_labels.values() for scan in own}, {}
        is_tinted = bool(template.settings and template.settings.tint)
        outputs = [naming.output_for(entry, self.asked, is_tinted) for entry in entries]
        for item, output, name in zip(made, outputs, naming.target_names(entries, outputs), strict=True):
            entry, own = item.entry, partners.get(item.entry, [])
            is_partner = template.choice.untilt and own and len({naming.case_name(each) for each in own}) == 1
            facts: dict[str, Any] = {
                "output": output,
                "mask": template.mask.through(partial(naming.mask_path, entry=entry, root=root)),
                "choice": entry.narrowing(template.choice),
                "has_labels": entry in labelled,
                "is_label": item.role is Role.LABEL,
                "follows": (own[0].source, own[0].narrowing(template.choice)) if is_partner else None,
            }
            jobs[entry] = replace(template, source=entry.source, target=joined(self.folder, name), **facts)
        return jobs

    def _with_carried(self, items: list[Item]) -> list[Item]:
        """Give a destination to all that is carried over, and check the plan."""
        dicom = registry.DICOM.outputs
        is_dicom = self.asked in dicom or any(item.job and item.job.output in dicom for item in items)
        # One file may hold several series. It is carried once, and not if one of them is a scan.
        spoken_for = {path for item in items if item.role not in _CARRIED or item.job for path in item.entry.paths}
        planned = []
        for item in items:
            if self.tree and self.carries and item.role in _CARRIED and not (item.job or item.cause):
                paths = [path for path in item.entry.paths if path not in spoken_for]
                names = [(path, self.tree.relative(path)) for path in paths]
                if item.entry.is_dicom and not is_dicom:
                    item = replace(item, cause=f"{item.reason} {_KEEPS_IDENTITY}", names_patient=True)
                elif str(item.entry.relative) in (f"{REPORT_NAME}.json", f"{REPORT_NAME}.csv"):
                    item = replace(item, cause="It is an earlier batch's report.")
                else:
                    item = replace(item, carried=tuple((path, joined(self.folder, name)) for path, name in names))
            spoken_for.update(path for path, _ in item.carried)
            planned.append(item)
        return self._checked(planned)

    def _checked(self, items: list[Item]) -> list[Item]:
        """Results are compared regardless of case, as the file systems of macOS and Windows do."""
        made = Counter(_place(each).casefold() for item in items if item.job for each in item.destinations)
        carried = Counter(_place(each) for item in items if item.carried for each in item.destinations)
        # A series' folder may hold its notes. But in a store, a file can have the name of a folder.
        outer = {folder for item in items for each in item.destinations for folder in _above(_place(each))}

        def checked(item: Item) -> Item:
            try:
                if item.job:
                    targets.target_output(item.job.target, item.job.output.name)
                for target in item.destinations:
                    self.guard.check(target)
                    if _place(target) in outer and not (item.job and item.job.output.is_folder):
                        return item.failed(f"Other targets would lie within {target}. Rename or remove its source.")
                    uses = made[_place(target).casefold()] + (0 if item.job else carried[_place(target)])
                    if uses > 1:
                        return item.failed(
                            f"Another source would have the same target, {target}. Rename or exclude one."
                        )
            except WheError as error:
                return item.failed(str(error))
            return item

        return list(map(checked, items))


def _place(target: str) -> str:
    """Two names may lead to one place, through a link among the results."""
    folder, name = places.split(target)
    return target if places.is_url(target) else joined(places.real(folder), name)


def _above(place: str) -> Iterator[str]:
    while (folder := places.split(place)[0]) != place and folder:
        yield (place := folder)
