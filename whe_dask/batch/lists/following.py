"""The lists of files that a batch carries over: each is rewritten for the results, or said to be out of date."""

from collections import defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.discover.tree import Role, Tree
from whe_dask.batch.items import Item
from whe_dask.batch.lists import rewrite
from whe_dask.batch.lists.descriptions import Description
from whe_dask.batch.paths import name_of_case, target_names
from whe_dask.batch.plan import Planner
from whe_dask.errors import WheError, reading
from whe_dask.storage import places

_IS_OUTDATED = "It describes the source's files, and no longer fits the results. With --others convert it follows them."
_IS_TOO_LONG = (
    f"If it lists the dataset's files, it is out of date: whe rewrites no list over {rewrite.MAX_BYTES >> 20} MB."
)
_STAYS_OUTDATED = (
    "It is out of date: it names sources, or files that are not among the results, in a way that whe cannot rewrite. "
    "Correct it before you use it; whe-report.csv has each source's target."
)


def with_lists(items: list[Item], planner: Planner) -> list[Item]:
    """The plan's `items`, of which the lists have their new content and their notes."""
    tree, roles = planner.tree, planner.roles

    def is_list(item: Item) -> bool:
        # A file that is made from a dataset.json has that entry too, and a content of its own.
        return bool(item.carried and not item.content and (item.entry.list_bytes or roles.description_in(item.entry)))

    found = {at: item for at, item in enumerate(items) if is_list(item)}
    if not (found and tree):
        return items
    moves = rewrite.Moves(tree.root, planner.folder, tree.names, _new_names(tree, items, planner))
    mapped: dict[PurePosixPath, list[Item]] = defaultdict(list)
    for scan in (item for item in items if item.role is Role.SCAN and item.output):
        for description in roles.described(scan.entry):
            mapped[description.folder].append(scan)

    def following(item: Item) -> Item:
        try:
            return _following(item, moves, mapped.get(item.entry.relative.parent, []), planner)
        except WheError as error:
            return item.failed(str(error))

    followed = dict(zip(found, places.each(tree.root, following, list(found.values())), strict=True))
    return [followed.get(at, item) for at, item in enumerate(items)]


def _new_names(tree: Tree, items: list[Item], planner: Planner) -> dict[PurePosixPath, PurePosixPath]:
    """The path among the results of each file and folder that has one, or would have if it were selected."""
    kept = (*tree.folders, *(source for item in items for source, _ in item.carried))
    names = {name: name for name in map(tree.relative, kept)}
    outputs = {item.entry: item.output for item in items if item.output}
    for entry, name in zip(outputs, target_names(list(outputs), list(outputs.values())), strict=True):
        names[entry.relative] = name
        if planner.roles.channel_number(entry) is not None:  # The first nnU-Net lists its files without that.
            names.setdefault(name_of_case(entry.relative), name_of_case(name))
    return names


def _following(item: Item, moves: rewrite.Moves, mapped: list[Item], planner: Planner) -> Item:
    """`mapped` are the scans that the list describes, if it is a dataset.json."""
    entry, description = item.entry, planner.roles.description_in(item.entry)
    if entry.list_bytes > rewrite.MAX_BYTES:
        return replace(item, notes=(*item.notes, _IS_TOO_LONG))
    with reading(entry.source):
        old = places.read(entry.source) or b""
    content = (description and _for_results(description, mapped, planner)) or old
    new = moves.rewritten(entry.relative, content, description.paths if description else ())
    if new.content != old and planner.way != "convert":
        return replace(item, notes=(*item.notes, _IS_OUTDATED))
    notes = item.notes if new.is_complete else (*item.notes, _STAYS_OUTDATED)
    return replace(item, content=None if new.content == old else new.content, notes=notes)


def _for_results(description: Description, mapped: list[Item], planner: Planner) -> bytes | None:
    """With the ending and the channels of the results. None if they are those of the source."""
    endings, settings = {scan.output.ending for scan in mapped if scan.output}, planner.template.settings
    coloured = {planner.roles.channel_number(scan.entry) or 0 for scan in mapped if settings and settings.tint}
    return description.rewritten(endings.pop() if len(endings) == 1 else "", coloured)
