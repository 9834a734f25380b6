"""What a case is: which images are its channels, and which label maps are its own.

A pair is stated, or the names leave no doubt. docs/datasets.md has the rules as a table.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath

from whe_dask.batch.discover.tree import Entry
from whe_dask.batch.words import Name, Words, has_number, name_of
from whe_dask.formats import registry
from whe_dask.storage import places

_NUMBERED = re.compile(r"(.+)_(\d{4})")
# More cases than this under one name, or in one patient's folder, are not looked through.
_MOST_CASES = 50


def without_channel(stem: str) -> str:
    """`stem` without a last _0000 or the like, whether or not that is a channel."""
    return found[1] if (found := _NUMBERED.fullmatch(stem)) else stem


def channel_numbers(
    images: Iterable[PurePosixPath], stated: Callable[[PurePosixPath], Collection[int]]
) -> dict[PurePosixPath, int]:
    """The channel of each of the `images` that is named as nnU-Net's are, by its path without the ending.

    Case numbers look the same. So the numbers must be those that the dataset has `stated` for that path, or else run
    from 0 for a case whose bare name another image has.
    """
    numbered: dict[PurePosixPath, dict[PurePosixPath, int]] = defaultdict(dict)
    stems = set()
    for image in images:
        stems.add(stem := registry.stem(image.name))
        if found := _NUMBERED.fullmatch(stem):
            numbered[image.parent / found[1]][image.parent / stem] = int(found[2])
    bare = cache(lambda: {name_of(stem).words for stem in stems} - {()})
    channels: dict[PurePosixPath, int] = {}
    for case, own in numbered.items():
        numbers = set(own.values())
        if numbers <= {0, *stated(case)} or (
            numbers == set(range(len(numbers))) and name_of(case.name).words in bare()
        ):
            channels |= own
    return channels


def case_of(image: Entry, channels: Mapping[PurePosixPath, int]) -> PurePosixPath:
    """The path that stands for an image's case: its own, without the ending and without the number of a channel."""
    place = image.place
    return place.with_name(without_channel(place.name)) if place in channels else place


@dataclass(frozen=True, eq=False)
class _Named:
    """The `entries` of a case, or one label map, with the names on the way to it from a folder. The last is its own."""

    entries: tuple[Entry, ...]
    path: tuple[Name, ...]

    @classmethod
    def below(cls, folder: PurePosixPath, place: PurePosixPath, entries: Iterable[Entry]) -> "_Named":
        """Words that say only what a file is are left out, as are those that repeat the folder's name."""
        names = (name_of(each).without(name_of(folder.name)) for each in place.parts[len(folder.parts) :])
        return cls(tuple(entries), tuple(each for each in names if each.words))

    @property
    def words(self) -> Words:
        return tuple(word for name in self.path for word in name.words)


def scans_of_labels(
    labels: Collection[Entry],
    scans: Collection[Entry],
    others: Collection[Entry],
    channels: Mapping[PurePosixPath, int],
    masks: Iterable[tuple[str, Entry]],
    listed: Iterable[tuple[PurePosixPath, Sequence[PurePosixPath]]],
) -> dict[Entry, tuple[Entry, ...]]:
    """For each label map the images of its case, or none if that is not certain. `others` are images that are no CT.

    Pairs are stated by `masks`, the path of each scan's, and by the label maps that are `listed` with their images.
    Names are compared only within the nearest folder that has images.
    """
    if not labels:
        return {}
    cases: dict[PurePosixPath, list[Entry]] = defaultdict(list)
    for image in (*scans, *others):
        cases[case_of(image, channels)].append(image)
    stated = _stated(labels, cases, masks, listed)
    below, groups = _by_folder(cases), defaultdict(list)
    for label in labels:
        if label not in stated and (folder := _nearest(label, below)) is not None:
            groups[folder].append(_Named.below(folder, label.place, [label]))
    dataset = _Dataset(
        {word for place in cases for word in _qualifiers(place)},
        {name_of(name).words for label in labels for name in label.relative.parent.parts},
        set(scans),
    )
    found = dict.fromkeys(labels, tuple[Entry, ...]()) | stated
    for folder, own in groups.items():
        named = [_Named.below(folder, place, cases[place]) for place in below[folder]]
        # A label map may keep the channel number of its image.
        numbered = [
            _Named.below(folder, place, [image])
            for case in named
            for image in case.entries
            if (place := image.place) in channels
        ]
        pairs = dataset.by_name(own, named + numbered) or dataset.by_number(own, named)
        for each in own:
            (label,) = each.entries
            images = pairs[each].entries if each in pairs else dataset.by_folder(each, named, folder, bool(pairs))
            # If the scans of one case lie on several grids, the label map is of those that it fits.
            rivals = [image for image in images if image in dataset.scans]
            found[label] = (_on_its_grid(label, rivals) if len(rivals) > 1 else ()) or images
    return found


def _stated(
    labels: Collection[Entry],
    cases: Mapping[PurePosixPath, list[Entry]],
    masks: Iterable[tuple[str, Entry]],
    listed: Iterable[tuple[PurePosixPath, Sequence[PurePosixPath]]],
) -> dict[Entry, tuple[Entry, ...]]:
    """The images of each label map that is said to have some. None if they are missing, or are of several cases."""
    with_channels = {image: tuple(images) for images in cases.values() for image in images}
    by_place = {place: tuple(images) for place, images in cases.items()}
    by_place |= {image.relative: (image,) for image in with_channels}
    stores = {image.source: image for image in with_channels if not image.files}
    as_mask, in_lists = defaultdict(set), defaultdict(set)
    for path, scan in masks:
        as_mask[path].add(with_channels[scan])
    for name, places_of_images in listed:
        # The first nnU-Net lists a case without the channel numbers that its files have.
        found = (
            by_place.get(each) or by_place.get(each.parent / registry.stem(each.name), ()) for each in places_of_images
        )
        in_lists[name].add(tuple(image for images in found for image in images))
    stated: dict[Entry, tuple[Entry, ...]] = {}
    for label in labels:
        if store := stores.get(places.split(places.split(label.source)[0])[0]):
            stated[label] = (store,)
        elif said := as_mask.get(label.source) or in_lists.get(label.relative):
            stated[label] = said.pop() if len(said) == 1 else ()
    return stated


def images_near(labels: Iterable[Entry], images: Iterable[Entry]) -> set[Entry]:
    """The images that these files may belong to: all those in the nearest folder that has any."""
    by_place = defaultdict(list)
    for image in images:
        by_place[image.relative].append(image)
    below = _by_folder(by_place)
    folders = {_nearest(label, below) for label in labels}
    return {image for folder in folders if folder is not None for place in below[folder] for image in by_place[place]}


def _by_folder(places: Iterable[PurePosixPath]) -> dict[PurePosixPath, list[PurePosixPath]]:
    """The places below each folder, at any depth. A series of slices is a folder itself."""
    below = defaultdict(list)
    for place in places:
        for folder in (place, *place.parents):
            below[folder].append(place)
    return dict(below)


def _nearest(label: Entry, below: Collection[PurePosixPath]) -> PurePosixPath | None:
    return next((folder for folder in label.relative.parents if folder in below), None)


def _qualifiers(case: PurePosixPath) -> Words:
    """The words that follow a case's number or first word, such as "followup". They tell a patient's scans apart."""
    words = [word for name in case.parts for word in name_of(name).words]
    numbered = [at for at, word in enumerate(words) if has_number(word)]
    return tuple(words[numbered[-1] + 1 :]) if numbered else name_of(case.name).words[1:]


def _on_its_grid(label: Entry, images: Iterable[Entry]) -> tuple[Entry, ...]:
    return tuple(each for each in images if each.grid and each.grid.matches(label.grid))


@dataclass(frozen=True)
class _Dataset:
    """What the names of the whole dataset say, and the three rules that pair by names."""

    qualifiers: set[str]
    label_folders: set[Words]
    scans: set[Entry]

    def by_name(self, labels: list[_Named], cases: list[_Named]) -> dict[_Named, _Named]:
        """A label map's path holds the end of its case's path. The longest such match counts.

        If that gives any label map several cases, only those whose paths agree from the start are certain.
        """
        by_words = defaultdict(list)
        for case in cases:
            for start in range(len(case.path)):
                by_words[tuple(word for name in case.path[start:] for word in name.words)].append(case)
        found = {}
        for label in labels:
            matches = [words for words in self._possible_cases(label) if words in by_words]
            longest = [words for words in matches if len(words) == max(map(len, matches))]
            own = list(dict.fromkeys(case for words in longest for case in by_words[words][: _MOST_CASES + 1]))
            found[label] = [case for case in own if _begins(label, case)] or self._within_reach(label, own)
        is_clear = all(len(own) <= 1 for own in found.values())
        return {label: own[0] for label, own in found.items() if len(own) == 1 and (is_clear or _begins(label, own[0]))}

    def _possible_cases(self, label: _Named) -> Iterator[Words]:
        """Each run of words that starts with one of its names, and after which no other case's name could go on."""
        for start in range(len(label.path)):
            pieces = [piece for name in label.path[start:] for piece in name.pieces]
            for end in range(1, len(pieces) + 1):
                words, rest = tuple(filter(None, pieces[:end])), pieces[end:]
                goes_on = bool(rest) and rest[0][:1].isdigit()
                if pieces[end - 1] and not goes_on and self.qualifiers.isdisjoint({*rest} - {*words}):
                    yield words

    def _within_reach(self, label: _Named, cases: Collection[_Named]) -> list[_Named]:
        return [case for case in cases if len(cases) > _MOST_CASES or not self._lie_apart(label, case)]

    def _lie_apart(self, label: _Named, case: _Named) -> bool:
        """Whether their folders are two of a kind, such as train and test, or two sites."""
        ours, theirs = ({*one.path[:-1]} - {*other.path} for one, other in ((label, case), (case, label)))
        return any(one.kind == other.kind or other.words in self.label_folders for one in ours for other in theirs)

    def by_number(self, labels: list[_Named], cases: list[_Named]) -> dict[_Named, _Named]:
        """A label map's name has the numbers of a name in its case's path, and no word speaks against that.

        That is weak, so it counts only if it gives each label map exactly one case.
        """
        by_key = defaultdict(list)
        for case in cases:
            for name in case.path:
                by_key[name.numbers or name.words].append((name, case))
        found = {}
        for label in (each for each in labels if each.path):
            own = label.path[-1]
            alike = {case for name, case in by_key[own.numbers or own.words] if own.is_worded_like(name)}
            near = self._within_reach(label, alike)
            if len(near) > 1 or (own.numbers and not near):
                return {}
            if near and self.qualifiers.isdisjoint({*own.words} - {*near[0].words}):
                found[label] = near[0]
        return found

    def by_folder(
        self, label: _Named, cases: list[_Named], folder: PurePosixPath, has_rivals: bool
    ) -> tuple[Entry, ...]:
        """The images in the `folder` of one case, for a label map whose name is not that of another.

        It `has_rivals` if label maps beside it are named after their cases.
        """
        entry, is_root = label.entries[0], not folder.name
        if len(cases) > _MOST_CASES or (len(cases) > 1 and (_are_numbered(cases) or (is_root and label.path))):
            return ()
        if label.path and (has_rivals or not self.qualifiers.isdisjoint(label.words)):
            return ()
        if len(cases) > 1 and (fitting := _on_its_grid(entry, (each for case in cases for each in case.entries))):
            return fitting if len(fitting) == 1 or not (label.path or is_root) else ()
        cases = [case for case in cases if not self.scans.isdisjoint(case.entries)] or cases
        if len(cases) > 1:
            return ()
        (case,) = cases
        if label.path and case.path:
            own, name = label.path[-1], case.path[-1]
            is_at_hand = folder in (entry.relative.parent, case.entries[0].relative.parent)
            if is_root or not is_at_hand or (own.numbers and name.numbers and own.is_worded_like(name)):
                return ()
        return case.entries


def _begins(label: _Named, case: _Named) -> bool:
    return label.words[: len(case.words)] == case.words


def _are_numbered(cases: list[_Named]) -> bool:
    """Whether they are files with numbers, as patients are. The series of one patient have numbers too."""
    return any(any(map(has_number, case.words)) and not case.entries[0].is_dicom for case in cases)
