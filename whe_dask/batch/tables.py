"""A batch's own tables and pages. Like results, they are replaced only if nobody has changed them."""

from collections.abc import Callable
from dataclasses import replace

from whe_dask.batch.commit import Commit, Ready
from whe_dask.batch.examine import condition
from whe_dask.batch.manifest import FOLDER, Made, Manifest, Record, Segment
from whe_dask.batch.reports import write_numbered
from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish
from whe_dask.batch.work_items import WorkItem, content_key
from whe_dask.errors import InUseError, WheError
from whe_dask.pipeline.report import Report
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.digests import digest
from whe_dask.storage.listing import Listing
from whe_dask.storage.staging import Staging


def write_table(
    place: str, content: bytes, looks_unedited: Callable[[bytes], bool], manifest: Manifest, overwrite: bool
) -> Report | None:
    """Commit `content` to `place`. Returns a report if somebody had changed what was there."""
    item = WorkItem(place, place, Made.TABLE, content_key(content), number=manifest.next_number(place))
    record = manifest.table(place) or _adopted(item, content, looks_unedited, manifest.folder)
    found, record = condition(record, Listing()) if record else (Found.NOTHING, None)
    origin = Origin.CURRENT if record and record.recipe == item.recipe else Origin.OUTDATED
    is_redone = overwrite and found is Found.EDITED
    item = replace(item, record=record, facts=Facts(found, origin, Wish.MAKE, is_redone))
    if not item.action.writes:
        return None if item.action is Action.KEEP else item.report()

    def put(_: list[str]) -> Report:
        places.write(place, content)
        return Report(place, place, "done")

    with Commit(segment := Segment(manifest.folder)) as commit, Staging() as staging:
        places.write(draft := f"{staging.root}/table", content)
        (outcome,) = commit.publish([Ready(item, [draft], put)])
    manifest.adopt(segment)
    if isinstance(outcome, InUseError):
        write_numbered(place, content)
    elif isinstance(outcome, WheError):
        raise outcome
    return outcome if isinstance(outcome, Report) and (is_redone or outcome.status != "done") else None


def _adopted(item: WorkItem, content: bytes, looks_unedited: Callable[[bytes], bool], folder: str) -> Record | None:
    """A record for a file that has none, as the tables of releases before 0.5.0. None if there is no such file.

    It counts as intact if it `looks_unedited`, but then a copy is kept.
    """
    if (old := places.read(item.target)) is None:
        return None
    is_intact = old == content or looks_unedited(old)
    if is_intact and old != content:
        places.write(copy := f"{folder}/{FOLDER}/earlier-{places.split(item.target)[1]}", old)
        log.warning("%s is replaced. If you had changed it, see %s.", item.target, copy)
    return Record(item.target, Made.TABLE, parts={"": digest([item.target], Listing()) if is_intact else ""})
