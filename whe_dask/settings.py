"""The settings of the method, validated once."""

import contextlib
import dataclasses
import difflib
import json
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from whe_dask.checks import (
    Points,
    TintPoints,
    anchor_points,
    choice,
    items,
    number,
    points,
    refuse,
    switch,
    tint_points,
    tone_curve,
)
from whe_dask.errors import ArgumentError

HOUNSFIELD_RANGE = (-1024.0, 3071.0)
DEFAULT_LEVELS = 1024
DEFAULT_CELLS = 32
MAX_LEVELS = 65536
MAX_EXPONENT = 16
DTYPES = ("uint8", "uint16", "float32")
MODES = ("slice", "volume")
REGIONS = ("auto", "head", "body")
UNITS = ("stored", "hu")
POINT_SETTINGS = ("curve", "slope_limit", "quiet_slope_limit", "level_weights")
NORMS = {"euclidean": 2.0, "manhattan": 1.0, "maximum": math.inf}

# Real numbers in a range with fewer integers than this, such as 0..1, are taken to be continuous.
_FEWEST_INTEGER_LEVELS = 64

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Settings:
    """How a scan is tone-mapped. `None` stands for a default that depends on the mode or the data.

    Parameters
    ----------
    exponent
        Power of the distance weight; higher is more local. 1, or 2 in volume mode. A list sums several power laws.
    clip_limit
        Highest share of a local histogram that one level may hold, in units of 1/levels. `inf` turns clipping off,
        and 0 turns equalising off, which leaves the base curve.
    levels
        Steps of the histograms: 1024, or fewer if the range holds fewer integers.
    downscale
        Pixels per cell; 1 is exact. By default 32 cells span the longer side of a slice.
    value_range
        The values that become black and white: `(lo, hi)`, percentiles such as `("0.1%", "99.9%")`, `"data"` for the
        volume's minimum and maximum, or `"auto"`: −1024..3071 for Hounsfield data, else the data without outliers.
    reach
        How far the distance weight reaches, as a share of the image's size.
    dither_levels
        Whether pixels are assigned to levels by error diffusion.
    dtype
        `"uint8"`, `"uint16"`, or `"float32"` in 0..1.
    mode
        `"slice"` or `"volume"`.
    distance
        `"euclidean"`, `"manhattan"`, `"maximum"`, or the p of a p-norm.
    cutoff
        Radius in millimetres beyond which the weight is 0.
    factors
        One factor for each exponent; 1 by default.
    strength
        Scales the clip limit and the slope limits together, and steepens or flattens the curves of the head.
    curve
        The base curve, as points (value, relative slope); a straight line by default. Levels are narrow where it is
        steep. All points are interpolated in the logarithm of their number, and continue level beyond the ends.
    slope_limit
        A clip limit for each level, as points (value, grey levels of 255 that equalising may give to one unit).
    quiet_slope_limit
        Points that take the place of `slope_limit` in slices with little noise.
    noise_range
        The noise of a slice's soft tissue, in HU, up to which it is quiet and from which it is not. Between the two,
        the limits are blended.
    level_weights
        Points (value, weight): how much a pixel of each level counts in the histograms.
    volume_exponent
        Takes the place of `exponent` in volume mode.
    units
        `"hu"` if the range and the points are in Hounsfield units, so that the scan must be CT; else `"stored"`.
    hu_offset
        What to subtract from the stored values to get HU. `"auto"` finds it where the range is `"auto"` or in HU.
    dither
        Whether integer results are dithered. If not, they are rounded, which is quicker.
    brain_curve, skull_curve
        Tone curves for the head, as points (HU, grey level of 255). Where a slice has a brain, its brain and its bone
        vote for them, and they take the place of the equalised curve.
    region
        Where those curves apply: where `"auto"` finds a brain by its skull, everywhere with `"head"`, or nowhere
        with `"body"`.
    tint
        A colour for each density, as points (HU, Cb, Cr) with straight lines between them. The result then has a last
        axis of red, green and blue, whose brightness is the grey that it would have had. Empty by default.
    anchors
        Values whose grey level is held in every place, as points (value, grey of 255), or within bounds, as points
        (value, lowest grey, highest grey). Between them each tone curve is stretched to fit. Empty by default.
    tint_edges
        Whether the tint follows a cleaned value: a pixel between air and tissue gets the colour of the nearer one,
        and noise is averaged. The brightness does not change.
    """

    exponent: float | tuple[float, ...] | None = None
    clip_limit: float = 8.0
    levels: int | None = None
    downscale: float | None = None
    value_range: str | tuple[float, float] | tuple[str, str] = "auto"
    reach: float = 1.0
    dither_levels: bool = False
    dtype: str = "uint8"
    mode: str = "slice"
    distance: str | float = "euclidean"
    cutoff: float | None = None
    factors: tuple[float, ...] | None = None
    strength: float = 1.0
    curve: Points | None = None
    slope_limit: Points | None = None
    quiet_slope_limit: Points | None = None
    noise_range: tuple[float, float] | None = None
    level_weights: Points | None = None
    volume_exponent: float | tuple[float, ...] | None = None
    units: str = "stored"
    hu_offset: str | float = "auto"
    dither: bool = True
    brain_curve: Points | None = None
    skull_curve: Points | None = None
    region: str = "auto"
    tint: TintPoints = ()
    anchors: tuple[tuple[float, ...], ...] = ()
    tint_edges: bool = False

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, check(name, value))
        if self.factors is not None and len(self.factors) != len(self.exponents):
            refuse("factors", list(self.factors), f"one factor for each of the {len(self.exponents)} exponents")
        if (self.quiet_slope_limit or self.noise_range) and not (
            self.slope_limit and self.quiet_slope_limit and self.noise_range
        ):
            raise ArgumentError(
                "A limit that follows the noise needs slope_limit, quiet_slope_limit and noise_range. Give all three."
            )
        if (self.brain_curve or self.skull_curve or self.region == "head") and not (
            self.brain_curve and self.skull_curve
        ):
            raise ArgumentError(
                "A head needs both brain_curve and skull_curve. Start from the preset ct2, which has them."
            )
        if self.tint and self.dtype == "uint16":
            raise ArgumentError(
                "A tint has 8 bits for each colour, but `dtype` is uint16. Leave that out, or take the grey preset ct2."
            )

    @property
    def has_points(self) -> bool:
        """Whether some settings name values, and so tie the units down."""
        return any(getattr(self, name) for name in (*POINT_SETTINGS, "brain_curve", "tint", "anchors"))

    @property
    def channels(self) -> tuple[int, ...]:
        """The axis that the tint adds to a result, if there is one."""
        return (3,) if self.tint else ()

    @property
    def finds_brain(self) -> bool:
        """Whether the head's curves may apply to a slice."""
        return bool(self.brain_curve and self.region != "body" and self.strength and self.clip_limit)

    @property
    def exponents(self) -> tuple[float, ...]:
        """The exponent of each power law."""
        chosen = self.volume_exponent if self.mode == "volume" and self.volume_exponent is not None else self.exponent
        if chosen is None:
            return (2.0 if self.mode == "volume" else 1.0,)
        return chosen if isinstance(chosen, tuple) else (chosen,)

    @property
    def fixed_range(self) -> tuple[float, float] | None:
        """The range, if it is given as numbers."""
        lo, hi = self.value_range[0], self.value_range[1]
        return None if isinstance(lo, str) or isinstance(hi, str) else (lo, hi)

    @property
    def norm(self) -> float:
        """The p of the p-norm that measures distances."""
        return NORMS[self.distance] if isinstance(self.distance, str) else self.distance

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with `changes`, whose keys must be settings.

        A new exponent holds in both modes, without the old factors. A new range is in stored values again, unless
        there are points in HU beside it.
        """
        changes = {key.lower(): value for key, value in changes.items()}
        for key in changes:
            if key not in _CHECKS:
                close = difflib.get_close_matches(key, _CHECKS, n=1)
                remedy = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(_CHECKS)}."
                raise ArgumentError(f"{key!r} is not a setting. {remedy}")
        reset: dict[str, Any] = {"factors": None, "volume_exponent": None} if "exponent" in changes else {}
        if "value_range" in changes and not self.has_points:
            reset["units"] = "stored"
        return dataclasses.replace(self, **{**reset, **changes})

    def resolved(self, value_range: tuple[float, float], plane: tuple[int, ...], integers: bool) -> "Settings":
        """A copy with every default filled in for slices of shape `plane`, holding `integers` or real numbers."""
        lo, hi = value_range
        in_range = math.floor(hi) - math.ceil(lo) + 1
        discrete = integers or in_range >= _FEWEST_INTEGER_LEVELS
        return dataclasses.replace(
            self,
            exponent=self.exponents,
            volume_exponent=None,
            levels=self.levels or (max(2, min(DEFAULT_LEVELS, in_range)) if discrete else DEFAULT_LEVELS),
            downscale=self.downscale or max(1.0, max(plane) / DEFAULT_CELLS),
            value_range=value_range,
        )

    def as_dict(self) -> dict[str, Any]:
        """The settings as strict JSON can hold them; `Settings(**that)` gives them back."""
        return dict(json.loads(_as_json(self)))


def percentile(end: str) -> float:
    """The number in an end of a range such as "99.9%"."""
    return float(end.strip().removesuffix("%"))


@lru_cache(maxsize=16)
def _as_json(settings: Settings) -> str:
    """A batch asks for it a dozen times for each scan."""
    return json.dumps({name: _plain(getattr(settings, name)) for name in _CHECKS})


def _plain(value: Any) -> Any:
    return [_plain(each) for each in value] if isinstance(value, tuple) else "inf" if value == math.inf else value


def _exponent(name: str, value: Any) -> float | tuple[float, ...]:
    need = f"a number from 0 to {MAX_EXPONENT}, or a list of them"
    numbers = tuple(number(name, v, need, lambda x: 0 <= x <= MAX_EXPONENT) for v in items(value) or [value])
    return numbers if len(numbers) > 1 else numbers[0]


def _factors(name: str, value: Any) -> tuple[float, ...]:
    need = "a list of numbers that are 0 or more, not all 0"
    numbers = tuple(number(name, v, need, lambda x: 0 <= x < 1e100) for v in items(value) or [value])
    if not any(numbers):
        refuse(name, value, need)
    return numbers


def _levels(name: str, value: Any) -> int:
    need = f"a whole number from 2 to {MAX_LEVELS}"
    return int(number(name, value, need, lambda x: 2 <= x <= MAX_LEVELS and x == int(x)))


def _value_range(name: str, value: Any) -> str | tuple[Any, Any]:
    need = '"auto", "data", or two finite numbers or two percentiles such as "0.1%", with the lower one first'
    if isinstance(value, str) and value.lower() in ("auto", "data"):
        return value.lower()
    ends = items(value) or []
    if len(ends) == 2 and all(isinstance(end, str) and end.strip().endswith("%") for end in ends):
        with contextlib.suppress(ValueError):
            if 0 <= percentile(ends[0]) < percentile(ends[1]) <= 100:
                return ends[0], ends[1]
        refuse(name, value, need)
    ends = [number(name, v, need, math.isfinite) for v in ends]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        refuse(name, value, need)
    return ends[0], ends[1]


def _noise_range(name: str, value: Any) -> tuple[float, float]:
    need = "two numbers above 0, with the lower one first"
    ends = [number(name, v, need, lambda x: 0 < x < math.inf) for v in items(value) or ()]
    if len(ends) != 2 or ends[0] >= ends[1]:
        refuse(name, value, need)
    return ends[0], ends[1]


def _word_or_number(words: Collection[str], need: str, valid: Callable[[float], bool]) -> Check:
    def check(name: str, value: Any) -> str | float:
        return value.lower() if isinstance(value, str) and value.lower() in words else number(name, value, need, valid)

    return check


def _number(need: str, valid: Callable[[float], bool]) -> Check:
    return _word_or_number((), need, valid)


_CHECKS: dict[str, Check] = {
    "exponent": _exponent,
    "clip_limit": _number("a number that is 0 or more, or inf", lambda x: x >= 0),
    "levels": _levels,
    "downscale": _number("a number that is 1 or more", lambda x: 1 <= x < math.inf),
    "value_range": _value_range,
    "reach": _number("a number above 0 and at most 1", lambda x: 0 < x <= 1),
    "dither_levels": switch,
    # A NumPy type or dtype counts as its name.
    "dtype": lambda name, v: choice(name, getattr(v, "__name__", None) or getattr(v, "name", v), DTYPES),
    "mode": lambda name, v: choice(name, v, MODES),
    "distance": _word_or_number(NORMS, f"one of {', '.join(NORMS)}, or a number that is 1 or more", lambda x: x >= 1),
    "cutoff": _number("a radius in millimetres above 0", lambda x: x > 0),
    "factors": _factors,
    "strength": _number("a number from 0 to 1000", lambda x: 0 <= x <= 1000),
    **dict.fromkeys(POINT_SETTINGS, points),
    "noise_range": _noise_range,
    "volume_exponent": _exponent,
    "units": lambda name, v: choice(name, v, UNITS),
    "hu_offset": _word_or_number(("auto",), '"auto" or a number', lambda x: abs(x) < 1e12),
    "dither": switch,
    "brain_curve": tone_curve,
    "skull_curve": tone_curve,
    "region": lambda name, v: choice(name, v, REGIONS),
    "tint": tint_points,
    "anchors": anchor_points,
    "tint_edges": switch,
}
_OPTIONAL = {field.name for field in dataclasses.fields(Settings) if field.default is None}
