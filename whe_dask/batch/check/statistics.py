"""What is known of one scan and its label maps. It is small, since the manifest keeps it."""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

# Raise it when a statistic is added or changes its meaning. Batches then measure their scans again.
VERSION = 1


class Part(StrEnum):
    """What a scan shows, as far as comparing it with others needs to know."""

    HEAD = "head"
    CHEST = "chest"
    OTHER = "abdomen or limb"
    NOT_CT = "not CT"


@dataclass(frozen=True)
class Region:
    """One value of a label map.

    Attributes
    ----------
    density, outside
        The mean HU under it, and the share of it that lies in the air around the body. None and 0 unless it is CT.
    slices, voxel
        Its first and last slice, and a voxel of its own where it is large, or where it lies outside.
    is_cut
        Whether it reaches the first or the last slice, so that its size says little.
    """

    value: int
    millilitres: float
    density: float | None
    outside: float
    slices: list[int]
    voxel: list[int]
    is_cut: bool


@dataclass(frozen=True)
class LabelMap:
    """If it `is_overruled`, it was placed against its header. One that cannot be placed has a `problem`."""

    name: str
    regions: list[Region] = field(default_factory=list)
    is_overruled: bool = False
    problem: str = ""


@dataclass(frozen=True)
class Statistics:
    """Of a scan's first frame. Slices are in the order of `Volume.data`, and values in HU if it is CT.

    Attributes
    ----------
    key
        A text that changes with the label maps, and with `VERSION`.
    orientation, counted, counts_backwards
        Of the axes as they are stored; how the viewers count slices, and whether that is against the file's order.
    offset
        What the stored values have more than HU.
    lowest, highest, clipped
        The ends of a sample of the values, and the share of voxels that pile up at each of them.
    noise
        The standard deviation in soft tissue. Unless it is CT, in thousandths of the range of its values.
    blank, blank_ends, repeated, out_of_order
        Slices. Those of `blank_ends` lie before or after all others.
    metal, metal_slices
        Cubic millimetres that are denser than bone can be, and where they are, the slice with the most first.
    digest
        A text that is equal for equal voxels, in any order of the axes and with any offset.
    outline
        A very small picture of the body, in base 64 and in the patient's axes.
    """

    key: str
    shape: list[int]
    spacing: list[float]
    orientation: str
    counted: str
    counts_backwards: bool
    part: Part
    offset: float
    lowest: float
    highest: float
    clipped: list[float]
    noise: float | None
    blank: list[int]
    blank_ends: list[int]
    repeated: list[int]
    out_of_order: list[int]
    metal: float
    metal_slices: list[int]
    digest: str
    outline: str
    labels: list[LabelMap]

    @property
    def is_ct(self) -> bool:
        return self.part is not Part.NOT_CT

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"part": self.part.value}

    @classmethod
    def from_dict(cls, kept: dict[str, Any]) -> "Statistics":
        labels = [LabelMap(**own | {"regions": [Region(**each) for each in own["regions"]]}) for own in kept["labels"]]
        own: dict[str, Any] = {"part": Part(kept["part"]), "labels": labels}
        return cls(**kept | own)
