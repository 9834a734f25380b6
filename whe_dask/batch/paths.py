"""The names of a batch's targets and masks."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath

from whe_dask.batch.cases import without_channel
from whe_dask.batch.discover.tree import Entry
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.storage import places
from whe_dask.storage.listing import joined


def output_for(entry: Entry, asked: Output | None, is_tinted: bool) -> Output:
    """By default a target keeps its source's format, and stays compressed if that is."""
    format = entry.format or registry.format_by_suffix(entry.source) or registry.DICOM
    name = entry.inner or entry.source
    named, is_packed = registry.output_by_suffix(name), name.lower().endswith(".gz")
    if chosen := asked or (named if named in format.outputs else None):
        return chosen
    if format.batch_output or not format.outputs:
        return registry.outputs_named(format.batch_output or "nifti")[0]
    return [each for each in format.outputs if each.colour or not is_tinted][0 if is_packed else -1]


def target_names(entries: list[Entry], outputs: list[Output]) -> list[PurePosixPath]:
    """The place of each entry's result. A series whose folder must also hold other results moves one level down."""
    names = list(map(_target_name, entries, outputs))
    parents = {parent for name in names for parent in name.parents}
    return [n / f"series-{e.series or 1}" if n in parents else n for e, n in zip(entries, names, strict=True)]


def _target_name(entry: Entry, output: Output) -> PurePosixPath:
    if entry.relative.name.lower().endswith(output.suffixes):
        return entry.relative
    return entry.relative.parent / (entry.stem + "".join(output.suffixes[:1]))


def ending_of(path: str) -> str:
    """That of its format; empty for a folder of slices."""
    return path.removeprefix(registry.stem(path)).lower()


def name_of_case(name: PurePosixPath) -> PurePosixPath:
    """The path of a channel's file, without the channel's number."""
    stem = registry.stem(name.name)
    return name.with_name(without_channel(stem) + name.name.removeprefix(stem))


def mask_path(
    pattern: places.PathLike, entry: Entry, root: str | None, is_channel: bool, exists: Callable[[str], bool]
) -> str:
    """Fill in {dir}, the folder of the source; {name}, its name without the ending; {case}, that without a channel.

    If a mask `exists` only with the last number, or only without it, that settles whether it is a channel.
    """
    text = str(pattern)

    def filled(case: str) -> str:
        values = {"dir": places.split(entry.source)[0], "name": entry.stem, "case": case}
        path = re.sub(r"\{(dir|name|case)\}", lambda found: values[found[1]], text)
        from_root = root and "{" in text and not text.startswith(("{dir}", "~")) and not places.is_url(text)
        return places.absolute(joined(root, path) if root and from_root else path)

    whole, bare = filled(entry.stem), filled(without_channel(entry.stem))
    paths = (bare, whole) if is_channel else (whole, bare)
    return whole if whole == bare else next((each for each in paths if each != entry.source and exists(each)), paths[0])
