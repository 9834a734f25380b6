"""Following a dataset that has moved since its results were made."""

from collections import defaultdict
from contextlib import suppress

from whe_dask.batch.examine import origin_of
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import Manifest, name_in
from whe_dask.batch.rule import Origin
from whe_dask.batch.work_items import WorkItem
from whe_dask.errors import WheError
from whe_dask.storage import places
from whe_dask.storage.listing import Listing, joined


def follow_moved_dataset(items: list[Item], root: str, manifest: Manifest, listing: Listing) -> None:
    """If a dataset's folder is gone and the scans of `items` lay in it, its other files are below `root` now too."""
    origins = defaultdict(set)
    for item in items:
        record, source = item.job and manifest.records.get(item.job.target), item.entry.paths[0]
        if not record or record.source == source:
            continue
        if record.source.replace("\\", "/").endswith(name := f"/{name_in(root, source)}"):
            with suppress(WheError):
                origin, moved = origin_of(record, WorkItem.of_job(item, listing), listing)
                origins[record.source[: -len(name)]].add(origin)
                manifest.put(moved)
    for old in (old for old, own in origins.items() if Origin.OTHER not in own and not _may_exist(old)):
        for record in list(manifest.records.values()):
            if places.lies_in(old, record.source) and not places.lies_in(root, record.source):
                manifest.put(record.amended(source=joined(root, name_in(old, record.source)), disk=""))


def _may_exist(folder: str) -> bool:
    with suppress(Exception):
        return places.exists(folder)
    return True
