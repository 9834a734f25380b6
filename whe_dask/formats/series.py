"""The images in a source that may hold several, and choosing one of them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from whe_dask.errors import SourceError
from whe_dask.formats.volume import Volume
from whe_dask.storage.files import File


class Rank(IntEnum):
    """Without --series, only the series of the first rank that a source has are considered."""

    PLACED_VOLUME = 0
    VOLUME = 1
    IMAGE = 2
    LOCALIZER = 3
    NO_SCAN = 4


@dataclass(eq=False)
class Series:
    """`key` is what --series takes, and `names` are the others that it answers to. `open` takes `uneven`.

    One that is `on_request` is another way to group images that are in other series already.
    """

    key: str
    open: Callable[[str], Volume]
    shape: tuple[int, ...]
    rank: Rank
    description: str = ""
    uid: str = ""
    modality: str = ""
    names: tuple[str, ...] = ()
    files: tuple[File, ...] = ()
    problem: SourceError | None = None
    on_request: bool = False
    # What it is called where it is left out.
    what: str = "an image of another plane, size or series"
    # What tells it from series of the same name, by what that is. Never a patient's identity, so no date either.
    details: dict[str, str] = field(default_factory=dict)

    def summary(self) -> dict[str, object]:
        return {
            **{"series": self.key, "uid": self.uid, "description": self.description, "shape": list(self.shape)},
            **{
                "volume": self.rank <= Rank.VOLUME,
                "problem": self.problem and str(self.problem),
                "modality": self.modality,
            },
            "details": self.details,
        }

    def __str__(self) -> str:
        size = "localizer" if self.rank == Rank.LOCALIZER and not self.problem else counted(self.shape[0], "slice")
        return f'{self.key} "{self.description}" ({size})' if self.description else f"{self.key} ({size})"


@dataclass
class Contents:
    """What a source holds. `others` has each file that is in no series, with what it is."""

    series: list[Series]
    others: dict[str, str] = field(default_factory=dict)
    # Those of the others that look like images, so that a batch should account for them.
    notable: set[str] = field(default_factory=set)
    # Those that are documents about images, such as structure sets and reports.
    referring: set[str] = field(default_factory=set)

    @property
    def listed(self) -> list[Series]:
        return [each for each in self.series if not each.on_request]

    @property
    def candidates(self) -> list[Series]:
        return _best(self.listed)

    def choose(self, source: str, wanted: str | int | None) -> Series:
        choices = self.candidates
        if wanted is not None:
            name = str(wanted).strip()
            named = [each for each in self.series if name in each.names]
            merged = [each for each in named if each.on_request and "." not in each.key]
            choices = (
                [each for each in self.series if each.key == name]
                or merged
                or _best([each for each in named if not each.on_request])
                or named
            )
            if not choices:
                raise SourceError(f"{source} has no series {name}. Choose one of {_listed(self.listed)}.")
        if len(choices) > 1:
            raise SourceError(f"{source} holds {len(choices)} series: {_listed(choices)}. Choose one with --series.")
        if choices[0].problem:
            raise choices[0].problem
        return choices[0]

    def left_out(self, chosen: Series) -> list[str]:
        """What to tell of the images and files that are in no volume."""
        counts, candidates = Counter(self.others.values()), set(self.candidates)
        for each in self.listed:
            if each is not chosen and each not in candidates:
                counts[each.what] += len(each.files)
        return [f"Left out {counted(count, 'file')}: {what}." for what, count in counts.items()]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _best(series: list[Series]) -> list[Series]:
    best = min((each.rank for each in series), default=None)
    return [each for each in series if each.rank == best]


def _listed(series: list[Series]) -> str:
    return ", ".join(map(str, series[:20])) + ", …" * (len(series) > 20)
