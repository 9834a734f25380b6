"""Sorting a source's files into series."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from whe_dask.errors import damaged
from whe_dask.formats.dicom.geometry import to_volume
from whe_dask.formats.dicom.headers import BLANK, COLOUR_PICTURE, NO_SCANS, NOT_DICOM, Image, read_images
from whe_dask.formats.dicom.stacking import Stack, is_located, sortable, stacks_of
from whe_dask.formats.series import Contents, Rank, Series
from whe_dask.runtime import checkpoint
from whe_dask.storage import places
from whe_dask.storage.files import File, find_files

SAME_DIRECTION = 2e-3
SAME_SPACING = 1e-3


def dicom_contents(source: str, files: tuple[File, ...]) -> Contents:
    by_series: dict[str, list[Image]] = defaultdict(list)
    others: dict[str, str] = {}
    known: dict[Any, Any] = {}
    for file in files or find_files(source):
        checkpoint()
        images = read_images(file, known)
        if isinstance(images, str):
            others[str(file)] = images
            continue
        for image in images:
            by_series[image.series_uid].append(image)
    stacks = [stack for images in by_series.values() for group in _parallel(images) for stack in stacks_of(group)]
    stacks += _across_series([images[0] for images in by_series.values() if len(images) == 1], stacks)
    # Exports do have empty marker files, but one that is named like the slices is a copy that broke off.
    blanks = {_name_pattern(name): name for name, what in others.items() if what == BLANK}
    for stack in stacks if blanks else ():
        for pattern in sorted(blanks.keys() & {_name_pattern(str(image.file)) for image in stack.images}):
            stack.problem = damaged(blanks[pattern], "it is blank, but named like the slices beside it")
    stacks.sort(key=_order)
    series = [_series(source, stack, key) for stack, key in zip(stacks, _keys(stacks), strict=True)]
    notable = {name for name, what in others.items() if what not in (BLANK, NOT_DICOM)}
    return Contents(series, others, notable, {name for name in notable if others[name] != COLOUR_PICTURE})


def _parallel(images: list[Image]) -> list[list[Image]]:
    """Groups of one plane and size."""
    groups: list[list[Image]] = []
    for image in images:
        group = next((group for group in groups if _alike(group[0], image)), None)
        if group is None:
            groups.append(group := [])
        group.append(image)
    return groups


def _alike(a: Image, b: Image) -> bool:
    def facts(image: Image) -> tuple[object, ...]:
        return image.localizer, image.inverted, is_located(image), image.encoding.shape, image.encoding.channels

    def close(x: tuple[float, ...] | None, y: tuple[float, ...] | None, tolerance: float) -> bool:
        return x == y or bool(x and y and all(abs(p - q) <= tolerance for p, q in zip(x, y, strict=True)))

    return (
        facts(a) == facts(b)
        and close(a.orientation, b.orientation, SAME_DIRECTION)
        and close(a.spacing, b.spacing, SAME_SPACING * (a.spacing or [0])[0])
    )


def _across_series(lone: list[Image], stacks: list[Stack]) -> list[Stack]:
    """Some anonymisers give each slice a series of its own. The `stacks` of those are then only on request."""
    related = defaultdict(list)
    for image in lone:
        if is_located(image) and not image.localizer and image.modality not in NO_SCANS:
            related[image.study_uid, image.series_number, image.description, image.modality].append(image)
    joined = []
    for group in (group for images in related.values() for group in _parallel(images) if len(group) > 1):
        found = stacks_of(group)
        if all(not stack.problem and len(stack.images) > 1 for stack in found):
            note = f"Each of the {len(group)} slices has a series UID of its own; took them for one series."
            joined += [replace(stack, notes=[*stack.notes, note]) for stack in found]
            uids = {image.series_uid for image in group}
            for stack in stacks:
                stack.on_request |= stack.images[0].series_uid in uids
    return joined


def _name_pattern(file: str) -> str:
    folder, name = places.split(file)
    return f"{folder}/{re.sub('[0-9]+', '#', name)}"


def _order(stack: Stack) -> tuple[object, ...]:
    """It does not depend on file names."""
    first = stack.images[0]
    phase = [sortable(value) for value in first.phase]
    return int(first.series_number), first.series_uid, -len(stack.images), phase, first.times, first.orientation or ()


def _keys(stacks: list[Stack]) -> list[str]:
    """A stack that holds the images of others has the plain series number, and the others have N.1, N.2, …"""
    numbered = defaultdict(list)
    for stack in stacks:
        numbered[stack.images[0].series_number].append(stack)
    keys: dict[Stack, str] = {}
    for number, own in numbered.items():
        whole = max(own, key=lambda stack: len(stack.images))
        held = set(map(id, whole.images))
        apart = [stack for stack in own if held.isdisjoint(map(id, stack.images))]
        is_plain = len(own) == 1 or (len(apart) < len(own) - 1 and all(len(stack.images) == 1 for stack in apart))
        parts = [stack for stack in own if not (is_plain and stack is whole)]
        keys |= {whole: number} | {stack: f"{number}.{at}" for at, stack in enumerate(parts, 1)}
    return [keys[stack] for stack in stacks]


def _series(source: str, stack: Stack, key: str) -> Series:
    first = stack.images[0]
    rank = Rank.IMAGE if len(stack.images) == 1 else Rank.PLACED_VOLUME if is_located(first) else Rank.VOLUME
    series = Series(
        key,
        partial(to_volume, source, stack),
        (len(stack.images), *first.encoding.shape),
        rank,
        first.description,
        first.series_uid,
        first.modality,
        (first.series_number, first.series_uid),
        tuple(dict.fromkeys(File(image.file.path, image.file.member) for image in stack.images)),
        stack.problem,
        stack.on_request,
        details=_details(stack),
    )
    if first.modality in NO_SCANS:
        return replace(series, rank=Rank.NO_SCAN, what=f"{NO_SCANS[first.modality]} ({first.modality})")
    if stack.is_monitoring:
        return replace(series, rank=Rank.LOCALIZER, what="one place at many times, as in bolus tracking")
    return replace(series, rank=Rank.LOCALIZER, what="a localizer") if first.localizer else series


def _details(stack: Stack) -> dict[str, str]:
    first, last, details = stack.images[0], stack.images[-1], {}
    if first.position and last.position:
        axis = int(np.abs(np.subtract(last.position, first.position)).argmax()) if first is not last else 2
        ends = dict.fromkeys(f"{image.position[axis]:.1f}" for image in (first, last) if image.position)
        details["position"] = f"{'xyz'[axis]} {' to '.join(ends)} mm"
    # A time has six digits, and may follow the eight of a date.
    times = (re.match(r"(?:\d{8})?(\d\d)(\d\d)(\d\d)(?!\d)", time) for time in first.times)
    if time := next(filter(None, times), None):
        details["time"] = ":".join(time.groups())
    if first.thickness:
        details["thickness"] = f"{first.thickness:g} mm"
    if kernel := " ".join(re.findall(r"[\w+.-]+", first.phase_value("ConvolutionKernel"))):
        details["kernel"] = kernel[:32]
    return details
