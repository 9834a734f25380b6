"""The lists of files that a batch carries over: each is rewritten for the results, or said to be out of date."""

from collections import defaultdict
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.cases import case_of
from whe_dask.batch.discover.tree import Role, Tree
from whe_dask.batch.items import CARRIED, Inclusion, Item
from whe_dask.batch.lists import rewrite
from whe_dask.batch.lists.descriptions import Description
from whe_dask.batch.paths import name_of_case, target_names
from whe_dask.batch.plan import Planner
from whe_dask.errors import WheError, reading
from whe_dask.storage import places

# Where nnU-Net finds the cases that its dataset.json only counts.
_FOLDERS = {"imagestr": "training", "imagests": "test"}

_IS_OUTDATED = "It describes the source's files, and no longer fits the results. With --others convert it follows them."
_IS_TOO_LONG = (
    f"If it lists the dataset's files, it is out of date: whe rewrites no list over {rewrite.MAX_BYTES >> 20} MB."
)
_STAYS_OUTDATED = (
    "It is out of date: it names sources, or files that are not among the results, in a way that whe cannot rewrite. "
    "Correct it before you use it; whe-report.csv has each source's target."
)


def with_lists(items: list[Item], planner: Planner, absent: list[Item]) -> list[Item]:
    """The plan's `items`, of which the lists have their new content and their notes.

    The `absent` items are those that have nothing in the target folder.
    """
    tree, roles = planner.tree, planner.roles

    def is_list(item: Item) -> bool:
        # A file that is made from a dataset.json has that entry too, and a content of its own.
        return bool(item.carried and not item.content and (item.entry.list_bytes or roles.description_in(item.entry)))

    found = {at: item for at, item in enumerate(items) if is_list(item)}
    if not (found and tree):
        return items
    names, absent_names = _new_names(tree, items, planner), {name for item in absent for name in _names(item, planner)}
    moves = rewrite.Moves(tree.root, planner.folder, tree.names, names, absent_names)
    scans: dict[PurePosixPath, list[Item]] = defaultdict(list)
    for scan in (item for item in items if item.role is Role.SCAN):
        for description in roles.described(scan.entry):
            scans[description.folder].append(scan)

    def following(item: Item) -> Item:
        try:
            return _following(item, moves, scans.get(item.entry.relative.parent, []), planner)
        except WheError as error:
            return item.failed(str(error))

    followed = dict(zip(found, places.each(tree.root, following, list(found.values())), strict=True))
    return [followed.get(at, item) for at, item in enumerate(items)]


def _names(item: Item, planner: Planner) -> list[PurePosixPath]:
    """The paths by which a list may name it. The first nnU-Net lists its files without the channel's number."""
    name = item.entry.relative
    return [name] if planner.roles.channel_number(item.entry) is None else [name, name_of_case(name)]


def _new_names(tree: Tree, items: list[Item], planner: Planner) -> dict[PurePosixPath, PurePosixPath]:
    """The path among the results of each file and folder that has one, or would have if it were selected."""
    left_out = (item for item in items if item.inclusion is Inclusion.LEFT_OUT and item.role in CARRIED)
    kept = [*tree.folders, *(source for item in items for source, _ in item.carried)]
    kept += [path for item in left_out if not item.output for path in item.entry.paths]
    names = {name: name for name in map(tree.relative, kept)}
    outputs = {item.entry: item.output for item in items if item.output}
    for entry, name in zip(outputs, target_names(list(outputs), list(outputs.values())), strict=True):
        names[entry.relative] = name
        if planner.roles.channel_number(entry) is not None:
            names.setdefault(name_of_case(entry.relative), name_of_case(name))
    return names


def _following(item: Item, moves: rewrite.Moves, scans: list[Item], planner: Planner) -> Item:
    """`scans` are those that the list describes, if it is a dataset.json."""
    entry, description = item.entry, planner.roles.description_in(item.entry)
    if entry.list_bytes > rewrite.MAX_BYTES:
        return replace(item, notes=(*item.notes, _IS_TOO_LONG))
    with reading(entry.source):
        old = content = places.read(entry.source) or b""
    if description and planner.selection.is_partial:
        narrowed = _narrowed(description, scans, moves, planner)
        description, content = narrowed, old if narrowed == description else narrowed.text
    for_results = (description and _for_results(description, scans, planner)) or content
    new = moves.rewritten(entry.relative, for_results, description.paths if description else ())
    if new.content != content and planner.way != "convert":
        note = _IS_OUTDATED
    else:
        content, note = new.content, "" if new.is_complete else _STAYS_OUTDATED
    return replace(item, content=None if content == old else content, notes=(*item.notes, *filter(None, [note])))


def _narrowed(description: Description, scans: list[Item], moves: rewrite.Moves, planner: Planner) -> Description:
    """With the cases that are in the target folder."""

    def is_there(path: str) -> bool:
        if mention := moves.spellings.find(path, description.folder):
            return any(each not in moves.absent for each in mention.files)
        return not planner.selection.excludes(description.folder / path)  # An excluded folder is not walked.

    cases: dict[str, set[PurePosixPath]] = {part: set() for part in _FOLDERS.values()}
    for scan in (each for each in scans if each.entry.relative not in moves.absent):
        folder = scan.entry.relative.relative_to(description.folder).parts[:1]
        if part := _FOLDERS.get("".join(folder).lower()):
            cases[part].add(case_of(scan.entry, planner.roles.channel_numbers))
    return description.narrowed(is_there, {part: len(own) for part, own in cases.items()})


def _for_results(description: Description, scans: list[Item], planner: Planner) -> bytes | None:
    """With the ending and the channels of the results. None if they are those of the source."""
    mapped, settings = [scan for scan in scans if scan.output], planner.template.settings
    endings = {scan.output.ending for scan in mapped if scan.output}
    coloured = {planner.roles.channel_number(scan.entry) or 0 for scan in mapped if settings and settings.tint}
    return description.rewritten(endings.pop() if len(endings) == 1 else "", coloured)
