"""The words of a file's or a folder's name that say whose it is."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import PurePosixPath

Words = tuple[str, ...]

LABEL_WORDS = {"label", "labels", "mask", "masks", "msk", "seg", "segs", "segmentation", "segmentations"}

# These say what a file is.
_GENERAL = {
    *LABEL_WORDS,
    *("gt", "dseg", "probseg", "annotation", "annotations", "groundtruth", "derivatives"),
    *("image", "images", "imaging", "img", "volume", "volumes", "scan", "scans", "ct"),
    *("data", "raw", "rawdata", "orig", "dicom", "nifti"),
}
_SPLITS = {
    spelling: split
    for split, spellings in {
        "train": "tr train training",
        "val": "va val valid validation",
        "test": "ts test testing",
    }.items()
    for spelling in spellings.split()
}
_SPLIT_FOLDER = re.compile(r"^(?:images|labels|predictions?)(tr|ts|val?)(?![a-z])")
_RUNS = re.compile(r"\d+|[^\W\d_]+")


@dataclass(frozen=True)
class Name:
    """`words` are in lower case and without leading zeros. `pieces` also has "" for each word that was left out."""

    words: Words
    pieces: Words = field(compare=False)

    @property
    def numbers(self) -> Words:
        return tuple(re.findall(r"\d+", " ".join(self.words)))

    @property
    def kind(self) -> Words:
        """What site_1 has in common with site_2, and train with test."""
        return tuple("split" if word in _SPLITS else re.sub(r"\d+", "0", word) for word in self.words)

    def without(self, start: "Name") -> "Name":
        """The rest of this name, if it begins with the words of `start`; else all of it."""
        count = len(start.words)
        if not count or self.words[:count] != start.words:
            return self
        last = [at for at, piece in enumerate(self.pieces) if piece][count - 1]
        return Name(self.words[count:], self.pieces[last + 1 :])

    def is_worded_like(self, other: "Name") -> bool:
        """Whether, but for their numbers, one has all the words of the other."""
        ours, theirs = ({*re.findall(r"[^\W\d_]+", " ".join(each.words))} for each in (self, other))
        return ours <= theirs or theirs <= ours


@lru_cache(maxsize=4096)
def name_of(text: str) -> Name:
    """So `Case_007_mask`, `case-7` and `ct_case_07` all have the words "case" and "7"."""
    pieces: list[str] = []
    for chunk in re.findall(r"[^\W_]+", _SPLIT_FOLDER.sub(r"\1", text.lower())):
        runs = [" " if run in _GENERAL else re.sub(r"^0+(?=\d)", "", run) for run in _RUNS.findall(chunk)]
        pieces += (_SPLITS.get(piece, piece) for piece in "".join(runs).split(" "))
    return Name(tuple(filter(None, pieces)), tuple(pieces))


def split_of(folder: PurePosixPath) -> str:
    """ "train", "val" or "test", if the nearest folder that names one does; else empty."""
    words = (word for name in reversed(folder.parts) for word in name_of(name).words)
    return next((word for word in words if word in _SPLITS), "")


def has_number(word: str) -> bool:
    return any(map(str.isdigit, word))
