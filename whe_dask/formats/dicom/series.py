"""Sorting images into stacks of parallel slices, and choosing one."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats import places
from whe_dask.formats.dicom.files import File
from whe_dask.formats.dicom.headers import BLANK, Image, read_images
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.reader import damaged
from whe_dask.runtime import checkpoint

SAME_DIRECTION = 2e-3
SAME_SPACING = 1e-3
SAME_POSITION_MM = 1e-4


@dataclass(eq=False)
class Stack:
    """Parallel images of one series and size, in order along their normal. `key` is what --series takes."""

    images: list[Image]
    key: str = ""
    notes: list[str] = field(default_factory=list)
    problem: str | None = None

    @property
    def located(self) -> bool:
        return _located(self.images[0])

    @property
    def is_volume(self) -> bool:
        return len(self.images) > 1 and not self.images[0].localizer

    def summary(self) -> dict[str, object]:
        first = self.images[0]
        shape = [len(self.images), *first.encoding.shape]
        return {
            **{"series": self.key, "uid": first.series_uid, "description": first.description, "shape": shape},
            **{"volume": self.is_volume, "problem": self.problem},
        }

    def __str__(self) -> str:
        first, count = self.images[0], len(self.images)
        kind = "localizer" if first.localizer else f"{count} slice{'s' * (count > 1)}"
        return f'{self.key} "{first.description}" ({kind})' if first.description else f"{self.key} ({kind})"


@dataclass
class Contents:
    """What a source holds, with a count of each kind of file that is no grey image."""

    stacks: list[Stack]
    others: Counter[str]

    @property
    def candidates(self) -> list[Stack]:
        """The real volumes; failing those, the single slices; failing those, anything."""
        volumes = [stack for stack in self.stacks if stack.is_volume]
        return (
            [stack for stack in volumes if stack.located]
            or volumes
            or [stack for stack in self.stacks if not stack.images[0].localizer]
            or self.stacks
        )

    def choose(self, source: str, series: str | int | None) -> Stack:
        if not self.stacks:
            found = "; ".join(f"{count} × {kind}" for kind, count in self.others.items()) or "no files"
            raise SourceError(
                f"{source} holds no grey DICOM image ({found}). Give a DICOM series, a NIfTI file, a Zarr store or a "
                "picture; for a folder of NIfTI files, use `whe batch`."
            )
        choices = self.candidates
        if series is not None:
            wanted = str(series).strip()
            named = [s for s in self.stacks if wanted in (s.key, s.images[0].series_number, s.images[0].series_uid)]
            if not named:
                raise SourceError(f"{source} has no series {wanted}. Choose one of {_listed(self.stacks)}.")
            choices = Contents(named, Counter()).candidates
        if len(choices) > 1:
            raise SourceError(f"{source} holds {len(choices)} series: {_listed(choices)}. Choose one with --series.")
        if choices[0].problem:
            raise SourceError(choices[0].problem)
        return choices[0]

    def left_out(self, chosen: Stack) -> list[str]:
        """What to tell of the images and files that are in no volume."""
        kinds, candidates = Counter(self.others), set(self.candidates)
        for stack in self.stacks:
            if stack is not chosen and stack not in candidates:
                kind = "a localizer" if stack.images[0].localizer else "an image of another plane, size or series"
                kinds[kind] += len(stack.images)
        return [f"Left out {count} file{'s' * (count > 1)}: {kind}." for kind, count in kinds.items()]


def _listed(stacks: list[Stack]) -> str:
    return ", ".join(map(str, stacks[:20])) + ", …" * (len(stacks) > 20)


def scan(files: list[File]) -> Contents:
    by_series: dict[str, list[list[Image]]] = defaultdict(list)
    others: Counter[str] = Counter()
    blanks: dict[str, File] = {}
    for file in files:
        checkpoint()
        images = read_images(file)
        if isinstance(images, str):
            others[images] += 1
            if images == BLANK:
                blanks[_name_pattern(file)] = file
            continue
        for image in images:
            groups = by_series[image.series_uid]
            group = next((group for group in groups if _alike(group[0], image)), None)
            if group is None:
                groups.append(group := [])
            group.append(image)
    stacks = [stack for groups in by_series.values() for group in groups for stack in _stacks(group)]
    stacks.sort(key=_rank)
    totals, seen = Counter(stack.images[0].series_number for stack in stacks), Counter[str]()
    for stack in stacks:
        number = stack.images[0].series_number
        seen[number] += 1
        stack.key = number if totals[number] == 1 else f"{number}.{seen[number]}"
        # Exports do have empty marker files, but one that is named like the slices is a copy that broke off.
        for pattern in sorted(blanks.keys() & {_name_pattern(image.file) for image in stack.images}):
            stack.problem = str(damaged(str(blanks[pattern]), "it is blank, but named like the slices beside it"))
    return Contents(stacks, others)


def _name_pattern(file: File) -> str:
    folder, name = places.split(str(file))
    return f"{folder}/{re.sub('[0-9]+', '#', name)}"


def _rank(stack: Stack) -> tuple[object, ...]:
    """An order that does not depend on file names."""
    first = stack.images[0]
    return int(first.series_number), first.series_uid, -len(stack.images), first.phase, first.orientation or ()


def _located(image: Image) -> bool:
    return image.position is not None and image.orientation is not None


def _alike(a: Image, b: Image) -> bool:
    if any(getattr(a, name) != getattr(b, name) for name in ("localizer", "inverted")) or _located(a) != _located(b):
        return False
    pairs = (
        (a.orientation, b.orientation, SAME_DIRECTION),
        (a.spacing, b.spacing, SAME_SPACING * (a.spacing or [0])[0]),
    )
    return a.encoding.shape == b.encoding.shape and all(
        x == y or (x is not None and y is not None and np.abs(np.subtract(x, y)).max() <= tolerance)
        for x, y, tolerance in pairs
    )


def _stacks(images: list[Image]) -> list[Stack]:
    """Sort a group and drop repeats. Phases that share positions become stacks of their own."""
    images.sort(key=lambda image: (image.instance, image.frame or 0))
    problem = next((image.problem for image in images if image.problem), None)
    if problem or images[0].localizer:
        return [Stack(images, problem=problem)]
    if not _located(images[0]):
        unclear = len({(image.instance, image.frame) for image in images}) < len(images)
        problem = f"{images[0].file} and its series have neither positions nor distinct numbers. Export them again."
        return [Stack(images, problem=problem if unclear else None)]
    try:
        kept, clash = _without_repeats(images)
    except SourceError as error:
        return [Stack(images, problem=str(error))]
    if clash is None:
        dropped = len(images) - len(kept)
        return [Stack(kept, notes=[f"Dropped {dropped} repeated slice{'s' * (dropped > 1)}."] if dropped else [])]
    phases = defaultdict(list)
    for image in images:
        phases[image.phase].append(image)
    if len(phases) > 1 and all(len(phase) > 1 for phase in phases.values()):
        return [stack for phase in phases.values() for stack in _stacks(phase)]
    problem = (
        f"{clash[0].file} and {clash[1].file} lie at one position, but differ. Remove the one that does not belong."
    )
    return [Stack(images, problem=problem)]


def _without_repeats(images: list[Image]) -> tuple[list[Image], tuple[Image, Image] | None]:
    """The images in order without exact repeats, or the first two that share a position and differ."""
    orientation = images[0].orientation or ()
    distances = np.array([image.position for image in images]) @ np.cross(orientation[:3], orientation[3:])
    order = np.argsort(distances, kind="stable")
    kept = [images[order[0]]]
    for gap, index in zip(np.diff(distances[order]), order[1:], strict=True):
        image = images[index]
        if gap > SAME_POSITION_MM:
            kept.append(image)
            continue
        earlier, later = SeriesReader([kept[-1], image]).slab(0, range(2))
        if not np.array_equal(earlier, later) or not np.allclose(
            kept[-1].position or 0, image.position or 0, atol=0.01
        ):
            return kept, (kept[-1], image)
    return kept, None
