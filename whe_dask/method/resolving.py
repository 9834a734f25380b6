"""From the user's settings and the scan's values to settings that leave nothing open, for every caller."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from whe_dask.errors import NotCTError, NotHounsfieldError
from whe_dask.method import ranges, values
from whe_dask.method.masks import Mask
from whe_dask.method.ranges import Extent, Total
from whe_dask.method.values import Kind, Verdict
from whe_dask.settings import HOUNSFIELD_RANGE, Settings, percentile

# New settings are checked point by point, which would take a tenth of the time of a slice that is mapped alone.
_filled, _changed = lru_cache(maxsize=8)(Settings.resolved), lru_cache(maxsize=8)(replace)

# Up to this many frames, the sample has at least two slices of each.
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class Resolved:
    """`settings` with every default filled in, and what the scan's values add to them.

    A value in the settings plus `offset` is a stored value. `padding` is a stored value that stands for air, and tissue
    lies above `body_above`. `meaning` is what the values were found to be, if that was needed.
    """

    settings: Settings
    value_range: tuple[float, float]
    levels: int
    downscale: float
    offset: float = 0.0
    padding: float | None = None
    body_above: float = values.TISSUE_ABOVE_HU
    meaning: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, settings: Settings, value_range: tuple[float, float], plane: tuple[int, ...], integers: bool, **found: Any
    ) -> "Resolved":
        """For slices of the shape `plane`, which hold `integers` or real numbers."""
        filled = _filled(settings, tuple(value_range), tuple(plane), integers)
        assert filled.fixed_range and filled.levels and filled.downscale
        return cls(filled, filled.fixed_range, filled.levels, filled.downscale, **found)

    @property
    def stored_range(self) -> tuple[float, float]:
        return self.value_range[0] + self.offset, self.value_range[1] + self.offset

    @property
    def limits(self) -> tuple[float, float, float | None]:
        """For a reader that interpolates: stored values beyond the first two are all alike, and the third is air."""
        ends = (*self.stored_range, *(end + self.offset for end in HOUNSFIELD_RANGE))
        return min(ends), max(ends), self.padding

    def unpadded(self, plane: np.ndarray) -> np.ndarray:
        if self.padding is None:
            return plane
        lowest = min(self.stored_range[0], self.offset + HOUNSFIELD_RANGE[0])
        return np.where(plane == self.padding, lowest, plane.astype(np.result_type(plane, np.float32)))

    @property
    def effect(self) -> str:
        """A text that changes with all that shapes the result, and not with what is said of it."""
        return json.dumps(replace(self, meaning="", notes=()).as_dict())

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"settings": self.settings.as_dict()}

    @classmethod
    def from_dict(cls, kept: dict[str, Any]) -> "Resolved":
        tuples: dict[str, Any] = {name: tuple(kept[name]) for name in ("value_range", "notes")}
        tuples["settings"] = Settings(**kept["settings"])
        return cls(**kept | tuples)


@dataclass
class Inspection:
    """The ways to look at the values of the scan `name`. Each is taken only if it is needed, and only once."""

    name: str
    plane: tuple[int, ...]
    dtype: np.dtype[Any]
    take_sample: Callable[[], np.ndarray]
    total: Total
    claim: values.Claim = None
    known_extent: Extent | None = None
    frames: int = 1

    @cached_property
    def sample(self) -> np.ndarray:
        """The voxels at `values.sample_indices`."""
        return self.take_sample()

    @cached_property
    def verdict(self) -> Verdict:
        return values.judge(self.sample, self.claim)

    @property
    def frame_samples(self) -> list[np.ndarray]:
        """Of each frame, if there are so few that they may be channels."""
        count = len(self.sample)
        owners = (2 * np.arange(count) + 1) * self.frames // (2 * count)
        return (
            [self.sample[owners == frame] for frame in range(self.frames)] if 1 < self.frames <= _MOST_CHANNELS else []
        )

    @cached_property
    def extent(self) -> Extent:
        return self.known_extent or self.total(Extent.of)

    @classmethod
    def of_array(cls, array: np.ndarray, name: str = "The image", claim: values.Claim = None) -> "Inspection":
        """For slices that are in memory."""

        def sample() -> np.ndarray:
            slices, *lines = values.sample_indices(*array.shape)
            down, across = (int(each[1]) if len(each) > 1 else 1 for each in lines)
            return array[slices, ::down, ::across]

        return cls(name, array.shape[1:], array.dtype, sample, lambda function: function(array), claim)

    @classmethod
    def of_sample(
        cls, sample: np.ndarray, plane: tuple[int, ...], dtype: np.dtype[Any], claim: values.Claim
    ) -> "Inspection":
        """Enough for settings with a fixed range."""
        return cls("The image", plane, dtype, lambda: sample, lambda function: function(sample), claim)


def provisional(settings: Settings, plane: tuple[int, ...], dtype: np.dtype[Any]) -> Resolved:
    """For planning before the values are read: with the most levels that the range might bring."""
    return Resolved.of(settings, settings.fixed_range or HOUNSFIELD_RANGE, plane, dtype.kind != "f")


def needs_sample(settings: Settings, mask: Mask[Any]) -> bool:
    return (
        settings.units == "hu" or settings.hu_offset != "auto" or settings.value_range == "auto" or mask.name == "body"
    )


def resolve(settings: Settings, scan: Inspection, mask: Mask[Any]) -> Resolved:
    """Offset, range and body threshold all follow from one verdict. With a fixed range, only the sample is read."""
    plane, integers = scan.plane, scan.dtype.kind != "f"
    if not needs_sample(settings, mask):
        return Resolved.of(settings, settings.fixed_range or _data_range(settings, scan), plane, integers)
    claim = scan.claim if settings.units == "hu" else None
    verdict = scan.verdict if settings.hu_offset == "auto" else values.judge(scan.sample, claim, settings.hu_offset)
    in_hu, notes = _is_in_hu(settings, scan, verdict), []
    offset, padding = (verdict.offset, verdict.padding) if in_hu else (0.0, None)
    if settings.hu_offset == "auto":
        notes += _notes_on(verdict, in_hu)
    if settings.fixed_range:
        lo, hi = settings.fixed_range
    elif settings.value_range != "auto":
        lo, hi = (end - offset for end in _data_range(settings, scan))
    elif in_hu:
        lo, hi = HOUNSFIELD_RANGE
    else:
        (lo, hi), left_out = _own_range(scan)
        if left_out:
            padding = verdict.padding
            notes.append(left_out)
    body_above = float(values.TISSUE_ABOVE_HU)
    if mask.name == "body":
        padding, body_above = verdict.padding, values.body_threshold(scan.sample, verdict, (lo, hi))
    found = {"offset": offset, "padding": padding, "body_above": body_above, "meaning": str(verdict)}
    chosen = _changed(settings, hu_offset=offset) if in_hu else settings
    if verdict.is_brain_alone and settings.finds_brain and settings.region == "auto":
        chosen = _changed(chosen, region="head")
        notes.append("It looks like a brain without its skull, so it is mapped as a head. `region` overrides that.")
    return Resolved.of(chosen, (lo, hi), plane, integers, **found, notes=tuple(notes))


def _is_in_hu(settings: Settings, scan: Inspection, verdict: Verdict) -> bool:
    """Whether the range and the points are taken as HU. Refuses a scan that has none, if the settings need them."""
    for frame, own in values.not_ct_beside_ct(scan.frame_samples if settings.units == "hu" else []).items():
        raise NotHounsfieldError(
            f"{scan.name} has CT beside something else: its frame {frame}, counting from 0, is {own}. "
            "Save the CT as an image of its own."
        )
    if settings.units == "hu" and not verdict.may_be_ct:
        own_range = "" if settings.has_points else ", or give `value_range` in its own values"
        first = "convert it to NIfTI, which drops that header, and then " if scan.claim == "other" else ""
        message = (
            f"{scan.name} is not in Hounsfield units: {verdict.reason}. The preset or settings need those. Leave them "
            f"out{own_range}. If it is CT, {first}`hu_offset` says what to subtract."
        )
        raise NotCTError(message, verdict.reason) if verdict.kind is Kind.NOT_HU else NotHounsfieldError(message)
    if settings.units == "hu" or settings.hu_offset != "auto":
        return True
    return settings.value_range == "auto" and verdict.is_ct and values.fits_hounsfield_range(scan.sample, verdict)


def _notes_on(verdict: Verdict, in_hu: bool) -> list[str]:
    if verdict.kind is Kind.WRAPPED:
        return [f"The values are used as stored, but {verdict.reason}. Export the scan again with signed pixels."]
    # Scanners put air anywhere from −1024 to −985 HU, so its peak cannot decide between these.
    near = [each for each in values.USUAL_OFFSETS if 0 < abs(each - verdict.offset) < 50]
    twin = "".join(
        f" They cannot be told from {replace(verdict, kind=Kind.HU, offset=each)}, which gives another picture."
        for each in near
    )
    if in_hu and verdict.kind is Kind.POSSIBLY_HU:
        return [
            f"The values are {verdict}, and are taken for that, but {verdict.reason}.{twin} `hu_offset` settles it."
        ]
    if in_hu and verdict.offset:
        return [f"The values look like {verdict}, and that offset is allowed for.{twin} `hu_offset` overrides it."]
    return []


def _own_range(scan: Inspection) -> tuple[tuple[float, float], str]:
    """The range "auto" of data that is not known to be CT, and a note if it leaves values out."""
    extent, verdict = scan.extent, scan.verdict
    has_air = extent.lowest <= values.TISSUE_ABOVE_HU
    fits = verdict.may_be_ct and not verdict.offset and values.fits_hounsfield_range(scan.sample, verdict)
    if extent.fits_hounsfield_range or (fits and scan.claim == "hu"):
        return HOUNSFIELD_RANGE, ""
    if fits and has_air and extent.highest > 3 * HOUNSFIELD_RANGE[1]:
        kept: tuple[float, float] | None = HOUNSFIELD_RANGE
    else:
        kept = ranges.without_outliers(extent, scan.sample, verdict, scan.total)
    if kept is None:
        return extent.ends, ""
    return kept, (
        f"Outliers or padding stretch the values from {extent.lowest:g} to {extent.highest:g}, so the range leaves "
        'them out. Set `value_range` to "data" to keep them.'
    )


def _data_range(settings: Settings, scan: Inspection) -> tuple[float, float]:
    if settings.value_range == "data":
        return scan.extent.ends
    wanted = tuple(percentile(str(end)) for end in settings.value_range)
    return ranges.usable_range(*ranges.percentiles(wanted, scan.dtype, scan.total))
