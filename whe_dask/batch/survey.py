"""From a dataset to its checked plan. Nothing is written here."""

from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path

from whe_dask.batch.case_lists import CaseList, Cases
from whe_dask.batch.classify import is_named_like_labels
from whe_dask.batch.discover.contents import Probe
from whe_dask.batch.discover.guesses import Guesses
from whe_dask.batch.discover.inventory import Inventory
from whe_dask.batch.discover.tree import NO_IMAGE, Entry, Role, Selection
from whe_dask.batch.discover.units import entries_of
from whe_dask.batch.globs import check_globs
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import FOLDER
from whe_dask.batch.plan import Planner
from whe_dask.batch.reports import OWN_FILES
from whe_dask.errors import SourceError
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.files import NOTE_SUFFIXES
from whe_dask.storage.guard import Guard


class Survey:
    """`units` are the files of the planner's tree, or else the scans of a list. They lie below `root`.

    `set_aside` is what the walk through the dataset has left out. `planner` has the guard of the latest plan.
    """

    def __init__(
        self,
        planner: Planner,
        units: list[Entry],
        pictures: bool,
        cases: Cases | None,
        executor: Executor,
        progress: Progress,
    ) -> None:
        tree, roles, settings = planner.tree, planner.roles, planner.template.settings
        self.planner, self.pictures, self._source = planner, pictures or not tree, tree or units
        self.root = tree.root if tree else _shared_folder(units)
        self.set_aside = [_set_aside(entry) for entry in (tree.set_aside if tree else ())]
        self._guess = Guesses(tree.files if tree else (), roles, self.pictures)
        place, offset = f"{planner.folder}/{FOLDER}/found.json", settings and settings.hu_offset
        self.inventory = Inventory(place, self._probe, offset, planner.listing, executor, progress)
        self._units = units
        self._note_masks(units)
        self.case_list = None if cases is None else CaseList.of(cases, self._guesses(set()), roles)
        if self.case_list:
            roles.state(self.case_list.images, self.case_list.pairs)
            self.planner = replace(planner, selection=self.case_list.narrowing(planner.selection))

    def guess(self, opened: Container[str]) -> list[Item]:
        """Items with roles and cases for the whole dataset, by its names and the `opened` files alone."""
        items = self.planner.selected(entries := self._guesses(opened))
        # Only a look into a folder or an archive tells its series.
        if not any(entry.files or entry.source.lower().endswith(".zip") for entry in entries):
            self._check_selection(entries, items)
        return items

    def plan(self, only: Container[str] | None = None, beside: Sequence[Entry] = ()) -> list[Item]:
        """The checked plan of the whole dataset; or of `only` these files, with some guesses `beside` them."""
        planner = self.planner
        entries = [*entries_of(self._source, planner.selection.excludes, self.inventory.look, only), *beside]
        self._note_masks(entries)
        self.planner = replace(planner, guard=self._guard(entries))
        items = self.planner.plan(entries)
        if only is None:
            self._check_selection(entries, items)
        for name in (f"{FOLDER}/found.json", f"{FOLDER}/lock", *OWN_FILES):
            self.planner.guard.check(f"{planner.folder}/{name}")
        return items

    def _guesses(self, opened: Container[str]) -> list[Entry]:
        def look(units: list[Entry]) -> list[list[Entry]]:
            found = iter(self.inventory.look([unit for unit in units if unit.source in opened]))
            return [next(found) if unit.source in opened else [self._guess(unit)] for unit in units]

        return entries_of(self._source, self.planner.selection.excludes, look, None)

    def _note_masks(self, entries: list[Entry]) -> None:
        if self.planner.template.mask.inputs:
            self.planner.roles.masks |= {path for entry in entries for path in self.planner.mask_of(entry).inputs}

    def _guard(self, entries: list[Entry]) -> Guard:
        """It protects the whole dataset, also where `entries` are only part of it."""
        tree, folder = self.planner.tree, self.planner.folder
        files = [path for entry in (*self._units, *entries) for path in entry.paths]
        files += [each for each in self.planner.roles.masks if places.is_url(each) or places.exists(each)]
        if tree is None:
            folders = [entry.source for entry in entries if entry.format and entry.format.contents]
            folders += [
                each.source for each in self._units if not places.is_url(each.source) and Path(each.source).is_dir()
            ]
            return Guard(dict.fromkeys(files), folders, folder)
        unseen = tree.links_from_excluded()
        files += [*(entry.source for entry in tree.set_aside), *unseen]
        return Guard(dict.fromkeys(files), [*tree.folders, *filter(places.is_folder, unseen)], folder)

    def _check_selection(self, entries: list[Entry], items: list[Item]) -> None:
        selection, name = self.planner.selection, self.root if self.planner.tree else "The list"
        if self.case_list:
            self.case_list.confirm(entries)
        passed_over = (Role.OTHER, Role.LABEL) if self.planner.template.settings else (Role.OTHER,)
        check_globs(selection.include, entries, [item.entry for item in items if item.role not in passed_over], name)
        if not any(_is_image(item, selection) for item in items) and not any(e.entry.problem for e in self.set_aside):
            raise SourceError(f"{name} holds no scan that whe reads. Check the path and the globs.")

    def _probe(self, unit: Entry) -> Probe | None:
        """Only what the names leave open is looked at. A scan's own job judges its values, as it reads them anyway."""
        planner, roles, template, pictures = self.planner, self.planner.roles, self.planner.template, self.pictures
        if unit.what:
            name = unit.source.lower()
            may_state_pairs = planner.converts_labels and name.endswith(".json")
            is_opened = planner.carries or may_state_pairs or not name.endswith(NOTE_SUFFIXES)
            return Probe(unit, False, False, False, pictures, carried=planner.carries) if is_opened else None
        role, _ = roles.stated(unit) or (None, "")
        if template.settings and template.settings.hu_offset != "auto":  # Then the job takes any values for CT's.
            judges = roles.is_named_like_other(unit)
        else:
            # What is left out has no job, but may be a selected case's PET.
            may_be_further = roles.channel_number(unit) is None and not roles.is_called_ct(unit)
            judges = (
                planner.carries and roles.needs_ct and not planner.selection.wants(unit.relative) and may_be_further
            )
        judges = judges and not unit.files and role in (None, Role.SCAN)
        looks = role is None or bool(unit.files) or (role is Role.SCAN and roles.may_be_mask(unit))
        measures = None
        if planner.converts_labels:
            measures = replace(template.reading, untilt=False, labels_by=None)
        if (
            role is Role.SCAN
            and not (looks or judges or measures)
            and unit.source.lower().endswith((".nii", ".nii.gz"))
        ):
            return None
        return Probe(unit, looks, is_named_like_labels(unit), judges, pictures, measures, planner.carries)


def _shared_folder(units: list[Entry]) -> str:
    """The sources' common parent folder."""
    if not units:
        raise SourceError("The list holds no scan. Give at least one.")
    folder = units[0].source
    for _ in units[0].relative.parts:
        folder = places.split(folder)[0]
    return folder


def _set_aside(entry: Entry) -> Item:
    item = Item(entry, Role.OTHER, entry.what or "It cannot be read.")
    return item.failed(entry.problem) if entry.problem else item


def _is_image(item: Item, selection: Selection) -> bool:
    entry = item.entry
    is_selected = item.job or (selection.wants(entry.relative) and not selection.excludes(entry.relative))
    return bool(is_selected) and entry.what != NO_IMAGE
