"""Telling label maps from scans, by content and by name, and finding the scans that they belong to."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from whe_dask.errors import WheError
from whe_dask.formats.opening import Choice, open_source
from whe_dask.formats.reader import Reader
from whe_dask.pipeline.batch.finding import Entry

_WORDS = {"label", "labels", "mask", "masks", "msk", "seg", "segs", "segmentation", "segmentations"}
# Decathlon's and nnU-Net's names, which leave no doubt.
_LABEL_FOLDER = re.compile(r"labels(tr|ts|va|val)([_-].*)?|gt_segmentations|predictions?ts", re.IGNORECASE)
_IMAGE_FOLDER = re.compile(r"images?(tr|ts|va|val)?([_-].*)?", re.IGNORECASE)
_BIDS_LABEL = re.compile(r"_(dseg|probseg)$|_(seg|label)-[a-z0-9]+", re.IGNORECASE)

# So few values are labels wherever they lie. More are, if most voxels have their neighbour's.
_FEW, _MOST, _FLAT_SHARE = 8, 255, 0.6
_LARGEST_NAMED = 65535
_BOX_VOXELS = 1 << 18


def is_label_map(entry: Entry) -> bool:
    """A name that suggests labels widens what counts as such, but makes none of a scan."""
    folders = (*entry.relative.parts[:-1], Path(entry.source).parent.name)
    if any(map(_LABEL_FOLDER.fullmatch, folders)):
        return True
    words = [word for word in re.split(r"[^a-z]+", entry.stem.lower()) if word] or [""]
    named = not _IMAGE_FOLDER.fullmatch(folders[-1]) and (
        any(folder.lower() in _WORDS for folder in folders)
        or not _WORDS.isdisjoint((words[0], words[-1]))
        or bool(_BIDS_LABEL.search(entry.stem))
    )
    # A header that states a modality is believed; reading all headers again would take long.
    if entry.format and entry.format.contents and not entry.format.is_picture:
        return False
    try:
        return _holds_labels(open_source(entry.source, entry.narrowing(Choice())).as_stored().reader, named)
    except WheError:  # Its job will say what is wrong.
        return named


def _holds_labels(reader: Reader, named: bool) -> bool:
    """Most scans are told by their first slice. Shares from 0 to 1 count only under a label's name."""
    seen, flat, marked = np.zeros(_LARGEST_NAMED + 1, bool), 0, 0
    for values in reader.stream(reader.boxes(reader.box_shape(_BOX_VOXELS))):
        lowest, highest = values.min(), values.max()
        if not 0 <= lowest <= highest <= (_LARGEST_NAMED if named else _MOST):
            return False
        if highest == 0 or (named and highest <= 1):
            continue
        inside = values != 0
        own = values[inside]
        if values.dtype.kind == "f" and (own != np.rint(own)).any():
            return False
        seen[own.astype(np.intp)] = True
        marked += int(np.count_nonzero(inside[:, :, 1:]))
        flat += int(np.count_nonzero(inside[:, :, 1:] & (values[:, :, 1:] == values[:, :, :-1])))
        if marked > _BOX_VOXELS and flat < _FLAT_SHARE / 2 * marked and seen.sum() > _FEW:
            return False
    return bool(seen.sum() <= _FEW or flat >= _FLAT_SHARE * marked)


def case_name(entry: Entry) -> str:
    """Without nnU-Net's channel number."""
    return re.sub(r"_\d{4}$", "", entry.stem)


def labelled(scans: list[Entry], labels: list[Entry]) -> set[Entry]:
    """The scans that have a label map. That has their name, or else lies nearest to them in the tree."""
    by_name = defaultdict(list)
    below = defaultdict(list)
    for scan in scans:
        by_name[_bare(case_name(scan))].append(scan)
        for folder in (scan.relative, *scan.relative.parents):
            below[folder].append(scan)
    found: set[Entry] = set()
    nearest = set()
    for label in labels:
        if named := by_name.get(_bare(label.stem) or None):
            found.update(named)
        else:
            nearest.add(next((folder for folder in label.relative.parents if folder in below), None))
    return found.union(*(below[folder] for folder in nearest if folder is not None))


def _bare(name: str) -> str | None:
    return "_".join(word for word in re.split(r"[^a-z0-9]+", name.lower()) if word not in _WORDS)
