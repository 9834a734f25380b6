"""From parallel images of one series to stacks: their order, repeats, and passes that cover the same place."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.dicom.headers import Image
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.resampling import JITTER_SHARE_OF_GAP, is_even
from whe_dask.formats.series import counted

SAME_POSITION_MM = 1e-4
# Passes that overlap by less than this share of a gap follow each other.
_OVERLAP_SHARE_OF_GAP = 0.25


@dataclass(eq=False)
class Stack:
    """Images in order, at `distances` along the stack if their headers tell."""

    images: list[Image]
    distances: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    problem: SourceError | None = None
    # Whether it is another way to group images that are in other stacks already.
    on_request: bool = False
    # Whether it shows one place at many times, as bolus tracking does.
    is_monitoring: bool = False

    def part(self, indices: Sequence[int]) -> "Stack":
        assert self.distances is not None
        return Stack([self.images[i] for i in indices], self.distances[list(indices)], list(self.notes))


def is_located(image: Image) -> bool:
    return image.position is not None and image.orientation is not None


def stacks_of(images: list[Image]) -> list[Stack]:
    images = sorted(images, key=lambda image: (image.instance, image.frame or 0, image.sop_uid))
    problem = next((image.problem for image in images if image.problem), None)
    if problem or images[0].localizer:
        return [Stack(images, problem=problem)]
    distances = _distances(images)
    if distances is None:
        unclear = len({(image.instance, image.frame) for image in images}) < len(images)
        message = f"{images[0].file} and its series have neither positions nor distinct numbers. Export them again."
        return [Stack(images, problem=SourceError(message) if unclear else None)]
    stack = _unrounded(Stack(images, distances).part(np.argsort(distances, kind="stable").tolist()))
    try:
        return _passes(stack)
    except SourceError as error:
        return [Stack(images, problem=error)]


def _distances(images: list[Image]) -> np.ndarray | None:
    """From positions, else from slice locations. Without an orientation, they rise with the images' numbers."""
    if is_located(images[0]):
        orientation = images[0].orientation or ()
        return np.array([image.position for image in images]) @ np.cross(orientation[:3], orientation[3:])
    for stated in ([image.position for image in images], [image.location for image in images]):
        if None not in stated and len(set(stated)) > 1:
            places = np.array(stated).reshape(len(images), -1)
            offsets = places - places[0]
            farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
            return offsets @ farthest / np.linalg.norm(farthest)
    return None


def _unrounded(stack: Stack) -> Stack:
    """Where positions are rounded too coarsely for the gap that the header states, but agree with it, take that."""
    first, distances = stack.images[0], stack.distances
    assert distances is not None
    gap, count = first.gap or abs(first.thickness or 0), len(distances)
    units = (10.0**-digits for digits in range(5))
    unit = next((u for u in units if np.abs(distances / u - np.rint(distances / u)).max() < 1e-6), 0)
    if count < 3 or not gap or unit < JITTER_SHARE_OF_GAP * gap or abs(gap / unit - max(1, round(gap / unit))) < 1e-6:
        return stack
    errors = distances - gap * np.arange(count)
    if np.ptp(errors) > unit * (1 + 1e-6) or distances[0] == distances[-1] or np.ptp(np.diff(distances)) < 1e-9:
        return stack
    # Slices whose positions were rounded to the same number are in the order of their own numbers.
    sign = 1 if first.instance <= stack.images[-1].instance else -1
    stack = stack.part(sorted(range(count), key=lambda i: (distances[i], sign * stack.images[i].instance)))
    stack.distances = distances[0] + gap * np.arange(count)
    if is_located(first):
        start, end = (np.array(stack.images[i].position) for i in (0, -1))
        positions = start + np.outer(gap * np.arange(count), (end - start) / (distances[-1] - distances[0]))
        stack.images = [
            replace(each, position=tuple(at)) for each, at in zip(stack.images, positions.tolist(), strict=True)
        ]
    stack.notes.append(f"The positions are rounded to {unit:g} mm; took the stated {gap:g} mm between slices.")
    return stack


def _passes(whole: Stack) -> list[Stack]:
    """Acquisitions or phases that overlap in extent are stacks of their own. Those that follow each other are one."""
    stack = _without_repeats(whole)
    assert stack.distances is not None
    clashes = np.flatnonzero(np.diff(stack.distances) <= SAME_POSITION_MM)
    if len(stack.images) > 2 and len(clashes) == len(stack.images) - 1:
        problem = SourceError(
            f"All {len(stack.images)} images of the series of {stack.images[0].file} share one position, so they make "
            "no volume. Give one of the files, or export the series again with the positions of its slices."
        )
        return [replace(stack, problem=problem, is_monitoring=_is_monitoring(stack.images))]
    for labels in _labellings(stack, clashing=len(clashes) > 0):
        groups = defaultdict(list)
        for index in sorted(range(len(labels)), key=labels.__getitem__):
            groups[labels[index]].append(index)
        chains = _chains(list(groups.values()), stack.distances)
        if len(chains) > 1 and (len(clashes) or _are_passes(chains, stack.distances)):
            parts = [part for chain in chains for part in _passes(stack.part(sorted(i for g in chain for i in g)))]
            note = f"This merges {len(chains)} acquisitions or phases that overlap. `whe info` lists them."
            return parts + [replace(stack, notes=[*stack.notes, note], on_request=True)] * (not len(clashes))
        if len(clashes) and len(groups) > 1 and (joined := _joined(stack, labels, list(groups.values()), clashes)):
            return [joined, *(replace(stack.part(group), on_request=True) for group in groups.values())]
    if len(clashes):
        stack.problem = SourceError(_clash(*stack.images[clashes[0] :][:2]))
    return [stack]


def _is_monitoring(images: list[Image]) -> bool:
    """And not a volume whose positions an anonymiser has blanked."""
    has_times = any(len({image.times[which] for image in images}) == len(images) for which in (0, 1))
    return has_times and any(images[0].position or ()) and len({image.location for image in images}) == 1


def _clash(a: Image, b: Image) -> str:
    if a.file != b.file:
        return f"{a.file} and {b.file} lie at one position, but differ. Remove the one that does not belong."
    return (
        f"Frames {(a.frame or 0) + 1} and {(b.frame or 0) + 1} of {a.file} lie at one position, but differ, and "
        "nothing says to which phase each frame belongs. Export each phase by itself."
    )


def _without_repeats(stack: Stack) -> Stack:
    """Drop an image whose position and pixels are those of another, unless the two are in different phases."""
    assert stack.distances is not None
    kept: list[int] = []
    here: dict[Any, int] = {}
    for index, gap in enumerate(np.diff(stack.distances, prepend=-np.inf)):
        image, here = stack.images[index], here if gap <= SAME_POSITION_MM else {}
        twin = here.setdefault((image.phase, image.times[0]), index)
        if twin == index or not _is_repeat(stack.images[twin], image):
            kept.append(index)
    # One slice that was sent twice under two acquisition numbers is a repeat too. Whole phases that are alike are not.
    clashes = np.flatnonzero(np.diff(stack.distances[kept]) <= SAME_POSITION_MM)
    if 2 * len(clashes) < len(kept) - 1 or len(kept) == 2:
        twins = {kept[at + 1] for at in clashes if _is_repeat(*(stack.images[i] for i in kept[at : at + 2]))}
        kept = [index for index in kept if index not in twins]
    part, dropped = stack.part(kept), len(stack.images) - len(kept)
    part.notes += [f"Dropped {counted(dropped, 'repeated slice')}."] * bool(dropped)
    return part


def _is_repeat(a: Image, b: Image) -> bool:
    return np.allclose(a.position or 0, b.position or 0, atol=0.01) and np.array_equal(
        *SeriesReader([a, b]).slab(0, range(2))
    )


def _labellings(stack: Stack, clashing: bool) -> Iterator[Sequence[Any]]:
    """Each way to tell the images apart, as a label for each that sorts in the order of acquisition."""
    images, distances = stack.images, stack.distances
    assert distances is not None
    for values in zip(*(image.phase for image in images), strict=True):
        if len(set(values)) > 1:
            yield [sortable(value) for value in values]
    places = np.cumsum(np.diff(distances, prepend=-np.inf) > SAME_POSITION_MM).tolist()
    # MR acquires every other slice first, and images are not always made in the order of their slices.
    for which in (0, 1) if clashing else (0,) * (images[0].modality == "CT"):
        times = [image.times[which] for image in images]
        if len(set(times)) == 1 or len(set(zip(places, times, strict=True))) < len(images):
            continue
        order = sorted(range(len(images)), key=lambda i: (times[i], images[i].instance))
        if len(set(Counter(places).values())) == 1 and clashing:  # The first visit to each place, the second, …
            visits, labels = Counter[int](), [0] * len(images)
            for index in order:
                labels[index] = visits[places[index]] = visits[places[index]] + 1
            yield labels
        yield times
        yield _runs(order, places)


def _runs(order: list[int], places: list[int]) -> list[int]:
    """A new run starts whenever the table stands still or turns back."""
    labels, direction = [0] * len(order), 0
    for before, index in pairwise(order):
        step = int(np.sign(places[index] - places[before]))
        turned = not step or step == -direction
        labels[index], direction = labels[before] + turned, 0 if turned else step
    return labels


def sortable(value: str) -> tuple[float, str]:
    """Numbers by their value, before texts."""
    try:
        return float(value), ""
    except ValueError:
        return np.inf, value


def _chains(groups: list[list[int]], distances: np.ndarray) -> list[list[list[int]]]:
    """Each group joins the latest chain in which it overlaps nothing."""
    chains: list[list[list[int]]] = []
    spans: list[list[tuple[float, float]]] = []
    for group in groups:
        own = distances[group]
        # A lone image takes up its position, and a run of them gives way a little at both ends.
        margin = _OVERLAP_SHARE_OF_GAP / 2 * np.median(np.diff(own)) if np.ptp(own) else -SAME_POSITION_MM / 2
        span = (own.min() + margin, own.max() - margin)
        for chain, taken in zip(chains[::-1], spans[::-1], strict=True):
            at = bisect(taken, span)
            if all(hi < span[0] or lo > span[1] for lo, hi in taken[max(0, at - 1) : at + 1]):
                chain.append(group)
                taken.insert(at, span)
                break
        else:
            chains.append([group])
            spans.append([span])
    return chains


def _are_passes(chains: list[list[list[int]]], distances: np.ndarray) -> bool:
    """Labels that are scattered over one pass split it into pieces with holes. Real passes are even themselves."""
    parts = [distances[sorted(i for group in chain for i in group)] for chain in chains]
    even = [len(part) > 1 and is_even(part) for part in parts]
    return all(even) or (not is_even(distances) and is_even(max(parts, key=len)) and len(max(parts, key=len)) > 2)


def _joined(stack: Stack, labels: Sequence[Any], groups: list[list[int]], clashes: np.ndarray) -> Stack | None:
    """Passes that follow each other and share their end slices, with the earlier one's at each seam."""
    ends = {index for group in groups if len(group) > 1 for index in (min(group), max(group))}
    if not all({at, at + 1} <= ends and labels[at] != labels[at + 1] for at in clashes.tolist()):
        return None
    later = {max(at, at + 1, key=labels.__getitem__) for at in clashes.tolist()}
    joined = stack.part([index for index in range(len(labels)) if index not in later])
    joined.notes.append(
        f"Joined {len(groups)} acquisitions that follow each other, and dropped {counted(len(later), 'slice')} "
        "that they share."
    )
    return joined
