"""Finding the facts that the rule asks for: what is at a target, and what it was made from. Nothing is changed here."""

from collections import deque
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from whe_dask.batch.manifest import Made, Record
from whe_dask.batch.migrate import stamps as earlier
from whe_dask.batch.rule import Found, Origin
from whe_dask.batch.work_items import WorkItem, link_to
from whe_dask.errors import CorruptError, MemoryLimitError, RunError, TargetError, WheError, writing
from whe_dask.formats.opening import Choice, open_source, source_files
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.pipeline.targets import check_replaceable
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.listing import Listing, joined
from whe_dask.storage.staging import UNFINISHED

VOXELS_AT_ONCE = 1 << 22


def _link_at(place: str) -> str | None:
    return link_to(str(Path(place).readlink())) if not places.is_url(place) and Path(place).is_symlink() else None


def signature_of(record: Record, listing: Listing) -> str:
    return fingerprint(
        [], [_link_at(place) or list(listing.stamps(place)) for place in map(record.place, record.parts)]
    )


def condition(record: Record, listing: Listing, thorough: bool = False) -> tuple[Found, Record]:
    """What has become of a batch's target, and the record that holds for it.

    Unless `thorough`, a file whose stat signature has not changed is not read.
    """
    if record.before and (found := condition(record.before, listing, thorough))[0] is Found.INTACT:
        return Found.INTACT, replace(found[1], number=record.number)
    is_folder = listing.is_folder(record.target) and not _link_at(record.target)
    if listing.exists(record.target) and is_folder != record.is_folder:
        return Found.OBSTACLE if is_folder else Found.EDITED, record
    if _has_edited_rest(record, listing):
        return Found.EDITED, record
    there = [part for part in record.parts if listing.exists(record.place(part))]
    is_unfinished = is_folder and listing.exists(joined(record.target, UNFINISHED))
    is_whole = len(there) == len(record.parts) and not is_unfinished
    if not there:
        return Found.DAMAGED if any(map(listing.exists, record.places)) else Found.NOTHING, record
    if record.earlier is not None:
        if earlier.is_intact(record, listing):
            return Found.INTACT, record
        changed = there
    elif is_whole and not thorough and record.signature == signature_of(record, listing):
        return Found.INTACT, record
    else:
        changed = [part for part in there if not _is_as_written(record, part, listing)]
    if is_unfinished:  # A file is uploaded whole, but a level of a Zarr store chunk by chunk.
        changed = [part for part in changed if not listing.is_folder(record.place(part))]
    if is_folder and record.signature and not (is_whole or is_unfinished):  # Somebody has taken slices out of it.
        return Found.EDITED, record
    if changed:
        return Found.DAMAGED if _are_damaged(record, changed, listing) else Found.EDITED, record
    return Found.INTACT if is_whole else Found.DAMAGED, record


def _has_edited_rest(record: Record, listing: Listing) -> bool:
    """After a kill, the result before may have left parts that the new one lacks."""
    old = record.before
    if old is None or old.target != record.target or old.earlier is not None or old.is_folder != record.is_folder:
        return False
    rest = [part for part in old.parts if part and part not in record.parts and listing.exists(old.place(part))]
    changed = [part for part in rest if not _is_as_written(old, part, listing)]
    return bool(changed) and not _are_damaged(old, changed, listing)


def _is_as_written(record: Record | None, part: str, listing: Listing) -> bool:
    """By this record's run, or by the one before, if a kill has left parts of both."""
    if record is None or not (written := record.parts.get(part)):
        return False
    place = record.place(part)
    found = _link_at(place) or digest([place], listing, written)
    was_hard_link = record.kind is Made.LINK and not written.startswith(link_to(""))
    if was_hard_link and found != written and listing.exists(source := joined(record.source, part)):
        written = digest([source], listing)  # A hard link changes with its source.
    return found == written or _is_as_written(record.before, part, listing)


def has_written(record: Record, place: str, listing: Listing) -> bool:
    """Whether the file at `place` is as the batch of this record wrote it, whatever has become of its other files."""
    if record.earlier is not None:
        return condition(record, listing)[0] is Found.INTACT
    parts = (part for part in record.parts if record.place(part) == place)
    return listing.exists(place) and any(_is_as_written(record, part, listing) for part in parts)


def _are_damaged(record: Record, parts: list[str], listing: Listing) -> bool:
    """Whether all these changed parts are provably damaged. Any other change may be somebody's work."""
    if record.kind is Made.LINK or any(_link_at(record.place(part)) for part in parts):
        return False
    # A release before 0.4.0 did not note enough to tell which parts have changed.
    return (all if record.earlier is None else any)(_is_damaged(record, part, listing) for part in parts)


def has_begun(intent: Record) -> bool:
    """Whether a failed commit may have left some of its files. A store may have lost only its answer."""
    if places.is_url(intent.target) or places.exists(joined(intent.target, UNFINISHED)):
        return True
    with suppress(WheError):
        alone, there = (
            replace(intent, before=None),
            (part for part in intent.parts if places.exists(intent.place(part))),
        )
        return any(_is_as_written(alone, part, Listing()) for part in there)
    return True


def is_cut_short(record: Record) -> bool:
    """Whether a result on a disk is provably damaged, whatever its record says. It is read to its end for that."""
    return not places.is_url(record.target) and any(_is_damaged(record, part, Listing()) for part in record.parts)


def _is_damaged(record: Record, part: str, listing: Listing) -> bool:
    """Whether it is empty, cut short, or fails its own checksum. Slices and a store's levels are images themselves."""
    place, is_data_file = record.place(part), part.startswith("../")
    if any(listing.size(file) == 0 for file in listing.files_below(place) if not places.is_litter(Path(file).name)):
        return True
    try:
        if not is_data_file and len(source_files(place)) > 1:  # What its data file lacks says nothing of a header.
            return False
        reader = open_source(record.target if is_data_file else place, Choice(uneven="keep")).reader
        deque(reader.stream(reader.boxes(reader.box_shape(VOXELS_AT_ONCE))), 0)
    except (RunError, MemoryLimitError):  # That says nothing of the file.
        raise
    except WheError as error:
        return isinstance(error, CorruptError)
    return False


def examined(item: WorkItem, record: Record | None, recorded: Container[str], listing: Listing) -> WorkItem:
    """`item` with what is at its destinations. `recorded` are the paths at and below which batches have written.

    Its `record` is brought up to date if only the source's place or a stat signature has changed.
    """
    with writing(item.target):
        found, record = _found_at(item, record, recorded, listing)
        # Even if nothing is there: a run that was killed may have put the old result aside, and it comes back.
        origin = Origin.OUTDATED if record and item.has_place_of(record.source) else Origin.OTHER
        if record and found is not Found.NOTHING:
            origin, record = origin_of(record, item, listing)
            is_kept = found is Found.INTACT and origin is Origin.CURRENT and record.earlier is None
            if is_kept and (signature := signature_of(record, listing)) != record.signature:
                record = record.amended(signature=signature, before=None)
    return replace(item, record=record).with_facts(found=found, origin=origin)


def _found_at(
    item: WorkItem, record: Record | None, recorded: Container[str], listing: Listing
) -> tuple[Found, Record | None]:
    found, record = condition(record, listing) if record else (Found.NOTHING, None)
    ours = (record.target, *record.places) if record else ()
    for place in item.destinations:
        if place in ours or (record and place in recorded) or not listing.exists(place):
            continue
        output = item.job.output if item.job and place == item.target else None
        if output and output.is_folder and listing.is_folder(place):
            names = (name for name in listing.names(place) if not places.is_litter(name))
            if all(joined(place, name) in recorded for name in names):
                continue
        try:
            if item.job or not _link_at(place):
                check_replaceable(place, True, output)
        except TargetError:
            return Found.OBSTACLE, record
        found = Found.STRANGER
    return found, record


def origin_of(record: Record, item: WorkItem, listing: Listing) -> tuple[Origin, Record]:
    """What the target was made from, and its record, with the source's new path and stat signature if need be."""
    is_in_place = not record.source or item.has_place_of(record.source)
    changed = Origin.OUTDATED if is_in_place else Origin.OTHER
    if record.earlier is not None:
        if earlier.is_current(record, item, listing):
            return Origin.CURRENT, record if is_in_place else record.amended(source=item.paths[0])
        is_copy = not is_in_place and record.kind is Made.COPY and listing.exists(record.target)
        is_same = is_copy and digest([record.target], listing, "") == digest(item.paths, listing, "")
        return Origin.OUTDATED if is_same else changed, record
    if record.inputs != item.inputs:
        if record.content != digest(item.paths, listing, record.content):
            return changed, record
        if record.masks != digest(item.masks, listing, record.masks):
            return Origin.OUTDATED, record
        record = record.amended(source=item.paths[0], inputs=item.inputs, disk=places.disk_of(item.paths[0]))
    # A job that was killed as it ended has left its work folder, and no facts. Running it again settles both.
    is_finished = record.is_carried or bool(record.signature)
    return Origin.CURRENT if record.recipe in item.recipes and is_finished else Origin.OUTDATED, record
