"""Reading the file of --cases: a plain list or a table, however it was saved."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import PurePosixPath
from typing import NamedTuple

from whe_dask.batch.case_names import Match
from whe_dask.batch.lists.rewrite import CODE_PAGES, MAX_BYTES
from whe_dask.batch.words import has_number
from whe_dask.errors import ArgumentError, reading
from whe_dask.formats import registry
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.storage.listing import Listing

Find = Callable[[str], Match | None]
Table = list[list[str]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,| "
# No name holds this, so with it each line is one cell.
_NO_SEPARATOR = "\x1f"
_COLUMN = re.compile(r"(case|image|label)(s|[ _-]?(id|name|path|file))?")
_OTHER_HEADING = re.compile(r"(patient|subject|study|scan|series|file)?[ _-]?(s|id|uid|name|path|number)?")
# So many lines may lie above the header, as a title does.
_MOST_TITLE_LINES = 10


class Row(NamedTuple):
    """The `name` of a case or the path of an image. If the row `is_image`, it may give the path of a `label` too."""

    name: str
    is_image: bool = False
    label: str = ""


class _Reading(NamedTuple):
    rows: list[Row]
    guess: str = ""


def read_rows(place: str, find: Find) -> list[Row]:
    """The rows of the file. Of all separators, that one is right under which `find` knows the most names."""
    text = _text(place)
    with suppress(ValueError, RecursionError):
        if isinstance(names := json.loads(text), list) and all(isinstance(each, str | int) for each in names):
            return [Row(str(name)) for name in names]

    def fitness(reading: _Reading) -> tuple[int, int]:
        known = sum(find(row.name) is not None for row in reading.rows)
        return known, known - len(reading.rows)

    separators = [_NO_SEPARATOR, *(each for each in _SEPARATORS if each in text)]
    rows, guess = max((_read(_table(text, each, find), each, find) for each in separators), key=fitness)
    if guess:
        log.warning("%s has no column called case, so %s.", place, guess)
    return rows


def _text(place: str) -> str:
    with reading(place):
        is_too_long = places.exists(place) and (Listing().size(place) or 0) > MAX_BYTES
        content = b"\0\0\0\0" if is_too_long else places.read(place)
    if content is None:
        raise ArgumentError(f"{place} is not a file. Give --cases a file with a case on each line, or use --include.")
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    unmarked = ["utf-16-le" if content[1:2] == b"\0" else "utf-16-be"] if b"\0" in content[:2] else []
    for encoding in marked[:1] or unmarked or ["utf-8", *CODE_PAGES]:
        with suppress(UnicodeError):
            if not re.search("[\0-\x08]", text := content.decode(encoding)):
                return re.sub("[\ufeff\u200b\x1a]", "", text)
    raise ArgumentError(f"{place} is no list of cases in plain text. From a spreadsheet, save it as CSV.")


def _table(text: str, separator: str, find: Find) -> Table:
    """The cells, without empty rows, empty first columns and comments."""
    lines = (line.strip() if separator == " " else line for line in io.StringIO(text, newline=None))
    table = []
    with suppress(csv.Error):
        table = [list(map(_plain, row)) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    table = [row for row in table if any(row) and (not row[0].lower().startswith(("#", "sep=")) or find(row[0]))]
    first = min((next(at for at, cell in enumerate(row) if cell) for row in table), default=0)
    return [row[first:] for row in table]


def _plain(cell: str) -> str:
    """Without the marks by which people make a spreadsheet keep a number's zeros."""
    return re.sub(r"""^(?:'|=")(\d+)"?$|^'(.*)'$""", r"\1\2", cell.strip())


def _read(table: Table, separator: str, find: Find) -> _Reading:
    for at, header in enumerate(table[:_MOST_TITLE_LINES]):
        found = ((_COLUMN.fullmatch(cell.lower()), column) for column, cell in reversed(list(enumerate(header))))
        columns = {name[1]: column for name, column in found if name}
        is_above_cases = not any(find(cell) for row in table[: at + 1] for cell in row[:1])
        if is_above_cases and not columns.keys().isdisjoint(("case", "image")):
            return _Reading(_by_columns(table[at + 1 :], columns))
    if table and _is_header(table[0], find):
        return _Reading(_by_columns(table[1:], {"case": 0}), f"its first column counts, below {table[0][0][:40]!r}")
    if separator == " " or _has_several_cases_to_a_line(table, find):
        return _Reading([Row(cell) for row in table for cell in row if cell])
    has_more = any(cell for row in table for cell in row[1:])
    return _Reading(_by_columns(table, {"case": 0}), "its first column counts" if has_more else "")


def _by_columns(table: Table, columns: dict[str, int]) -> list[Row]:
    cases, images, labels = (
        [row[columns[name]] if columns.get(name, len(row)) < len(row) else "" for row in table]
        for name in ("case", "image", "label")
    )
    if not any("/" in each or "\\" in each or registry.format_by_suffix(each) for each in labels):
        labels = [""] * len(table)  # They are classes, such as 0 and 1.
    rows = zip(cases, images, labels, strict=True)
    return [Row(image, True, label) if image else Row(case) for case, image, label in rows if case or image]


def _is_header(row: list[str], find: Find) -> bool:
    """A lone word is one only if it is a usual heading. Any other may be a case that is misspelt."""
    if any(map(find, row)) or has_number(row[0]):
        return False
    return len([*filter(None, row)]) > 1 or _OTHER_HEADING.fullmatch(row[0].lower()) is not None


def _has_several_cases_to_a_line(table: Table, find: Find) -> bool:
    """In a table, a further cell may be a number that some case has too, or the folder of its row's case."""

    def is_other_case(cell: str, first: Match | None) -> bool:
        found = find(cell) if cell and (len(table) == 1 or not cell.isdigit()) else None
        own: set[PurePosixPath] = {each for path in (first.paths if first else ()) for each in (path, *path.parents)}
        return found is not None and own.isdisjoint(found.paths)

    return any(is_other_case(cell, find(row[0])) for row in table for cell in row[1:])
