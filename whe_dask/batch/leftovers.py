"""What becomes of the targets that earlier batches wrote, and that this run does not make."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from whe_dask.batch import rule
from whe_dask.batch.discover.tree import Role, Selection
from whe_dask.batch.examine import condition, has_written
from whe_dask.batch.items import BatchJob, Item
from whe_dask.batch.manifest import Made, Manifest, Record, name_in
from whe_dask.batch.paths import ending_of
from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish
from whe_dask.errors import WheError, writing
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice, open_source
from whe_dask.pipeline.report import Report
from whe_dask.storage import places
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED, UNFINISHED_TEXT

_WAS_A_GUESS = "A shard made it, but it has no place in the plan of the whole dataset."


class Leftovers:
    """`items` account for all that was seen below `root`."""

    def __init__(self, items: list[Item], root: str, manifest: Manifest, selection: Selection, listing: Listing):
        self._root, self._manifest, self._selection, self._listing = root, manifest, selection, listing
        self._jobs = {item.job.target for item in items if item.job}
        self._carried = {target for item in items for _, target in item.carried}
        self._by_path, self._by_stem, self._series = defaultdict(list), defaultdict(list), defaultdict(list)
        for item in items:
            for path in item.entry.paths:
                self._by_path[path].append(item)
                if item.entry.files:
                    self._by_stem[_stem(PurePosixPath(name_in(root, path)))].append(item)
            self._by_stem[_stem(item.entry.relative)].append(item)
            if item.entry.files:
                self._series[item.entry.source].append(item)

    def settle(
        self, prune: bool, dry_run: bool, is_own: Callable[[Item], bool] | None, provisional: Container[str]
    ) -> Iterator[Report]:
        """Remove those that must go, and yield a report on each that is or was there.

        A shard settles only those of which each source `is_own`. What shards have just written is `provisional`.
        """
        claims = defaultdict(list)
        for record in self._manifest.records.values():
            for part in record.parts:
                claims[record.place(part)].append(record)
        for target, record in list(self._manifest.records.items()):
            if target in self._jobs or (target in self._carried and record.is_carried):
                continue
            if is_own and not ((owners := self._owners(record)) and all(map(is_own, owners))):
                continue
            try:
                own = self._still_own(record, claims)
                wish, why = (Wish.WRONG, _WAS_A_GUESS) if target in provisional else self._wish(record)
                if report := settled(own, wish, why, self._manifest, self._listing, prune, dry_run):
                    yield report
            except WheError as error:
                yield Report(record.source or target, target, "failed", str(error))

    def _still_own(self, record: Record, claims: dict[str, list[Record]]) -> Record:
        """Without the parts that are another batch's by now. A header's data file may have been carried over alone."""

        def is_taken(part: str) -> bool:
            others = (each for each in claims[record.place(part)] if each.target != record.target)
            return any(has_written(each, record.place(part), self._listing) for each in others)

        with writing(record.target):
            return replace(record, parts={part: own for part, own in record.parts.items() if not is_taken(part)})

    def _wish(self, record: Record) -> tuple[Wish, str]:
        """What to do with an old output, and why."""
        owners = self._owners(record)
        if len(owners) == 1 and owners[0].is_selected and (fault := _fault(record, owners[0])):
            return Wish.WRONG, fault
        if len(owners) == 1 and (job := owners[0].job) and owners[0].entry.series and _is_alike(record, job):
            return Wish.SOURCE_GONE, f"Its series has another result now, {job.target}."
        if not owners and self._is_selected(record) and self._is_gone(record):
            return Wish.SOURCE_GONE, "Its source is gone."
        return Wish.LEAVE, ""

    def _owners(self, record: Record) -> list[Item]:
        """The items that it may have been made from. The first releases noted no source, so there names must do."""
        if not record.source:
            name = PurePosixPath(name_in(self._manifest.folder, record.target))
            alike = self._by_stem.get(_stem(name), [])
            return [item for item in alike if item.entry.relative == name] or alike
        # A series may have lost its first file, and one file may hold several.
        series = [] if record.is_carried else self._series.get(places.split(record.source)[0], [])
        found = self._by_path.get(record.source) or series
        return [item for item in found if record.series in (None, item.entry.series) or item.entry.problem]

    def _is_selected(self, record: Record) -> bool:
        """Whether its source lay in this dataset, and the globs would take it."""
        if not places.lies_in(self._root, record.source):
            return False
        name = PurePosixPath(name_in(self._root, record.source))
        return self._selection.wants(name) and not self._selection.excludes(name)

    def _is_gone(self, record: Record) -> bool:
        """And not just out of sight, in a folder that cannot be read or on a disk that is unplugged."""
        if places.is_url(record.source):
            return not self._listing.exists(record.source)
        place = Path(record.source)
        while not places.exists(str(place.parent)):
            place = place.parent
        try:
            names = [each.name for each in place.parent.iterdir()]
        except OSError:
            return False
        is_unplugged = (place.parent.is_symlink() and not names) or (record.disk and not Path(record.disk).is_mount())
        return place.name not in names and not is_unplugged


def settled(
    record: Record, wish: Wish, why: str, manifest: Manifest, listing: Listing, prune: bool, dry_run: bool
) -> Report | None:
    """Remove an old output if the rule says so. Returns its report, or None if it was not there."""
    if not record.parts:
        return None
    with writing(record.target):
        may_go = wish is Wish.WRONG or (wish is Wish.SOURCE_GONE and prune)
        found, record = condition(record, listing, thorough=may_go and not places.is_url(record.target))
        if found in (Found.NOTHING, Found.OBSTACLE):
            return None
        action = rule.decide(Facts(found, Origin.OUTDATED, wish, prune=prune))
        status, cause = rule.outcome(action, record.target, why=why)
        if action is Action.REMOVE and dry_run:
            status, cause = "stale", f"{cause} It would be removed."
            listing.overlook(record.places)
        elif action is Action.REMOVE:
            _remove(record, listing)
            manifest.remove(record)
    return Report(record.source or record.target, record.target, status, cause)


def _remove(record: Record, listing: Listing) -> None:
    marker = joined(record.target, UNFINISHED)
    if record.is_folder:  # What a kill leaves of it must not look like an edit.
        places.write(marker, UNFINISHED_TEXT)
    for place in record.places:
        listing.remove(place)
    if record.is_folder:
        places.remove_file(marker)
        listing.remove(marker)
        if all(map(places.is_litter, listing.names(record.target))):
            listing.remove(record.target)


def _stem(name: PurePosixPath) -> PurePosixPath:
    return name.parent / registry.stem(name.name)


def _is_alike(record: Record, job: BatchJob) -> bool:
    """Whether the job's result has the record's format. A series moves to series-N when its folder gains another."""
    return not record.is_carried and ending_of(record.target) == ending_of(job.target)


def _fault(record: Record, owner: Item) -> str:
    """Why a target must not stay. It would pass for a sound part of the dataset, or stand in the way."""
    is_mapped = owner.job and owner.job.settings
    if (record.is_carried and is_mapped) or (
        owner.is_unmapped and (record.is_carried or record.kind is Made.CONVERSION)
    ):
        return "It lay unmapped among the mapped scans."
    if record.is_carried:
        if owner.names_patient:
            return "It is DICOM, which names the patient, among results that are not."
        is_in_the_way = owner.job and any(places.lies_in(each, record.target) for each in owner.destinations)
        return "Its source is now a scan, whose result takes its place." if is_in_the_way else ""
    if owner.job:
        is_in_the_way = not {*record.places}.isdisjoint(owner.job.sidecars)
        return f"Its data file is now that of {owner.job.target}." if is_in_the_way else ""
    if owner.role is Role.LABEL and _kind(record) in (Made.MAPPING, Made.MAPPING_OF_CT):
        return "It was tone-mapped, though its source is a label map."
    if owner.role is Role.NOT_CT and _kind(record) is Made.MAPPING_OF_CT:
        return "It was tone-mapped, though its source is no CT."
    is_in_the_way = not {*record.places}.isdisjoint(owner.destinations)
    return "Its source is now carried over in its place." if is_in_the_way else ""


def _kind(record: Record) -> Made:
    if record.kind is Made.JOB:
        with suppress(WheError):
            settings = (open_source(record.target, Choice(uneven="keep")).record or {}).get("settings")
            if settings is not None:
                return Made.MAPPING_OF_CT if settings.get("units") == "hu" else Made.MAPPING
    return record.kind
