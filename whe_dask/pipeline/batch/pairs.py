"""whe-pairs.csv, which leads from each result to its source and its labels."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from whe_dask.pipeline.batch.finding import Entry, Role
from whe_dask.pipeline.batch.planning import Item
from whe_dask.pipeline.batch.stamps import Stamp, name_in
from whe_dask.pipeline.report import PAIRS_NAME, Slice, write_table
from whe_dask.storage import places
from whe_dask.storage.listing import Listing


def write_pairs(items: list[Item], stamps: Mapping[str, Stamp], root: str, folder: str) -> None:
    """Of all results that are there, whichever run made them. There is no need for it while all keep their names."""
    listing, made = Listing(folder), defaultdict(list)
    for stamp in stamps.values():
        if listing.exists(stamp.target):
            made[stamp.source, stamp.series].append(stamp)
    labels: dict[Entry, list[Stamp]] = defaultdict(list)
    for item in items:
        own = made[item.entry.paths[0], item.entry.series]
        for scan in item.scans:
            labels[scan] += [stamp for stamp in own if stamp.target in item.destinations] or own
    rows: list[tuple[Any, ...]] = [
        (result, label, _source_name(root, item.entry.source + file), *numbers)
        for item in items
        for stamp in made[item.entry.paths[0], item.entry.series]
        if not (stamp.is_carried or item.role is Role.LABEL)
        for result, label, file, *numbers in _rows(stamp, labels[item.entry], folder)
    ]
    if listing.exists(place := f"{folder}/{PAIRS_NAME}") or any(row[0] != row[2] for row in rows):
        text = io.StringIO()
        table = csv.writer(text)
        table.writerow(["result", "label", "source", "slice", "frame"])
        table.writerows([*map(_as_path, row[:3]), *row[3:]] for row in rows)
        write_table(place, text.getvalue().encode("utf-8", "surrogateescape"))


def _source_name(root: str, source: str) -> str:
    """Listed sources on two drives have no folder in common."""
    return name_in(root, source) if places.lies_in(root, source) else source


def _slices(stamp: Stamp) -> list[Slice]:
    return [Slice(*each) for each in stamp.facts.get("slices", ())]


def _rows(result: Stamp, labels: list[Stamp], folder: str) -> Iterator[tuple[str, str, str, object, object]]:
    """One for each of its files and label maps. Labels that are slices themselves pair with those of their numbers."""
    name, slices = name_in(folder, result.target), _slices(result)
    by_stem = {
        name_in(folder, label.target): {_stem(each.name): each.name for each in _slices(label)} for label in labels
    }
    if not slices:
        yield from ((name, label, "", "", "") for label in [each for each in by_stem if not by_stem[each]] or [""])
    for each in slices:
        stem = _stem(each.name)
        paired = [f"{label}/{own[stem]}" for label, own in by_stem.items() if stem in own]
        for label in paired or [label for label, own in by_stem.items() if not own] or [""]:
            yield f"{name}/{each.name}", label, each.file, each.number, each.frame


def _stem(name: str) -> str:
    return name.rpartition(".")[0]


def _as_path(path: str) -> str:
    """A spreadsheet would take some names for formulas, numbers or dates. With ./ they are text, and still paths."""
    return path if not path or (path[0].isalpha() and "." in path) else f"./{path}"
