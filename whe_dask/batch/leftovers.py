"""What this run wants of the targets that earlier batches wrote, and that it does not make."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path, PurePosixPath

from whe_dask.batch.discover.tree import Role, Selection
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import Kind, Stamp, name_in
from whe_dask.batch.rule import Wish
from whe_dask.errors import WheError
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice, open_source
from whe_dask.storage import places
from whe_dask.storage.listing import Listing


class Leftovers:
    """`items` account for all that was seen below `root`. The results lie in `folder`."""

    def __init__(self, items: list[Item], root: str, folder: str, selection: Selection, listing: Listing) -> None:
        self._root, self._folder, self._selection, self._listing = root, folder, selection, listing
        self._by_path, self._by_stem, self._series = defaultdict(list), defaultdict(list), defaultdict(list)
        for item in items:
            for path in item.entry.paths:
                self._by_path[path].append(item)
                if item.entry.files:
                    self._by_stem[_stem(PurePosixPath(name_in(root, path)))].append(item)
            self._by_stem[_stem(item.entry.relative)].append(item)
            if item.entry.files:
                self._series[item.entry.source].append(item)

    def wish(self, stamp: Stamp) -> tuple[Wish, str]:
        """With its reason."""
        owners = self._owners(stamp)
        if len(owners) == 1 and owners[0].is_selected and (fault := _fault(stamp, owners[0])):
            return Wish.WRONG, fault
        if not owners and self._is_selected(stamp) and self._is_gone(stamp):
            return Wish.SOURCE_GONE, "Its source is gone."
        return Wish.LEAVE, ""

    def _owners(self, stamp: Stamp) -> list[Item]:
        """The items that it may have been made from. The first releases noted no source, so there names must do."""
        if not stamp.source:
            name = PurePosixPath(name_in(self._folder, stamp.target))
            alike = self._by_stem.get(_stem(name), [])
            return [item for item in alike if item.entry.relative == name] or alike
        # A series may have lost its first file, and one file may hold several.
        series = [] if stamp.is_carried else self._series.get(places.split(stamp.source)[0], [])
        found = self._by_path.get(stamp.source) or series
        return [item for item in found if stamp.series in (None, item.entry.series) or item.entry.problem]

    def _is_selected(self, stamp: Stamp) -> bool:
        """Whether its source lay in this dataset, and the globs would take it."""
        if not places.lies_in(self._root, stamp.source):
            return False
        name = PurePosixPath(name_in(self._root, stamp.source))
        return self._selection.wants(name) and not self._selection.excludes(name)

    def _is_gone(self, stamp: Stamp) -> bool:
        """And not just out of sight, in a folder that cannot be read or on a disk that is unplugged."""
        if places.is_url(stamp.source):
            return not self._listing.exists(stamp.source)
        place = Path(stamp.source)
        while not places.exists(str(place.parent)):
            place = place.parent
        try:
            names = [each.name for each in place.parent.iterdir()]
        except OSError:
            return False
        is_unplugged = (place.parent.is_symlink() and not names) or (stamp.disk and not Path(stamp.disk).is_mount())
        return place.name not in names and not is_unplugged


def _stem(name: PurePosixPath) -> PurePosixPath:
    return name.parent / registry.stem(name.name)


def _fault(stamp: Stamp, owner: Item) -> str:
    """Why a target must not stay. It would pass for a sound part of the dataset, or stand in the way."""
    is_mapped = owner.job and owner.job.settings
    if (stamp.is_carried and is_mapped) or (owner.is_unmapped and (stamp.is_carried or stamp.kind is Kind.CONVERSION)):
        return "It lay unmapped among the mapped scans."
    if stamp.is_carried:
        if owner.names_patient:
            return "It is DICOM, which names the patient, among results that are not."
        is_in_the_way = owner.job and any(places.lies_in(each, stamp.target) for each in owner.destinations)
        return "Its source is now a scan, whose result takes its place." if is_in_the_way else ""
    if owner.job:
        return ""
    if owner.role is Role.LABEL and _kind(stamp) in (Kind.MAPPING, Kind.MAPPING_OF_CT):
        return "It was tone-mapped, though its source is a label map."
    if owner.role is Role.NOT_CT and _kind(stamp) is Kind.MAPPING_OF_CT:
        return "It was tone-mapped, though its source is no CT."
    is_in_the_way = not {*stamp.places}.isdisjoint(owner.destinations)
    return "Its source is now carried over in its place." if is_in_the_way else ""


def _kind(stamp: Stamp) -> Kind:
    if stamp.kind is Kind.JOB:
        with suppress(WheError):
            settings = (open_source(stamp.target, Choice(uneven="keep")).record or {}).get("settings")
            if settings is not None:
                return Kind.MAPPING_OF_CT if settings.get("units") == "hu" else Kind.MAPPING
    return stamp.kind
