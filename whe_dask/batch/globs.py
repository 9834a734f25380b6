"""Saying so when a glob of --include matches nothing, and which would."""

import difflib
import glob
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from whe_dask.batch.discover.tree import Entry, Selection
from whe_dask.errors import SourceError
from whe_dask.runtime import log

# So many names are searched for one that is like the glob.
_MOST_NAMES = 5000


def check_globs(globs: Sequence[str], entries: list[Entry], images: list[Entry], dataset: str) -> None:
    """Warn of each glob that matches none of the `images` that it could select in the `dataset`.

    Raise if no glob matches any of its `entries` at all.
    """
    messages = [
        f"{dataset}: {_flags([each])} matches {'no scan' if _matches(each, entries) else 'nothing'}. "
        f"Try {_flags(_better(each, images))}."
        for each in globs
        if images and not _matches(each, images)
    ]
    if messages and not any(_matches(each, entries) for each in globs):
        raise SourceError(" ".join(messages))
    for message in messages:
        log.warning("%s", message)


def _flags(globs: list[str]) -> str:
    """In double quotes, which every shell takes."""
    return " ".join(f'--include "{each}"' for each in globs)


def _matches(pattern: str, entries: list[Entry]) -> bool:
    return any(map(Selection([pattern]).includes, entries))


def _better(pattern: str, images: list[Entry]) -> list[str]:
    """The globs that were probably meant. Each matches some of the `images`."""
    parts = [each.strip() for each in pattern.split(",")]
    found = [next((each for each in _alike(part, images) if _matches(each, images)), "") for part in parts if part]
    endings = Counter(entry.relative.name.removeprefix(entry.stem) for entry in images)
    return list(dict.fromkeys(filter(None, found))) or [f"*{endings.most_common(1)[0][0]}"]


def _alike(pattern: str, images: list[Entry]) -> Iterator[str]:
    """Globs that are like `pattern`, the closest first."""
    parts = [part for part in re.split(r"[/\\]", pattern) if part]
    ends = ["/".join(parts[start:]) for start in range(len(parts))]  # It may begin above the dataset's folder.
    for end in (each for each in ends if each.strip("*")):
        yield from (end, f"{end}.*", f"{end}_*", f"{end}*", f"*{end}", f"*{end}*")
    some = images[:_MOST_NAMES]
    names = {name.casefold(): name for entry in some for name in (*entry.relative.parent.parts, entry.stem)}
    for close in difflib.get_close_matches("".join(parts[-1:]).strip("*").casefold(), names):
        yield from (glob.escape(names[close]), f"{glob.escape(names[close])}.*")
