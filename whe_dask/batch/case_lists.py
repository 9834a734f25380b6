"""A user's list of cases, resolved against the dataset."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath

from whe_dask.batch.case_names import CaseNames, Match
from whe_dask.batch.case_tables import Row, read_rows
from whe_dask.batch.classify import Roles
from whe_dask.batch.discover.tree import EXCLUDED, Entry, Role, Selection
from whe_dask.batch.lists.descriptions import Pair
from whe_dask.errors import ArgumentError
from whe_dask.formats import registry
from whe_dask.runtime import log
from whe_dask.storage import places

Cases = places.PathLike | Iterable[str | int | os.PathLike[str]]

# So many unknown cases are named in an error.
_MOST_NAMED = 20


@dataclass
class CaseList:
    """The list called `title` has these `names` for files and folders of the dataset, and may state `pairs`."""

    title: str
    names: dict[PurePosixPath, str] = field(default_factory=dict)
    pairs: list[Pair] = field(default_factory=list)
    images: set[PurePosixPath] = field(default_factory=set)

    @classmethod
    def of(cls, cases: Cases, entries: list[Entry], roles: Roles) -> "CaseList":
        """From a file, or from names. Raises if one means nothing among `entries`, which may be guesses."""
        dataset = _Dataset(entries, roles)
        if isinstance(cases, str | os.PathLike):
            own = cls(places.absolute(cases))
            rows = read_rows(own.title, dataset.find)
        elif isinstance(cases, Iterable) and not isinstance(cases, bytes):
            own, rows = cls("cases"), [Row(name) for each in cases if (name := str(each).strip())]
        else:
            raise ArgumentError(f"cases is {cases!r:.60}, but it must be the path of a file, or a list of names.")
        if not rows:
            raise ArgumentError(f"{own.title} names no case. Write one on each line, or leave --cases out.")
        unknown = [row.name for row in rows if not dataset.find(row.name)]
        unknown += [row.label for row in rows if row.label and not dataset.all_images.find(row.label)]
        own._refuse([dataset.with_suggestion(name) for name in list(dict.fromkeys(unknown))[:_MOST_NAMED]], unknown)
        for row in dict.fromkeys(rows):
            own._add(row, dataset)
        return own

    def _add(self, row: Row, dataset: "_Dataset") -> None:
        paths = self._paths(row.name, dataset.find(row.name))
        self.names |= dict.fromkeys(paths, row.name)
        if len({path.parent for path in paths if paths.isdisjoint(path.parents)}) > 1:
            some = ", ".join(sorted(map(str, paths))[:3])
            log.warning("In %s, %s selects several cases, such as %s. A path selects one.", self.title, row.name, some)
        if padded := dataset.scans.with_more_zeros(row.name):
            log.warning("In %s, %s is taken as it stands, and not as %s.", self.title, row.name, padded[0])
        if row.is_image:
            self.images |= paths
        if row.label:
            labels = self._paths(row.label, dataset.all_images.find(row.label)) - paths
            if len(labels) != 1:
                raise ArgumentError(f"In {self.title}, {row.label} is not one label map. Give its path in the dataset.")
            self.pairs.append((min(labels), sorted(paths)))

    def _paths(self, name: str, match: Match | None) -> frozenset[PurePosixPath]:
        assert match
        if len(match.spellings) > 1:
            raise ArgumentError(f"In {self.title}, {name} could be {' or '.join(match.spellings)}. Write it in full.")
        return match.paths

    def _refuse(self, named: list[str], unknown: list[str]) -> None:
        if unknown:
            more = f" and {len({*unknown}) - len(named)} more" if len({*unknown}) > len(named) else ""
            raise ArgumentError(
                f"{self.title} names what is not in the dataset: {', '.join(named)}{more}. "
                "Correct or remove that. In a table, call the column of the names case."
            )

    def narrowing(self, selection: Selection) -> Selection:
        """`selection`, for these cases alone."""
        return replace(selection, listed=frozenset(self.names), labels=frozenset(label for label, _ in self.pairs))

    def confirm(self, entries: list[Entry]) -> None:
        """Raise if a name that was found among guesses is no image of these `entries`, but a slice, for example."""
        images = (entry.relative for entry in entries if entry.what in ("", EXCLUDED))
        there = {path for image in images for path in (image, *image.parents)}
        unknown = sorted({*self.names.values()} - {name for path, name in self.names.items() if path in there})
        self._refuse(unknown[:_MOST_NAMED], unknown)


class _Dataset:
    """The names of its scans come first. A scan may also be named like a label map, or lie among slices."""

    def __init__(self, entries: list[Entry], roles: Roles) -> None:
        self._entries, self._channels = entries, roles.channel_numbers
        scans = (each for each in entries if roles.of(each)[0] in (Role.SCAN, Role.NOT_CT) or each.what == EXCLUDED)
        self.scans = CaseNames((entry.relative for entry in scans), self._channels)

    @cached_property
    def all_images(self) -> CaseNames:
        images = [entry.relative for entry in self._entries if not entry.what]
        loose = (entry.relative / places.split(file.path)[1] for entry in self._entries for file in entry.files)
        images += [each for each in loose if registry.format_by_suffix(each.name) is not registry.DICOM]
        return CaseNames(images, self._channels)

    def find(self, name: str) -> Match | None:
        return self.scans.find(name) or self.all_images.find(name)

    def with_suggestion(self, name: str) -> str:
        closest = self.scans.closest(name)
        return f"{name[:200]} (there is {closest})" if closest else name[:200]
