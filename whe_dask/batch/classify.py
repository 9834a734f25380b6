"""Each file's role, in the order of trust: the user's flags, what the dataset states, and then the content."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath

from whe_dask.batch import cases
from whe_dask.batch.discover.tree import Entry, Role, Tree, matches
from whe_dask.batch.lists import descriptions
from whe_dask.batch.lists.descriptions import Description, Pair, pairs_in
from whe_dask.batch.lists.rewrite import MAX_BYTES
from whe_dask.batch.words import LABEL_WORDS
from whe_dask.formats import registry
from whe_dask.formats.labels import Content
from whe_dask.formats.naming import MAYBE_CT, claim_of_name
from whe_dask.storage import places

# A role with its reason.
Ruling = tuple[Role, str]

# The Decathlon's and nnU-Net's folders, and the suffixes of BIDS.
_LABEL_FOLDER = re.compile(r"labels(tr|ts|va|val)([_-].*)?|gt_segmentations|predictions?ts", re.IGNORECASE)
_IMAGE_FOLDER = re.compile(r"images(tr|ts|va|val)([_-].*)?", re.IGNORECASE)
_BIDS = {
    Role.LABEL: re.compile(r"sub-.*_(dseg|probseg|mask)"),
    Role.SCAN: re.compile(r"sub-.*_(ct|CT)"),
    Role.NOT_CT: re.compile(r"sub-.*_(T1w|T2w|T2starw|PDw|FLAIR|T1map|T2map|angio|dwi|bold|asl|pet)"),
}
_BIDS_HINT = re.compile(r"_(dseg|probseg)$|_(seg|label)-[a-z0-9]+", re.IGNORECASE)
# A channel may have any name, such as "arterial" or "zscore". Only these say that it is no CT.
_OTHER_CHANNEL = re.compile(r"(?<![a-z])(pet|pt|suv|mri?|t1|t2|flair|adc|dwi|dose|spect|iodine)", re.IGNORECASE)
_CT_CHANNEL = re.compile(r"(?<![a-z])(n?c|ce)?ct", re.IGNORECASE)


class Roles:
    """`labels` and `scans` are the user's globs, and `masks` the files of --mask. With `needs_ct`, modality counts."""

    def __init__(
        self, labels: Sequence[str], scans: Sequence[str], needs_ct: bool, tree: Tree | None, files: Sequence[Entry]
    ) -> None:
        self._labels, self._scans, self.needs_ct, self._tree = labels, scans, needs_ct, tree
        self.masks: set[str] = set()
        self._listed: dict[PurePosixPath, Role] = {}
        self._listed_pairs: list[Pair] = []
        # These are asked several times for each of 100,000 files, so the answers are kept.
        self._by_folder: dict[tuple[str, ...], list[Description]] = {}
        self._by_dataset: dict[Entry, Ruling | None] = {}
        # By their folders.
        self.descriptions: dict[PurePosixPath, Description] = {}
        for file in tree.files if tree else ():
            is_one = places.split(file)[1].lower() == descriptions.NAME
            if tree and is_one and (found := Description.read(file, tree.relative(file).parent, tree.spellings)):
                self.descriptions[found.folder] = found
        images = (each.relative for each in files if registry.format_by_suffix(each.source))
        self.channel_numbers = cases.channel_numbers(images, lambda place: self._channels_at(place).channels)

    @property
    def globs(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._labels, self._scans

    def state(self, images: Iterable[PurePosixPath], pairs: list[Pair]) -> None:
        """Take in what the user's list of cases says."""
        self._listed = dict.fromkeys(images, Role.SCAN) | {label: Role.LABEL for label, _ in pairs}
        self._listed_pairs, self._by_dataset = pairs, {}

    def stated_pairs(self, entries: Sequence[Entry]) -> list[Pair]:
        """The user's; for other label maps those of each dataset.json; and then those of the JSON among `entries`."""
        pairs = [pair for each in self.descriptions.values() for pair in each.pairs if pair[0] not in self._listed]
        pairs, tree = self._listed_pairs + pairs, self._tree
        if tree is None:
            return pairs
        described = {label for label, _ in pairs}
        lists = [each for each in entries if 0 < each.list_bytes <= MAX_BYTES and each.source.lower().endswith(".json")]
        found = places.each(tree.root, lambda each: pairs_in(each.source, each.relative.parent, tree.spellings), lists)
        return pairs + [pair for own in found for pair in own if pair[0] not in described]

    def described(self, entry: Entry) -> list[Description]:
        """From the nearest description outwards."""
        return self._above(entry.relative)

    def _above(self, path: PurePosixPath) -> list[Description]:
        if not path.parts:
            return []
        if (folder := path.parts[:-1]) not in self._by_folder:
            self._by_folder[folder] = [self.descriptions[each] for each in path.parents if each in self.descriptions]
        return self._by_folder[folder]

    def description_in(self, entry: Entry) -> Description | None:
        """What the file states, if it is a dataset.json."""
        name = entry.relative
        return self.descriptions.get(name.parent) if name.name.lower() == descriptions.NAME else None

    def channels(self, entry: Entry) -> list[str]:
        """The names that the dataset gives to the file's channels."""
        return self._channels_at(entry.relative).channels_of(self.channel_number(entry))

    def channel_number(self, entry: Entry) -> int | None:
        return self.channel_numbers.get(entry.place)

    def _channels_at(self, place: PurePosixPath) -> Description:
        """The nearest description that names channels, or else an empty one."""
        return next((each for each in self._above(place) if each.channels), None) or Description(place, {})

    def flagged(self, entry: Entry) -> Ruling | None:
        own = [entry.relative, *(entry.relative / places.split(path)[1] for path in entry.paths[: len(entry.files)])]
        is_label, is_scan = (any(matches(each, globs) for each in own) for globs in (self._labels, self._scans))
        if is_label and is_scan:
            return Role.DOUBTFUL, "It matches both --labels and --scans. Narrow one of them."
        if is_label or is_scan:
            return (Role.LABEL, "--labels says so.") if is_label else (Role.SCAN, "--scans says so.")
        return (Role.LABEL, "It is a mask of --mask.") if entry.source in self.masks else None

    def stated(self, entry: Entry) -> Ruling | None:
        """By the user, or by the dataset's names and description."""
        if ruling := self.flagged(entry):
            return ruling
        if entry not in self._by_dataset:
            self._by_dataset[entry] = self._stated_by_dataset(entry)
        return self._by_dataset[entry]

    def _stated_by_dataset(self, entry: Entry) -> Ruling | None:
        ruling = next(self._statements(entry), None)
        if ruling and ruling[0] is Role.SCAN and (channel := self._other_channel(entry)):
            ruling = Role.NOT_CT, f"dataset.json calls its channel {channel[:40]!r}."
        return (Role.SCAN, ruling[1]) if ruling and ruling[0] is Role.NOT_CT and not self.needs_ct else ruling

    def _statements(self, entry: Entry) -> Iterator[Ruling]:
        if role := self._listed.get(entry.relative):
            yield role, f"--cases lists it as {'a label map' if role is Role.LABEL else 'an image'}."
        if self._tree and self._tree.is_in_store(entry.source):
            yield Role.LABEL, "It is among the labels of a Zarr store."
        for description in self.described(entry):
            if role := description.listed.get(entry.relative):
                yield role, f"dataset.json lists it as {'a label map' if role is Role.LABEL else 'an image'}."
        for folder in reversed(_folders(entry)):
            if _LABEL_FOLDER.fullmatch(folder) or _IMAGE_FOLDER.fullmatch(folder):
                yield Role.LABEL if _LABEL_FOLDER.fullmatch(folder) else Role.SCAN, f"It lies in {folder}."
        for role, pattern in _BIDS.items():
            if found := pattern.fullmatch(entry.stem):
                yield role, f"It has the BIDS suffix {found[1]}."

    def _other_channel(self, entry: Entry) -> str:
        names = self.channels(entry)
        is_other = names and all(_OTHER_CHANNEL.search(name) and not _CT_CHANNEL.search(name) for name in names)
        return ", ".join(names) if is_other else ""

    def is_called_ct(self, entry: Entry) -> bool:
        """Whether the user or the dataset says that it is CT. Values that are not HU are then a failure."""
        names, role = self.channels(entry), (self.stated(entry) or (None,))[0]
        return self._is_flagged_as_scan(entry) or (
            role is Role.SCAN and bool(names) and all(map(_CT_CHANNEL.search, names))
        )

    def may_be_mask(self, entry: Entry) -> bool:
        """Masks are also stored among the images, as a further channel."""
        is_channel = self.channels(entry) or self.channel_number(entry)
        return self.needs_ct and bool(is_channel) and not self.is_called_ct(entry)

    def is_named_like_other(self, entry: Entry) -> bool:
        return self.needs_ct and not self.is_called_ct(entry) and claim_of_name(entry.source) == "named other"

    def _is_flagged_as_scan(self, entry: Entry) -> bool:
        return (self.flagged(entry) or (None,))[0] is Role.SCAN

    def of(self, entry: Entry) -> Ruling:
        if entry.what:
            return Role.OTHER, entry.what
        stated = self.stated(entry)
        if stated and (stated[0] is not Role.SCAN or self._is_flagged_as_scan(entry)):
            return stated
        # A label map that is stored as DICOM has the modality of its scan, so that cannot say that it is a scan.
        if not stated and entry.content is Content.LABELS:
            return Role.LABEL, "Its voxels are a label map: few values, or flat regions."
        if self.needs_ct and entry.modality not in MAYBE_CT:
            return Role.NOT_CT, f"Its modality is {entry.modality}."
        if stated and self.is_called_ct(entry):
            return stated
        if self.needs_ct and entry.content is Content.LABELS:
            return Role.NOT_CT, "Its voxels are a mask, or all alike."
        if not stated and entry.content is Content.UNCLEAR:
            return Role.DOUBTFUL, "Its voxels could be a scan or a label map. Settle that with --scans or --labels."
        if self.needs_ct and entry.not_ct:
            return not_ct(entry.not_ct)
        return stated or (Role.SCAN, "Its voxels are no label map.")


def not_ct(reason: str) -> Ruling:
    return (
        Role.NOT_CT,
        f"It is not in Hounsfield units: {reason}. If it is CT, name it with --scans, and give --hu-offset.",
    )


def _folders(entry: Entry) -> tuple[str, ...]:
    """The dataset's own folder counts too, as does that of a series."""
    is_folder = bool(entry.files) and entry.source not in entry.paths
    above = places.split(entry.source if is_folder else places.split(entry.source)[0])[1]
    return (*entry.relative.parts[:-1], above)


def is_named_like_labels(entry: Entry) -> bool:
    """Such a name widens what counts as labels, but makes none of a scan."""
    folders = _folders(entry)
    ends = [(words[0], words[-1]) for name in (*folders, entry.stem) if (words := re.findall("[a-z]+", name.lower()))]
    is_hinted = any(not LABEL_WORDS.isdisjoint(each) for each in ends) or _BIDS_HINT.search(entry.stem)
    return bool(is_hinted) and not re.fullmatch("images?", folders[-1], re.IGNORECASE)
