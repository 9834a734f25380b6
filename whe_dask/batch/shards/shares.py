"""Dealing a dataset's cases out to shards. Names alone decide, so every shard comes to the same result."""

import re
from collections import defaultdict
from contextlib import suppress
from numbers import Integral
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from whe_dask.batch.discover.tree import Role
from whe_dask.batch.items import Inclusion, Item
from whe_dask.batch.survey import Survey
from whe_dask.errors import ArgumentError

MAX_SHARDS = 1_000_000
# Lists may state which label map is whose, so every shard opens so many JSON files, from the top of the dataset.
_MOST_LISTS = 20


class Shard(NamedTuple):
    """The part `number` of `parts`, counted from 1."""

    number: int
    parts: int

    @classmethod
    def of(cls, given: Any) -> "Shard":
        """From a pair of numbers, or from a text such as "2/5"."""
        with suppress(TypeError, ValueError):
            number, parts = map(int, given.split("/")) if isinstance(given, str) else given
            are_whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in (number, parts))
            if are_whole and 1 <= number <= parts <= MAX_SHARDS:
                return cls(int(number), int(parts))
        raise ArgumentError(
            f"shard is {given!r:.60}, but it must be K/N, with K from 1 to N, and N up to {MAX_SHARDS}. "
            "Number a job array from 1, as in --array=1-10."
        )

    def __str__(self) -> str:
        return f"{self.number}/{self.parts}"

    def of_all(self, count: int) -> range:
        """Which of `count` things it gets. So shard 2/3 has what 2/6 and 5/6 have."""
        return range(self.number - 1, count, self.parts)


def common_lists(survey: Survey) -> set[str]:
    """The files that every shard may open."""
    if not (tree := survey.planner.tree):
        return set()
    lists = (file for file in tree.files if file.lower().endswith(".json"))
    return set(sorted(lists, key=lambda file: (len(tree.relative(file).parts), file))[:_MOST_LISTS])


def groups(guessed: list[Item]) -> list[list[str]]:
    """The files of each case, and of each thing that is in none, in the order in which they are dealt out."""
    by_name: dict[str, list[Item]] = defaultdict(list)
    for item in guessed:
        name = item.cases[0] if item.cases else item.entry.place
        by_name[str(name).casefold()].append(item)

    def order(name: str) -> tuple[bool, bool, str, str]:
        """Things of one kind follow each other, so that each kind is spread evenly, even if the guess is wrong."""
        items = by_name[name]
        is_wanted = any(item.inclusion is Inclusion.WANTED for item in items)
        has_scan = any(item.role is Role.SCAN for item in items)
        return not is_wanted, not has_scan, re.sub(r"\d+", "0", PurePosixPath(name).name), name

    return [sorted(path for item in by_name[name] for path in item.entry.paths) for name in sorted(by_name, key=order)]
