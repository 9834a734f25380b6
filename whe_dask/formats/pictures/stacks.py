"""Folders of numbered pictures."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError, reading
from whe_dask.formats.pictures import SUFFIXES
from whe_dask.formats.pictures.names import Numbered, format_by_content, numbered
from whe_dask.formats.pictures.photos import Photo
from whe_dask.formats.pictures.reader import Facts, Picture, PictureReader
from whe_dask.formats.pictures.slices import with_index
from whe_dask.formats.pictures.tiff import only_page
from whe_dask.formats.resampling import evened, is_even
from whe_dask.formats.series import Contents, Rank, Series
from whe_dask.formats.volume import Volume
from whe_dask.storage.files import File, walk

# Longer numbers are dates or identifiers, and their gaps mean nothing.
_LARGEST_COUNT = 10**7
# A stack with fewer pictures than this share of the largest is a set of previews or reference images.
_STRAY_SHARE = 0.25


def stack_contents(folder: str, files: tuple[File, ...]) -> Contents:
    _, subfolders, names = next(walk(folder))
    paths = [file.path for file in files] or [str(Path(folder, name)) for name in names]
    stacks = sorted(numbered([path for path in paths if path.lower().endswith(SUFFIXES)]), key=_order)
    most = max(len(stack.paths) for stack in stacks)
    if most == 1 and len(stacks) > 1:
        raise SourceError(
            f"{folder} holds pictures whose names differ in more than a number, so their order is unclear. "
            "Give one file, or keep only the numbered slices in the folder."
        )
    stacks = [stack for stack in stacks if len(stack.paths) >= min(most, max(2, _STRAY_SHARE * most))]
    series = [
        Series(
            str(key),
            partial(_open, folder, stack),
            (len(stack.paths), *_plane(stack.paths[0])),
            Rank.VOLUME if most > 1 else Rank.IMAGE,
            stack.pattern,
            files=tuple(map(File, stack.paths)),
        )
        for key, stack in enumerate(stacks, 1)
    ]
    used = {path for stack in stacks for path in stack.paths}
    strays = [Path(path).name for path in paths if path not in used] + [f"{name}/" for name in subfolders if not files]
    what = ", ".join(strays[:10]) + ", …" * (len(strays) > 10)
    return Contents(series, {str(Path(folder, name)): what for name in strays})


def _order(stack: Numbered) -> list[str]:
    return [piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", stack.pattern)]


def _described(path: str) -> tuple[Picture, Facts]:
    with reading(path):
        format = format_by_content(path)
        return only_page(path) if format == "tiff" else (Photo(path, format), Facts())


def _plane(path: str) -> tuple[int, ...]:
    with reading(path):
        return _described(path)[0].load().shape[:2]


def _open(folder: str, stack: Numbered, uneven: str) -> Volume:
    pictures, facts = zip(*map(_described, stack.paths), strict=True)
    for path, own in zip(stack.paths, facts, strict=True):
        if own.inverted != facts[0].inverted or not np.allclose(own.pixel or 0, facts[0].pixel or 0, 1e-3, 0):
            raise SourceError(
                f"{path} has another pixel size or another white than {stack.paths[0]}. Keep only one scan's together."
            )
    steps = np.diff(stack.numbers)
    if not steps.all():
        twins = " and ".join(stack.paths[int(steps.argmin()) :][:2])
        raise SourceError(f"{twins} have the same number, so their order is unclear. Remove or rename one of them.")
    volume = facts[0].volume(PictureReader(pictures), folder, "stack", tuple(stack.paths))
    volume = with_index(volume.noting(f"Stacked {len(pictures)} pictures by the numbers in their names."))
    if not len(steps) or max(map(abs, stack.numbers)) > _LARGEST_COUNT:
        return volume
    places = (np.array(stack.numbers) - stack.numbers[0]) / np.quantile(steps, 0.25, method="lower")
    if is_even(places):
        return volume
    before, after = stack.numbers[int(steps.argmax()) :][:2]
    found = f"the numbers jump from {before:g} to {after:g}"
    if uneven == "keep pictures":
        return volume.noting(f"Uneven or missing slices ({found}): each picture is kept, and none is made up.")
    return evened(volume, places, uneven, found)
