"""The settings of the method, validated once."""

import contextlib
import dataclasses
import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

from whe_dask.errors import ArgumentError

HOUNSFIELD_RANGE = (-1024.0, 3071.0)
DEFAULT_LEVELS = 1024
DEFAULT_CELLS = 32
MAX_LEVELS = 65536
MAX_EXPONENT = 16
DTYPES = ("uint8", "uint16", "float32")
MODES = ("slice", "volume")
NORMS = {"euclidean": 2.0, "manhattan": 1.0, "maximum": math.inf}

# Real numbers in a range with fewer integers than this, such as 0..1, are taken to be continuous.
_FEWEST_INTEGER_LEVELS = 64


@dataclass(frozen=True)
class Settings:
    """How a scan is tone-mapped. `None` stands for a default that depends on the mode or the data.

    Parameters
    ----------
    exponent
        Power of the distance weight; higher is more local. 1, or 2 in volume mode. A list sums several power laws.
    clip_limit
        Highest share of a local histogram that one level may hold, in units of 1/levels. `inf` turns clipping off.
    levels
        Histogram bins: 1024, or fewer if the range holds fewer integers.
    downscale
        Pixels per cell; 1 is exact. By default 32 cells span the longer side of a slice.
    value_range
        `(lo, hi)`, `"data"` for the volume's minimum and maximum, or `"auto"`: −1024..3071 for Hounsfield data,
        else `"data"`.
    reach
        Of the kernel, as a share of the image's size.
    dither_levels
        Whether pixels are assigned to levels by error diffusion.
    dtype
        `"uint8"` or `"uint16"`, both dithered, or `"float32"` in 0..1.
    mode
        `"slice"` or `"volume"`.
    distance
        `"euclidean"`, `"manhattan"`, `"maximum"`, or the p of a p-norm.
    cutoff
        Radius in millimetres beyond which the weight is 0.
    factors
        One factor for each exponent; 1 by default.
    """

    exponent: float | tuple[float, ...] | None = None
    clip_limit: float = 8.0
    levels: int | None = None
    downscale: float | None = None
    value_range: str | tuple[float, float] = "auto"
    reach: float = 1.0
    dither_levels: bool = False
    dtype: str = "uint8"
    mode: str = "slice"
    distance: str | float = "euclidean"
    cutoff: float | None = None
    factors: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, check(value))
        if self.factors is not None and len(self.factors) != len(self.exponents):
            _refuse("factors", list(self.factors), f"one factor for each of the {len(self.exponents)} exponents")

    @property
    def exponents(self) -> tuple[float, ...]:
        """The exponent of each power law."""
        if self.exponent is None:
            return (2.0 if self.mode == "volume" else 1.0,)
        return self.exponent if isinstance(self.exponent, tuple) else (self.exponent,)

    @property
    def norm(self) -> float:
        """The p of the p-norm that measures distances."""
        return NORMS[self.distance] if isinstance(self.distance, str) else self.distance

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with `changes`, whose keys must be settings. New exponents do not inherit the old ones' factors."""
        for key in changes:
            if key not in _CHECKS:
                close = difflib.get_close_matches(key, _CHECKS, n=1)
                remedy = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(_CHECKS)}."
                raise ArgumentError(f"{key!r} is not a setting. {remedy}")
        reset: dict[str, Any] = {"factors": None} if "exponent" in changes else {}
        return dataclasses.replace(self, **{**reset, **changes})

    def resolved(self, value_range: tuple[float, float], plane: tuple[int, ...], integers: bool) -> "Settings":
        """A copy with every default filled in for slices of shape `plane`, holding `integers` or real numbers."""
        lo, hi = value_range
        in_range = math.floor(hi) - math.ceil(lo) + 1
        discrete = integers or in_range >= _FEWEST_INTEGER_LEVELS
        return dataclasses.replace(
            self,
            exponent=self.exponents[0] if self.exponent is None else self.exponent,
            levels=self.levels or (max(2, min(DEFAULT_LEVELS, in_range)) if discrete else DEFAULT_LEVELS),
            downscale=self.downscale or max(1.0, max(plane) / DEFAULT_CELLS),
            value_range=value_range,
        )

    def as_dict(self) -> dict[str, Any]:
        """The settings as strict JSON can hold them; `Settings(**that)` gives them back."""
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in dataclasses.asdict(self).items()}
        return {k: "inf" if v == math.inf else v for k, v in values.items()}


def _refuse(name: str, value: object, need: str) -> NoReturn:
    quoted = isinstance(value, str) and value.replace(".", "", 1).isdigit()
    raise ArgumentError(f"{name} is {value!r}, but it must be {need}.{' Leave out the quotes.' * quoted}")


def _number(name: str, value: Any, need: str, valid: Callable[[float], bool]) -> float:
    if isinstance(value, str) and value == "inf":
        value = math.inf
    with contextlib.suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and valid(float(value)):
            return float(value)
    _refuse(name, value, need)


def _items(value: Any) -> list[Any] | None:
    """The items of a list, tuple or 1-D array; None for anything else."""
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else None


def _exponent(value: Any) -> float | tuple[float, ...]:
    need = f"a number from 0 to {MAX_EXPONENT}, or a list of them"
    numbers = tuple(_number("exponent", v, need, lambda x: 0 <= x <= MAX_EXPONENT) for v in _items(value) or [value])
    return numbers if len(numbers) > 1 else numbers[0]


def _factors(value: Any) -> tuple[float, ...]:
    need = "a list of numbers that are 0 or more, not all 0"
    numbers = tuple(_number("factors", v, need, lambda x: 0 <= x < 1e100) for v in _items(value) or [value])
    if not any(numbers):
        _refuse("factors", value, need)
    return numbers


def _levels(value: Any) -> int:
    need = f"a whole number from 2 to {MAX_LEVELS}"
    return int(_number("levels", value, need, lambda x: 2 <= x <= MAX_LEVELS and x == int(x)))


def _value_range(value: Any) -> str | tuple[float, float]:
    need = '"auto", "data", or two finite numbers with the lower one first'
    if isinstance(value, str) and value in ("auto", "data"):
        return value
    ends = [_number("value_range", v, need, math.isfinite) for v in _items(value) or []]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        _refuse("value_range", value, need)
    return ends[0], ends[1]


def _switch(value: Any) -> bool:
    if type(value).__name__ != "bool":  # NumPy's has the same name.
        _refuse("dither_levels", value, "true or false")
    return bool(value)


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        _refuse(name, value, f"one of {', '.join(choices)}")
    return value


def _distance(value: Any) -> str | float:
    if isinstance(value, str) and value in NORMS:
        return value
    return _number("distance", value, f"one of {', '.join(NORMS)}, or a number that is 1 or more", lambda x: x >= 1)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "exponent": _exponent,
    "clip_limit": lambda v: _number("clip_limit", v, "a number above 0, or inf", lambda x: x > 0),
    "levels": _levels,
    "downscale": lambda v: _number("downscale", v, "a number that is 1 or more", lambda x: 1 <= x < math.inf),
    "value_range": _value_range,
    "reach": lambda v: _number("reach", v, "a number above 0 and at most 1", lambda x: 0 < x <= 1),
    "dither_levels": _switch,
    # A NumPy type or dtype counts as its name.
    "dtype": lambda v: _choice("dtype", getattr(v, "__name__", None) or getattr(v, "name", v), DTYPES),
    "mode": lambda v: _choice("mode", v, MODES),
    "distance": _distance,
    "cutoff": lambda v: _number("cutoff", v, "a radius in millimetres above 0", lambda x: x > 0),
    "factors": _factors,
}
_OPTIONAL = {field.name for field in dataclasses.fields(Settings) if field.default is None}
