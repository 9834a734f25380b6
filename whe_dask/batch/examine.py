"""Finding the facts that the rule asks for: what is at a target, and what it was made from. Nothing is changed here."""

from collections import deque
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

from whe_dask.batch.manifest import Kind, Stamp
from whe_dask.batch.migrate import stamps as earlier
from whe_dask.batch.rule import Found, Origin
from whe_dask.batch.work_items import Order
from whe_dask.errors import CorruptError, MemoryLimitError, RunError, TargetError, WheError
from whe_dask.formats.opening import Choice, open_source, source_files
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.pipeline.targets import check_replaceable
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED

_VOXELS_AT_ONCE = 1 << 22


def link_to(source: str) -> str:
    """What stands for the content of a link."""
    return f"link to {source}"


def _link_at(place: str) -> str | None:
    return link_to(str(Path(place).readlink())) if not places.is_url(place) and Path(place).is_symlink() else None


def mark_of(stamp: Stamp, listing: Listing) -> str:
    return fingerprint([], [_link_at(place) or list(listing.stamps(place)) for place in map(stamp.place, stamp.parts)])


def condition(stamp: Stamp, listing: Listing, thorough: bool = False) -> tuple[Found, Stamp]:
    """What has become of a batch's target, and the stamp that holds for it. Unless `thorough`, a mark is believed."""
    if stamp.before and (found := condition(stamp.before, listing, thorough))[0] is Found.INTACT:
        return Found.INTACT, replace(found[1], number=stamp.number)
    is_folder = listing.is_folder(stamp.target) and not _link_at(stamp.target)
    if listing.exists(stamp.target) and is_folder == ("" in stamp.parts):
        return Found.OBSTACLE if is_folder else Found.EDITED, stamp
    if _has_edited_rest(stamp, listing):
        return Found.EDITED, stamp
    there = [part for part in stamp.parts if listing.exists(stamp.place(part))]
    is_unfinished = is_folder and listing.exists(joined(stamp.target, UNFINISHED))
    is_whole = len(there) == len(stamp.parts) and not is_unfinished
    if not there:
        return Found.DAMAGED if any(map(listing.exists, stamp.places)) else Found.NOTHING, stamp
    if stamp.earlier is not None:
        if earlier.is_intact(stamp, listing):
            return Found.INTACT, stamp
        changed = there
    elif is_whole and not thorough and stamp.mark == mark_of(stamp, listing):
        return Found.INTACT, stamp
    else:
        changed = [part for part in there if not _is_as_written(stamp, part, listing)]
    if is_folder and stamp.mark and not (is_whole or is_unfinished):  # Somebody has taken slices out of it.
        return Found.EDITED, stamp
    if changed:
        return Found.DAMAGED if _are_damaged(stamp, changed, listing) else Found.EDITED, stamp
    return Found.INTACT if is_whole else Found.DAMAGED, stamp


def _has_edited_rest(stamp: Stamp, listing: Listing) -> bool:
    """After a kill, the result before may have left parts that the new one lacks."""
    old = stamp.before
    if old is None or old.target != stamp.target or old.earlier is not None or ("" in old.parts) != ("" in stamp.parts):
        return False
    rest = [part for part in old.parts if part and part not in stamp.parts and listing.exists(old.place(part))]
    changed = [part for part in rest if not _is_as_written(old, part, listing)]
    return bool(changed) and not _are_damaged(old, changed, listing)


def _is_as_written(stamp: Stamp | None, part: str, listing: Listing) -> bool:
    """By this stamp's run, or by the one before, if a kill has left parts of both."""
    if stamp is None or not (written := stamp.parts.get(part)):
        return False
    place = stamp.place(part)
    found = _link_at(place) or digest([place], listing, written)
    if stamp.kind is Kind.LINK and found != written and listing.exists(source := joined(stamp.source, part)):
        written = digest([source], listing)  # A hard link changes with its source.
    return found == written or _is_as_written(stamp.before, part, listing)


def _are_damaged(stamp: Stamp, parts: list[str], listing: Listing) -> bool:
    """Whether all these changed parts are provably damaged. Any other change may be somebody's work."""
    if stamp.kind is Kind.LINK or any(_link_at(stamp.place(part)) for part in parts):
        return False
    # A release before 0.4.0 did not note enough to tell which parts have changed.
    return (all if stamp.earlier is None else any)(_is_damaged(stamp, part, listing) for part in parts)


def is_cut_short(stamp: Stamp) -> bool:
    """Whether a result on a disk is provably damaged, whatever its stamp says. It is read to its end for that."""
    return not places.is_url(stamp.target) and any(_is_damaged(stamp, part, Listing()) for part in stamp.parts)


def _is_damaged(stamp: Stamp, part: str, listing: Listing) -> bool:
    """Whether it is empty, cut short, or fails its own checksum. Slices and a store's levels are images themselves."""
    place, is_data_file = stamp.place(part), part.startswith("../")
    if any(listing.size(file) == 0 for file in listing.files_below(place) if not places.is_litter(Path(file).name)):
        return True
    try:
        if not is_data_file and len(source_files(place)) > 1:  # What its data file lacks says nothing of a header.
            return False
        reader = open_source(stamp.target if is_data_file else place, Choice(uneven="keep")).reader
        deque(reader.stream(reader.boxes(reader.box_shape(_VOXELS_AT_ONCE))), 0)
    except (RunError, MemoryLimitError):  # That says nothing of the file.
        raise
    except WheError as error:
        return isinstance(error, CorruptError)
    return False


def found_at(
    order: Order, stamp: Stamp | None, stamped: Container[str], listing: Listing
) -> tuple[Found, Stamp | None]:
    """At all of an order's destinations. `stamped` are the places in which batches have written something."""
    found, stamp = condition(stamp, listing) if stamp else (Found.NOTHING, None)
    ours = (stamp.target, *stamp.places) if stamp else ()
    for place in order.destinations:
        if place in ours or (stamp and place in stamped) or not listing.exists(place):
            continue
        output = order.job.output if order.job and place == order.target else None
        if output and output.is_folder and listing.is_folder(place):
            names = (name for name in listing.names(place) if not places.is_litter(name))
            if all(joined(place, name) in stamped for name in names):
                continue
        try:
            if order.job or not _link_at(place):
                check_replaceable(place, True, output)
        except TargetError:
            return Found.OBSTACLE, stamp
        found = Found.STRANGER
    return found, stamp


def origin_of(stamp: Stamp, order: Order, listing: Listing) -> tuple[Origin, Stamp]:
    """And the stamp, with the source's new place and mark if only those have changed."""
    is_in_place = not stamp.source or order.has_place_of(stamp.source)
    changed = Origin.OUTDATED if is_in_place else Origin.OTHER
    if stamp.earlier is not None:
        if earlier.is_current(stamp, order, listing):
            return Origin.CURRENT, stamp if is_in_place else stamp.amended(source=order.paths[0])
        is_copy = not is_in_place and stamp.kind is Kind.COPY and listing.exists(stamp.target)
        is_same = is_copy and digest([stamp.target], listing, "") == digest(order.paths, listing, "")
        return Origin.OUTDATED if is_same else changed, stamp
    if stamp.inputs != order.inputs:
        if stamp.content != digest(order.paths, listing, stamp.content):
            return changed, stamp
        if stamp.masks != digest(order.masks, listing, stamp.masks):
            return Origin.OUTDATED, stamp
        stamp = stamp.amended(source=order.paths[0], inputs=order.inputs, disk=places.disk_of(order.paths[0]))
    # A job that was killed as it ended has left its work folder, and no facts. Running it again settles both.
    is_finished = stamp.is_carried or bool(stamp.mark)
    return Origin.CURRENT if stamp.recipe == order.recipe and is_finished else Origin.OUTDATED, stamp
