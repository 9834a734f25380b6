"""From the user's settings and the scan's values to settings that leave nothing open, for every caller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from whe_dask.errors import NotHounsfieldError
from whe_dask.method import ranges, values
from whe_dask.method.masks import Mask
from whe_dask.method.ranges import Extent, Total
from whe_dask.settings import HOUNSFIELD_RANGE, Settings, percentile

# New settings are checked point by point, which would take a tenth of the time of a slice that is mapped alone.
_filled, _changed = lru_cache(maxsize=8)(Settings.resolved), lru_cache(maxsize=8)(replace)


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
    def limits(self) -> tuple[float, float]:
        """Stored values beyond these are all alike, so a reader that interpolates may hold them within."""
        ends = (*self.stored_range, *(end + self.offset for end in HOUNSFIELD_RANGE))
        return min(ends), self.padding or max(ends)

    def unpadded(self, plane: np.ndarray) -> np.ndarray:
        if self.padding is None:
            return plane
        lowest = min(self.stored_range[0], self.offset + HOUNSFIELD_RANGE[0])
        return np.where(plane == self.padding, lowest, plane.astype(np.result_type(plane, np.float32)))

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

    @cached_property
    def sample(self) -> np.ndarray:
        """The voxels at `values.sample_indices`."""
        return self.take_sample()

    @cached_property
    def meaning(self) -> values.Meaning:
        return values.meaning(self.sample, self.claim)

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
    """With a fixed range, this looks at the sample at most."""
    notes: list[str] = []
    given = None if isinstance(settings.hu_offset, str) else settings.hu_offset
    found = None
    if given is not None:
        found = values.Meaning(given, padding=scan.meaning.padding)
    elif needs_sample(settings, mask):
        found = scan.meaning
    in_hu, offset, padding = given is not None or settings.units == "hu", 0.0, None
    is_shifted_ct = bool(found and found.offset and found.is_ct)
    if mask.name == "body" and settings.value_range == "auto" and is_shifted_ct and not in_hu:
        in_hu = stated_hounsfield(scan) or scan.extent.hounsfield  # Its padding would pass for air.
    if found and in_hu:
        if found.offset is None:
            raise NotHounsfieldError(
                f"{scan.name} is not in Hounsfield units: {found.doubt}. The preset or settings need those. Leave them "
                "out, or give --value-range in its own values; if it is CT, --hu-offset says what to subtract."
            )
        offset, padding, settings = found.offset, found.padding, _changed(settings, hu_offset=found.offset)
    if given is None and (offset or (is_shifted_ct and mask.name == "body")):
        notes.append(f"The values look like {found}, and that offset is allowed for. --hu-offset overrides it.")
    if found and found.wrapped:
        notes.append(f"The values are used as stored, but {found.doubt}. Export the scan again with signed pixels.")
    if settings.fixed_range:
        lo, hi = settings.fixed_range
    elif settings.value_range == "auto" and in_hu:
        lo, hi = HOUNSFIELD_RANGE
    elif settings.value_range == "auto":
        (lo, hi), left_out = auto_range(scan)
        if left_out:
            padding = scan.meaning.padding
            notes.append(left_out)
    else:
        lo, hi = (end - offset for end in _data_range(settings, scan))
    body_above = float(values.TISSUE_ABOVE_HU)
    if found and mask.name == "body":
        padding, body_above = found.padding, values.body_threshold(scan.sample, found, (lo, hi))
    return Resolved.of(
        settings,
        (lo, hi),
        scan.plane,
        scan.dtype.kind != "f",
        **{"offset": offset, "padding": padding, "body_above": body_above},
        **{"meaning": str(found or ""), "notes": tuple(notes)},
    )


def stated_hounsfield(scan: Inspection) -> bool:
    """Whether the header says HU and the sample does not deny it, which spares a pass over the scan."""
    if scan.claim != "hu" or scan.meaning.offset is None:
        return False
    return values.fits_hounsfield_range(scan.sample, scan.meaning)


def auto_range(scan: Inspection) -> tuple[tuple[float, float], str]:
    """The range for "auto", and a note if it leaves values out."""
    if stated_hounsfield(scan) or scan.extent.hounsfield:
        return HOUNSFIELD_RANGE, ""
    extent, found = scan.extent, scan.meaning
    has_air, far = extent.lowest <= values.TISSUE_ABOVE_HU, extent.highest > 3 * HOUNSFIELD_RANGE[1]
    if found.offset == 0 and has_air and far and values.fits_hounsfield_range(scan.sample, found):
        kept: tuple[float, float] | None = HOUNSFIELD_RANGE
    else:
        kept = ranges.without_outliers(extent, scan.sample, found, scan.total)
    if kept is None:
        return extent.ends, ""
    return kept, (
        f"Outliers or padding stretch the values from {extent.lowest:g} to {extent.highest:g}, so the range leaves "
        "them out. --value-range data keeps them."
    )


def _data_range(settings: Settings, scan: Inspection) -> tuple[float, float]:
    if settings.value_range == "data":
        return scan.extent.ends
    wanted = tuple(percentile(str(end)) for end in settings.value_range)
    return ranges.usable_range(*ranges.percentiles(wanted, scan.dtype, scan.total))
