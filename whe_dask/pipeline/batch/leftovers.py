"""What earlier batches wrote, and this one does not: listing it, and removing what is wrong or asked for."""

from collections import defaultdict
from contextlib import suppress
from pathlib import PurePosixPath

from whe_dask.errors import WheError, writing
from whe_dask.formats import registry
from whe_dask.formats.opening import Choice, open_source
from whe_dask.pipeline.batch.finding import Role
from whe_dask.pipeline.batch.planning import KEEPS_IDENTITY, Item
from whe_dask.pipeline.batch.stamps import Ledger, Stamp
from whe_dask.pipeline.report import Report
from whe_dask.storage.listing import Listing

_GONE = "Its source is gone."


class Leftovers:
    """`items` account for everything in the dataset, and `relative` gives a source's place in it."""

    def __init__(self, items: list[Item], relative: dict[str, PurePosixPath], ledger: Ledger, listing: Listing) -> None:
        self._ledger, self._listing = ledger, listing
        self._by_path = {path: item for item in items for path in item.entry.paths}
        self._by_stem: dict[PurePosixPath, list[Item]] = defaultdict(list)
        for item in items:
            for name in {item.entry.relative, *(relative[path] for path in item.entry.paths if path in relative)}:
                self._by_stem[_stem(name)].append(item)
        self._made = {target for item in items if item.job for target in item.destinations}
        self._carried = {target for item in items if item.carried for target in item.destinations}

    def settle(self, prune: bool, dry_run: bool) -> list[Report]:
        reports = []
        for stamp in self._ledger.results():
            if stamp.target in self._made:
                continue
            owner, is_there = self._owner(stamp)
            fault = owner and _fault(stamp, owner)
            if stamp.target in self._carried and not fault:
                continue
            cause = fault or ("This run did not make it again." if is_there else _GONE)
            source = stamp.get("source") or (owner.entry.source if owner else stamp.target)
            status = "stale"
            if fault or (prune and not is_there):
                status, cause = self._removed(stamp, cause, dry_run)
            elif not is_there:
                cause += " --prune removes it."
            if stamp.target not in self._carried:
                reports.append(Report(source, stamp.target, status, cause))
        return reports

    def _removed(self, stamp: Stamp, cause: str, dry_run: bool) -> tuple[str, str]:
        if not stamp.is_intact(self._ledger.stamps):
            return "stale", f"{cause} It was changed since a batch wrote it, so it is kept."
        if dry_run:
            return "stale", f"{cause} It would be removed."
        try:
            with writing(stamp.target):
                self._ledger.remove(stamp)
        except WheError as error:
            return "failed", str(error)
        return "removed", cause

    def _owner(self, stamp: Stamp) -> tuple[Item | None, bool]:
        """The item that it was made of, if that is known; and whether its source may still be there.

        Earlier releases did not note the source, and a dataset may have been moved, so names count too.
        """
        if (source := stamp.get("source")) in self._by_path:
            return self._by_path[source], True
        name = PurePosixPath(stamp.target[len(self._ledger.target_dir) + 1 :])
        alike = self._by_stem.get(_stem(name), [])
        is_named = [item for item in alike if item.entry.relative == name] or alike
        # Nothing is known of what lies in a folder that is excluded or unreadable.
        above = (item for folder in name.parents for item in self._by_stem.get(_stem(folder), []))
        is_unseen = any(not item.entry.format_name and (item.cause or item.entry.what) for item in above)
        is_there = bool(alike or is_unseen or (source and self._listing.exists(source)))
        return is_named[0] if len(is_named) == 1 and not source else None, is_there


def _stem(name: PurePosixPath) -> PurePosixPath:
    return name.parent / registry.stem(name.name)


def _fault(stamp: Stamp, owner: Item) -> str:
    """Why a result must not stay. It would pass for a sound part of the dataset."""
    if not stamp.is_of_job:
        leaks = owner.cause.endswith(KEEPS_IDENTITY)
        return "It is DICOM, which names the patient, among results that are not." if leaks else ""
    if owner.role in (Role.LABEL, Role.NOT_CT) and not owner.job:
        with suppress(WheError):
            if _is_mapped(stamp):
                what = "a label map" if owner.role is Role.LABEL else "no CT"
                return f"It was tone-mapped, though its source is {what}."
    return ""


def _is_mapped(stamp: Stamp) -> bool:
    if stamp.get("release"):
        return stamp.get("settings") is not None
    return "settings" in (open_source(stamp.target, Choice(uneven="keep")).record or {})
