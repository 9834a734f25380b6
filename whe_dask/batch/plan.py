"""The plan of a batch: one role and one destination for everything in the dataset, checked as a whole."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from whe_dask.batch import cases
from whe_dask.batch.classify import Roles
from whe_dask.batch.discover.tree import Entry, Role, Selection, Tree
from whe_dask.batch.items import CARRIED, BatchJob, Inclusion, Item, LabelFile
from whe_dask.batch.lists.spacing_files import spacing_file_of, with_spacing
from whe_dask.batch.members import with_cases
from whe_dask.batch.paths import mask_path, output_for, target_names
from whe_dask.batch.reports import OWN_FILES
from whe_dask.batch.selection import selected
from whe_dask.batch.unmapped import would_pass_for_results
from whe_dask.errors import WheError, reading
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Content
from whe_dask.formats.opening import Choice
from whe_dask.method.masks import Mask
from whe_dask.pipeline import targets
from whe_dask.storage import places
from whe_dask.storage.guard import Guard
from whe_dask.storage.listing import Listing, joined

NO_CERTAIN_SCAN = (
    "It is not certain which scan it belongs to, so it is neither paired nor resampled. "
    "Name it as its scan is named, or list both in dataset.json."
)

_IMAGES = (Role.SCAN, Role.NOT_CT)
_KEEPS_IDENTITY = "DICOM names the patient, and the results are not DICOM. So it is not carried over."
_NAMES_SOURCE = (
    "It refers to the source's images, which the results replace. So it fits the source, and not the results."
)
_IS_UNMAPPED = "It would lie unmapped among the mapped scans, so it is not carried over. --exclude leaves it out."
_IS_SPACING_FILE = "nnU-Net takes the spacing of a TIFF stack from such a file."


@dataclass(frozen=True)
class Planner:
    """Jobs are made from `template`. Results go below `folder`, as `asked` or in their own formats.

    `way` is what becomes of all else.
    """

    template: BatchJob
    folder: str
    tree: Tree | None
    selection: Selection
    roles: Roles
    asked: Output | None
    way: str
    listing: Listing
    guard: Guard = field(default_factory=lambda: Guard([]))

    @property
    def carries(self) -> bool:
        return self.way != "skip"

    @property
    def converts_labels(self) -> bool:
        return self.way == "convert" or not self.template.settings

    def mask_of(self, entry: Entry) -> Mask[Any]:
        """The mask of a scan, with the path that the pattern gives for it."""
        root, is_channel = self.tree.root if self.tree else None, self.roles.channel_number(entry) is not None
        return self.template.mask.through(
            lambda pattern: mask_path(pattern, entry, root, is_channel, self.listing.exists)
        )

    def plan(self, entries: list[Entry]) -> list[Item]:
        items = self._without_unmapped(list(map(self._failed_if_unreadable, self.selected(entries))))
        outputs = self._outputs(items)
        items = [replace(item, output=outputs.get(item.entry)) for item in items]
        items = self._with_spacing_files(self._with_carried(self._with_jobs(items, outputs)))
        return self._checked(list(map(_with_doubt_said, items)))

    def selected(self, entries: list[Entry]) -> list[Item]:
        """An item for each entry, with its role, its cases and its inclusion, but nothing to do yet."""
        items = [Item(entry, *self.roles.of(entry)) for entry in entries]
        scans = (item.entry for item in items if item.role is Role.SCAN)
        items = with_cases(items, self.roles, [(path, scan) for scan in scans for path in self.mask_of(scan).inputs])
        maps = self.template.settings is not None
        return selected(items, self.selection, self.roles.channel_numbers, maps, self.carries)

    def _without_unmapped(self, items: list[Item]) -> list[Item]:
        """An image fails if it would be carried over as it is, and pass for a result."""
        if not (self.template.settings and self.carries):
            return items
        carried = (item.entry for item in items if item.role in (Role.NOT_CT, Role.OTHER) and not item.cause)
        found = would_pass_for_results(carried, (item.entry for item in items if item.role is Role.SCAN), self.roles)
        return [
            item.unmapped(f"{item.entry.source}: {item.reason} {_IS_UNMAPPED}") if item.entry in found else item
            for item in items
        ]

    def _failed_if_unreadable(self, item: Item) -> Item:
        is_only_carried = item.role is Role.LABEL and not self.converts_labels
        return (
            item.failed(item.entry.problem) if item.entry.problem and item.is_needed and not is_only_carried else item
        )

    def _is_taken(self, item: Item) -> bool:
        """A conversion changes no value, so it takes every image. But it must know labels to resample them."""
        images = [Role.SCAN] if self.template.settings else [Role.SCAN, Role.LABEL, Role.NOT_CT]
        if not self.template.settings and not self.template.choice.untilt:
            images.append(Role.DOUBTFUL)
        return item.role in images and _could_be_made(item)

    def _outputs(self, items: list[Item]) -> dict[Entry, Output]:
        """Of all that is mapped or converted, or would be if it were selected."""
        is_tinted = bool(self.template.settings and self.template.settings.tint)
        outputs = {item.entry: output_for(item.entry, self.asked, is_tinted) for item in items if self._is_taken(item)}
        for item in items if self.way == "convert" else ():
            if _could_be_made(item) and (output := self._following_output(item, outputs)):
                outputs[item.entry] = output
        return outputs

    def _following_output(self, item: Item, outputs: dict[Entry, Output]) -> Output | None:
        """Of a label map, or a further channel of a case. None if it fits its scan's result as it is, or cannot."""
        entry, scan = item.entry, _leader(item, outputs)
        is_channel = item.role is Role.NOT_CT and any(self.roles.described(entry)) and self.roles.stated(entry)
        if not (is_channel or (item.role is Role.LABEL and (scan or not item.scans))):
            return None
        own = output_for(entry, None, False)
        output = outputs[scan] if scan else self.asked or own
        if output.keeps_slices or (is_channel and output.slice_files):
            return None
        output = registry.outputs_named(output.for_labels)[0] if output.for_labels else output
        grid, choice = (scan or entry).grid, self._choice(item)
        is_moved = not grid or choice.spacing or _is_resampled(grid, choice)
        fits = not is_moved and grid and grid.matches(entry.grid) and entry.source.lower().endswith(output.suffixes)
        return None if fits else output

    def _choice(self, item: Item) -> Choice:
        """How its source is opened. A label map without a scan stays on its own grid."""
        choice = replace(item.entry.narrowing(self.template.choice), is_ct=self.roles.is_called_ct(item.entry))
        return replace(choice, untilt=False) if item.role is Role.LABEL and not item.scans else choice

    def _with_jobs(self, items: list[Item], outputs: dict[Entry, Output]) -> list[Item]:
        def is_made(item: Item) -> bool:
            follows = self.way == "convert" and item.role in CARRIED
            return item.entry in outputs and not item.cause and (follows or item.inclusion is Inclusion.WANTED)

        made = [item.entry for item in items if is_made(item)]
        names = dict(zip(made, target_names(made, [outputs[entry] for entry in made]), strict=True))
        on_grid = (item for item in items if item.role is Role.LABEL or item.entry.is_on_grid)
        kept = [item for item in on_grid if self.way in ("copy", "link") and item.entry not in names]
        images = [item.entry for item in items if item.role in _IMAGES]
        labelled = {scan for item in kept for scan in item.scans}
        labelled |= cases.images_near([item.entry for item in kept if not item.scans and item.is_needed], images)

        label_files = _label_files(items, set(names)) if self.template.is_checked else {}

        def job(item: Item) -> BatchJob:
            entry, template = item.entry, self.template
            is_mapped = template.settings and item.role is Role.SCAN
            scan = _leader(item, outputs)
            follows = scan and scan.grid and (self.way == "convert" or _is_resampled(scan.grid, template.choice))
            facts: dict[str, Any] = {
                "output": outputs[entry],
                "settings": template.settings if is_mapped else None,
                "mask": self.mask_of(entry) if is_mapped else Mask(),
                "choice": self._choice(item),
                "has_labels": entry in labelled,
                "is_label": item.role is Role.LABEL or (item.role is Role.NOT_CT and entry.content is Content.LABELS),
                "follows": (scan.source, scan.grid) if scan and follows else None,
                "is_checked": template.is_checked and item.role is Role.SCAN,
                "label_files": tuple(label_files.get(entry, ())),
            }
            return replace(template, source=entry.source, target=joined(self.folder, names[entry]), **facts)

        return [replace(item, job=job(item)) if item.entry in names else item for item in items]

    def _with_carried(self, items: list[Item]) -> list[Item]:
        """Give a destination to all that is carried over."""
        dicom = registry.DICOM.outputs
        is_dicom = self.asked in dicom or any(item.job and item.job.output in dicom for item in items)
        # One file may hold several series. It is carried once, and not if one of them is a scan.
        spoken_for = {path for item in items if item.role not in CARRIED or item.job for path in item.entry.paths}
        planned = []
        for item in items:
            if self.tree and self.carries and item.role in CARRIED and not (item.job or item.cause):
                paths = [path for path in item.entry.paths if path not in spoken_for]
                names = [(path, self.tree.relative(path)) for path in paths]
                if item.entry.is_dicom and not is_dicom:
                    item = replace(item, cause=f"{item.reason} {_KEEPS_IDENTITY}", names_patient=True)
                elif str(item.entry.relative) in OWN_FILES:
                    item = replace(item, cause="It is an earlier batch's report.")
                else:
                    item = replace(item, carried=tuple((path, joined(self.folder, name)) for path, name in names))
                    item = replace(item, notes=(_NAMES_SOURCE,)) if item.entry.annotates else item
            spoken_for.update(path for path, _ in item.carried)
            planned.append(item)
        return planned

    def _with_spacing_files(self, items: list[Item]) -> list[Item]:
        """nnU-Net's TIFF results get one for each case. Unless it is carried, its source is the dataset.json."""
        described = {
            item.entry.relative.parent: item for item in items if item.carried and self.roles.description_in(item.entry)
        }
        wanted = {}
        for item in items if self.way == "convert" else ():
            entry, job = item.entry, item.job
            owner = next((described[each] for each in entry.relative.parents if each in described), None)
            if owner and job and job.output in registry.TIFF.outputs and entry.grid:
                is_channel = item.role is not Role.LABEL and self.roles.channel_number(entry) is not None
                target, spacing = spacing_file_of(job, entry.grid, is_channel)
                wanted[target] = owner.entry, spacing

        def updated(item: Item) -> Item:
            if not (item.carried and (found := wanted.pop(item.carried[0][1], None))):
                return item
            with reading(item.entry.source):
                return replace(item, content=with_spacing(places.read(item.entry.source), found[1]))

        items = list(map(updated, items))
        for target, (entry, spacing) in wanted.items():
            carried, content = ((entry.source, target),), with_spacing(None, spacing)
            items.append(Item(entry, Role.OTHER, _IS_SPACING_FILE, carried=carried, content=content))
        return items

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


def _label_files(items: list[Item], made: set[Entry]) -> dict[Entry, list[LabelFile]]:
    """The label maps that are checked with each scan. Those of several channels go with the first."""
    found = defaultdict(list)
    for item in (each for each in items if each.role is Role.LABEL):
        entry = item.entry
        for scan in [each for each in item.scans if each in made][:1]:
            found[scan].append(LabelFile(str(entry.relative), entry.source, entry.paths, entry.narrowing(Choice())))
    return found


def _could_be_made(item: Item) -> bool:
    return not item.cause or item.inclusion is Inclusion.LEFT_OUT


def _is_resampled(grid: VoxelGrid, choice: Choice) -> bool:
    """Whether a scan on this grid gets other voxels than its file has."""
    volume = grid.volume()
    return bool(volume.distances) or (choice.untilt and volume.is_sheared)


def _with_doubt_said(item: Item) -> Item:
    is_alone = item.role is Role.LABEL and not item.scans and item.destinations
    return replace(item, notes=(*item.notes, NO_CERTAIN_SCAN)) if is_alone else item


def _leader(item: Item, outputs: dict[Entry, Output]) -> Entry | None:
    """The scan whose result a label map follows."""
    return next((scan for scan in item.scans if scan in outputs), None)


def _place(target: str) -> str:
    """Two names may lead to one place, through a link among the results."""
    folder, name = places.split(target)
    return target if places.is_url(target) else joined(places.real(folder), name)


def _above(place: str) -> Iterator[str]:
    while (folder := places.split(place)[0]) != place and folder:
        yield (place := folder)
