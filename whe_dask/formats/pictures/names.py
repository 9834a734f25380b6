"""Which pictures of a folder make a stack, and in which order, as far as their names tell."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from whe_dask.errors import damaged
from whe_dask.formats import dicom
from whe_dask.formats.pictures import FILE_FORMATS, SUFFIXES
from whe_dask.storage.files import NOTE_SUFFIXES, walk

_FILES_TRIED = 200
_WHOLE, _DECIMAL = r"\d+", r"\d+(?:[.,]\d+)?"
_SLICE_WORD = re.compile(r"(?<![a-z])(z|slice|slc|sl)[-_ ]?$")


@dataclass(frozen=True)
class Numbered:
    """Pictures in the order of their `numbers`. `pattern` is their name with a # for the number."""

    pattern: str
    paths: list[str]
    numbers: list[float]


def is_stack(place: str, start: bytes | None) -> bool:
    """Whether `place` is a folder of pictures, with little else and no DICOM beside or below them."""
    if start is not None:
        return False
    folders = walk(place, lambda *_: None)
    _, subfolders, names = next(folders, (place, [], []))
    rest = [name for name in names if not name.lower().endswith((*SUFFIXES, *NOTE_SUFFIXES))]
    pictures = sum(name.lower().endswith(SUFFIXES) for name in names)
    if pictures <= len(rest) or (subfolders and pictures == 1):
        return False
    below = (Path(folder, name) for folder, _, names in folders for name in names)
    others = (path for path in below if not path.name.lower().endswith((*SUFFIXES, *NOTE_SUFFIXES)))
    return not any(map(dicom.is_dicom, (*(Path(place, name) for name in rest), *islice(others, _FILES_TRIED))))


def format_by_content(path: str) -> str:
    with Path(path).open("rb") as file:
        start = file.read(4)
    for format in FILE_FORMATS:
        if start.startswith(format.signatures):
            return format.name
    raise damaged(path, "it does not start as a picture does")


def numbered(paths: list[str]) -> list[Numbered]:
    """Names that differ in anything but the slice number belong to different stacks."""
    alike = defaultdict(list)
    for path in paths:
        alike[re.sub(f"-?{_DECIMAL}", "#", _name(path))].append(path)
    return [stack for group in alike.values() for stack in _stacks(group)]


def _name(path: str) -> str:
    return Path(path).name.lower().replace(".tiff", ".tif").replace(".jpeg", ".jpg")


def _stacks(paths: list[str]) -> list[Numbered]:
    """z0.25 and z0.5 have one number, but scan1.8 and scan2.8 have two: the reading without gaps is taken."""
    decimal = _split(paths, _DECIMAL)
    steps = {round(b - a, 9) for a, b in pairwise(decimal[0].numbers)}
    if (len(decimal) == len(steps) == 1 and 0 not in steps) or len(
        {len(re.findall(_WHOLE, _name(path))) for path in paths}
    ) > 1:
        return decimal
    whole = _split(paths, _WHOLE)
    counts_up = all(b - a == 1 for stack in whole for a, b in pairwise(stack.numbers))
    return whole if counts_up and all(len(stack.paths) > 1 for stack in whole) else decimal


def _split(paths: list[str], number: str) -> list[Numbered]:
    pieces = [re.split(f"(-?{number})", _name(path)) for path in paths]
    fields = [_numbers(texts) for texts in zip(*(each[1::2] for each in pieces), strict=True)]
    if not fields:
        return [Numbered(Path(path).name, [path], [0]) for path in paths]
    distinct = [len(set(field)) for field in fields]
    named = [count > 1 and bool(_SLICE_WORD.search(pieces[0][2 * at])) for at, count in enumerate(distinct)]
    running = [at for at, count in enumerate(distinct) if count == len(paths)]
    # The slice number is called so, or else varies most. Another that differs in every name only goes along with it.
    own = max(range(len(fields)), key=lambda at: (named[at], distinct[at], -at if at in running else at))
    others = [at for at, count in enumerate(distinct) if at != own and 1 < count <= len(paths) / 2]
    members = defaultdict(list)
    for index in sorted(range(len(paths)), key=fields[own].__getitem__):
        members[tuple(fields[at][index] for at in others)].append(index)
    stacks = []
    for _, indices in sorted(members.items()):
        pattern = "".join("#" if at == 2 * own + 1 else piece for at, piece in enumerate(pieces[indices[0]]))
        stacks.append(Numbered(pattern, [paths[i] for i in indices], [fields[own][i] for i in indices]))
    return stacks


def _numbers(texts: tuple[str, ...]) -> list[float]:
    """A dash is a minus only where some names lack it."""
    numbers = [float(text.replace(",", ".")) for text in texts]
    return list(map(abs, numbers)) if all(text.startswith("-") for text in texts) else numbers
