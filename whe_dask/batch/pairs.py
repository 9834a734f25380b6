"""whe-pairs.csv, which leads from each result to its source and its labels."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from whe_dask.batch.discover.tree import Entry, Role
from whe_dask.batch.items import Item
from whe_dask.batch.manifest import FOLDER, Manifest, Record, name_in
from whe_dask.batch.paths import ending_of
from whe_dask.batch.reports import PAIRS_NAME
from whe_dask.batch.tables import write_table
from whe_dask.errors import public
from whe_dask.formats import registry
from whe_dask.formats.volume import Volume
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.report import Report, Slice
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing

_HEADER = ["result", "label", "source", "slice", "frame"]


def write_pairs(items: list[Item], manifest: Manifest, root: str, listing: Listing, overwrite: bool) -> Report | None:
    """Write the table of all results that are there, whichever run made them. Returns a report if it was edited.

    There is no need for it while all results keep their names. Its rows are kept beside the records in any case, since
    a later batch may be of another dataset.
    """
    folder, made = manifest.folder, defaultdict(list)
    for record in manifest.records.values():
        if listing.exists(record.target):
            made[record.source, record.series].append(record)
    labels: dict[Entry, list[Record]] = defaultdict(list)
    for item in items:
        own = made[item.entry.paths[0], item.entry.series]
        for scan in item.scans:
            labels[scan] += [record for record in own if record.target in item.destinations] or own
    rows = [
        [*map(_as_path, (result, label, _source_name(root, item.entry.source + file))), *map(str, numbers)]
        for item in items
        if item.role is not Role.LABEL
        for record in _results_of(item, made[item.entry.paths[0], item.entry.series], folder)
        for result, label, file, *numbers in _rows(record, labels[item.entry], folder)
    ]
    ours = {(item.entry.paths[0], item.entry.series) for item in items}
    others = {name_in(folder, record.target) for key in made.keys() - ours for record in made[key]}
    place, unedited = f"{folder}/{PAIRS_NAME}", f"{folder}/{FOLDER}/pairs.csv"
    is_there, old = listing.exists(place), places.read(unedited) if listing.exists(unedited) else None
    if others:
        earlier = _parsed(old or places.read(place) or b"")
        rows += [row[: len(_HEADER)] for row in earlier[1:] if len(row) >= len(_HEADER) and _is_among(row, others)]
    content = _formatted([_HEADER, *rows])
    if content != old and (rows or old):
        places.write(unedited, content)
    if not (is_there or any(row[0] != row[2] for row in rows)):
        return None
    report = write_table(place, content, _looks_unedited, manifest, overwrite)
    if report and report.status == "edited":
        log.warning("%s is kept as it was edited, and may be out of date. This run's table is %s.", place, unedited)
    return report


def _results_of(item: Item, records: list[Record], folder: str) -> list[Record]:
    """One of each format. A series that has changed its name may have left another behind."""

    def is_current(record: Record) -> tuple[bool, bool]:
        name = registry.stem(name_in(folder, record.target))
        return record.target in item.destinations, name == registry.stem(str(item.entry.relative))

    results = sorted((each for each in records if not each.is_carried), key=is_current)
    return sorted({ending_of(each.target): each for each in results}.values(), key=lambda each: each.target)


def _parsed(content: bytes) -> list[list[str]]:
    with suppress(csv.Error):
        return list(csv.reader(io.StringIO(content.decode("utf-8", "surrogateescape"), newline="")))
    return []


def _formatted(rows: list[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode("utf-8", "surrogateescape")


def _looks_unedited(content: bytes) -> bool:
    rows = _parsed(content)
    return rows[:1] == [_HEADER] and {*map(len, rows)} == {len(_HEADER)} and _formatted(rows) == content


def _is_among(row: list[str], targets: set[str]) -> bool:
    """Whether its result is one of these, or a slice in one. A folder of slices may hold other results too."""
    name, is_slice = row[0].removeprefix("./"), bool(row[_HEADER.index("slice")])
    return (name.rpartition("/")[0] if is_slice else name) in targets


def _source_name(root: str, source: str) -> str:
    """Listed sources on two drives have no folder in common."""
    return name_in(root, source) if places.lies_in(root, source) else source


def _slices(record: Record) -> list[Slice]:
    return [Slice(*each) for each in record.facts.get("slices", ())]


def _rows(result: Record, labels: list[Record], folder: str) -> Iterator[tuple[str, str, str, object, object]]:
    """One for each of its files and label maps. Labels that are slices themselves pair with those of their numbers."""
    name, slices = name_in(folder, result.target), _slices(result)
    by_stem = {
        name_in(folder, label.target): {_stem(each.name): each.name for each in _slices(label)} for label in labels
    }
    whole_labels = [label for label, own in by_stem.items() if not own] or [""]
    if not slices:
        yield from ((name, label, "", "", "") for label in whole_labels)
    for each in slices:
        stem = _stem(each.name)
        paired = [f"{label}/{own[stem]}" for label, own in by_stem.items() if stem in own]
        for label in paired or whole_labels:
            yield f"{name}/{each.name}", label, each.file, each.number, each.frame


def _stem(name: str) -> str:
    return name.rpartition(".")[0]


def _as_path(path: str) -> str:
    """A spreadsheet would take some names for formulas, numbers or dates. With ./ they are text, and still paths."""
    return path if not path or (path[0].isalpha() and "." in path) else f"./{path}"


def traced_slices(job: Job, source: Volume) -> tuple[Slice, ...]:
    """Each output slice with its source file, if the result has a file for each slice."""
    traced = []
    for name, frame, z in job.output.slice_files(source) if job.output.slice_files else ():
        file, number = source.reader.origin(z) or (job.source, z)
        traced.append(Slice(name, public(file).removeprefix(job.source).replace(os.sep, "/"), number, frame))
    return tuple(traced)
