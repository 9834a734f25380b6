"""The verdict on a scan's values: Hounsfield units, perhaps with an offset, or something else. Decided here alone.

It is reached on a small sample, (slices, rows, columns). A header alone never makes it certain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal

import numpy as np

from whe_dask.settings import HOUNSFIELD_RANGE

# What a header says: that the values are HU, or that they cannot be. If it is silent, what a name suggests.
Claim = Literal["hu", "other", "named ct", "named other", None]

# The negative ones arise where an intercept was applied twice.
USUAL_OFFSETS = (0, 1024, 1000, 2048, 2000, 4096, 8192, 16384, 31744, 32768, 33792, -1024, -1000)
TISSUE_ABOVE_HU = -500
SHARE_IN_RANGE = 0.99

_SAMPLE_SLICES, _SAMPLE_SIDE = 9, 64
_AIR, _LUNG, _BETWEEN, _SOFT = (-1060, -940), (-1060, -700), (-700, -250), (-150, 200)
_BELOW_AIR = -1100
# Below air, only the lowest value may be common here: just below it, and where air lies if the offset is 1024 too high.
_NO_PADDING = ((-1400, _BELOW_AIR), (-2300, -1700))
# Only CT that was clipped to a brain window is kept in 8 bits as it is.
_BRAIN_WINDOW_TOP = 100
_MOST_METAL = 0.1
# No tissue and no cone-beam scanner's bone reaches this, where air is at −1000.
_FAR_ABOVE = 12000
# Z-scores and shares stay within this.
_NORMALISED = (-10, 20)
# MR can be scaled so that its background passes for air and its fat for soft tissue, up to this offset.
_HIGHEST_OFFSET_OF_MR = 2048
_BONE, _BRAIN = (350, 1500), (20, 45)


def sample_indices(slices: int, rows: int, columns: int) -> tuple[np.ndarray, ...]:
    """Where the sample is taken. It depends on the shape alone, so a file and its array are judged alike."""
    count = min(slices, _SAMPLE_SLICES)
    spread = (2 * np.arange(count) + 1) * slices // (2 * count)
    return spread, *(np.arange(0, n, math.ceil(n / _SAMPLE_SIDE)) for n in (rows, columns))


class Kind(Enum):
    HU = "HU"
    POSSIBLY_HU = "possibly HU"
    NOT_HU = "not HU"
    # CT whose negative values were read as large positive numbers.
    WRAPPED = "wrapped"


@dataclass(frozen=True)
class Verdict:
    """The values are, or may be, HU after subtracting `offset`. Unless they surely are, `reason` says why not.

    `padding` is a value that fills the corners and lies far above the data, so that it would come out white.
    A scan `is_brain_alone` if all around the brain has been set to 0.
    """

    kind: Kind
    offset: float = 0.0
    reason: str = ""
    padding: float | None = None
    is_brain_alone: bool = False

    @property
    def is_ct(self) -> bool:
        return self.kind is Kind.HU

    @property
    def may_be_ct(self) -> bool:
        return self.kind in (Kind.HU, Kind.POSSIBLY_HU)

    def __str__(self) -> str:
        if not self.may_be_ct:
            return f"not HU: {self.reason}"
        return self.kind.value + (f" {'+' if self.offset > 0 else '-'} {abs(self.offset):g}" if self.offset else "")


def judge(sample: np.ndarray, claim: Claim = None, stated_offset: object = None) -> Verdict:
    """The user's `stated_offset`, if it is a number, settles what CT's values mean. It makes no CT of anything else."""
    is_byte, sample = sample.dtype == np.uint8, sample.astype(float)
    sample[np.isinf(sample)] = np.nan
    padding = _bright_padding(sample)
    if isinstance(stated_offset, float | int):
        return _as_stated(sample, claim, float(stated_offset), padding)
    if padding is not None:
        sample[sample == padding] = np.nan
    values = _Values(sample)
    if not values.count:
        return Verdict(Kind.POSSIBLY_HU, reason="the sampled slices are empty")
    if is_byte and claim != "hu" and values.highest > _BRAIN_WINDOW_TOP:
        return Verdict(Kind.NOT_HU, reason=f"{values.span}, as an 8-bit picture's do")
    kind, offset, reason = _if_wrapped(values) or _by_peaks(values, claim) or _without_peaks(values, claim)
    if kind is not Kind.HU and claim in ("hu", "named ct") and _is_brain_alone(sample):
        return Verdict(Kind.POSSIBLY_HU, reason="they have no air and no bone", is_brain_alone=True)
    if kind is Kind.POSSIBLY_HU and claim == "named other" and values.quantile(0.01) > -50:
        return Verdict(Kind.NOT_HU, reason="it is named like MR or PET, and its values lack the marks of CT")
    return Verdict(kind, float(offset), reason, padding)


def not_ct_beside_ct(samples: Sequence[np.ndarray]) -> dict[int, Verdict]:
    """Of those channels, by number, that are not HU, if another one may be: PET beside CT, for one."""
    verdicts = dict(enumerate(map(judge, samples)))
    others = {number: verdict for number, verdict in verdicts.items() if verdict.kind is Kind.NOT_HU}
    return others if len(others) < len(verdicts) else {}


def _as_stated(sample: np.ndarray, claim: Claim, offset: float, padding: float | None) -> Verdict:
    if claim == "other" and not (verdict := judge(sample, claim)).may_be_ct:
        return verdict
    return Verdict(Kind.HU, offset, padding=padding, is_brain_alone=_is_brain_alone(sample - offset))


def _is_brain_alone(sample: np.ndarray) -> bool:
    """CT that was only clipped to a brain window has a background of 0 too, but its skull is there, at the top."""
    if sample[:, 0, 0].any() or not 0.02 < np.mean(sample != 0) < 0.8:
        return False
    tissue = sample[sample != 0]
    low, middle, high = np.quantile(tissue, (0.02, 0.5, 0.98))
    return bool(
        low > -30 and _BRAIN[0] <= middle <= _BRAIN[1] and high < 120 and np.mean(tissue == tissue.max()) < 0.03
    )


def suits_windows(sample: np.ndarray, verdict: Verdict, claim: Claim) -> bool:
    """Whether to show it in the windows of CT. Where there is doubt, air or the header is enough for that."""
    is_likely = verdict.may_be_ct and not verdict.offset and (claim == "hu" or (sample <= TISSUE_ABOVE_HU).any())
    return verdict.is_ct or bool(is_likely)


def fits_hounsfield_range(sample: np.ndarray, verdict: Verdict) -> bool:
    """Whether 99% of the values are at most 3071 HU. Those of CT that lie far above are metal or padding."""
    above, far = (np.count_nonzero(sample > end + verdict.offset) for end in (HOUNSFIELD_RANGE[1], _FAR_ABOVE))
    return bool(above - (far if verdict.may_be_ct else 0) <= (1 - SHARE_IN_RANGE) * sample.size)


def body_threshold(sample: np.ndarray, verdict: Verdict, value_range: tuple[float, float]) -> float:
    """The stored value that parts tissue from air."""
    lo, hi = value_range
    usual = lo + (hi - lo) / 8  # Where −500 HU lies in 12-bit CT.
    if verdict.is_ct or (verdict.may_be_ct and lo < 0):
        # Results that people have made of such CT stay as they are, as long as an eighth lies well between the two.
        is_twelve_bit = lo == 0 and verdict.offset and _BETWEEN[0] < usual - verdict.offset < _BETWEEN[1]
        return usual if is_twelve_bit else verdict.offset + TISSUE_ABOVE_HU
    values = np.sort(sample[np.isfinite(sample) & (sample != verdict.padding)].astype(float))
    measured = values[values > values[:1]]
    # Padding below the air would pass for the darker class, unless it is the only background that there is.
    if len(measured) > 1 and np.median(_edge(sample, measured[0])) < _classes(measured)[1]:
        values = measured
    if len(values) < 2 or values[0] == values[-1]:
        return usual
    air, _, tissue = _classes(values)
    margin = (tissue - air) / 10
    return usual if air + margin < usual < tissue - margin else (air + tissue) / 2


def _edge(sample: np.ndarray, lowest: float) -> np.ndarray:
    """In each column, the first value from the top that is `lowest` or more."""
    marks = sample >= lowest
    return np.take_along_axis(sample, marks.argmax(axis=1)[:, None], axis=1)[:, 0][marks.any(axis=1)]


def _classes(ordered: np.ndarray) -> tuple[float, float, float]:
    """Otsu's split of sorted values, between the medians of the two classes."""
    clipped = np.minimum(ordered, ordered[int(0.99 * (len(ordered) - 1))])
    below = np.arange(1, len(ordered))
    apart = np.cumsum(clipped - clipped.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    split = int(apart.argmax()) + 1
    return float(np.median(ordered[:split])), float(ordered[split]), float(np.median(ordered[split:]))


class _Values:
    """The numbers of a sample, in order."""

    def __init__(self, sample: np.ndarray) -> None:
        self.sample, self.ordered = sample, np.sort(sample[~np.isnan(sample)])
        self.count = len(self.ordered)
        self.lowest, self.highest = (self.quantile(0), self.quantile(1)) if self.count else (0.0, 0.0)

    @property
    def span(self) -> str:
        return f"sampled values run from {self.lowest:.5g} to {self.highest:.5g}"

    def within(self, ends: tuple[float, float], offset: float = 0) -> np.ndarray:
        start, stop = self.ordered.searchsorted(ends[0] + offset), self.ordered.searchsorted(ends[1] + offset, "right")
        return self.ordered[start:stop]

    def share(self, ends: tuple[float, float], offset: float = 0) -> float:
        return len(self.within(ends, offset)) / self.count

    def quantile(self, share: float) -> float:
        return float(self.ordered[round(share * (self.count - 1))])


def _bright_padding(sample: np.ndarray) -> float | None:
    corner = sample[:, 0, 0].max()
    if not corner > HOUNSFIELD_RANGE[1]:
        return None
    rest = sample[sample < corner]
    if (sample > corner).any() or not len(rest) or (sample == corner).mean() < 0.005:
        return None
    return float(corner) if corner - rest.max() > np.ptp(rest) > 0 else None


_Finding = tuple[Kind, float, str]


def _by_peaks(values: _Values, claim: Claim) -> _Finding | None:
    """Heavy noise hides the peaks, so they are also sought in medians of nine samples."""
    offset, doubt = _offset_by_air(values, values), ""
    if offset is None and min(values.sample.shape[1:]) >= 16:
        nines = np.lib.stride_tricks.sliding_window_view(values.sample, (3, 3), (1, 2))
        calm = _Values(np.median(nines, axis=(3, 4)))
        offset = _offset_by_air(calm, values) if calm.count else None
        doubt = "they are too noisy to be sure of that" if offset else ""
    if offset is None and _has_peaks(values, 0, _LUNG) and values.share((-math.inf, _BELOW_AIR)) < 0.5:
        offset = 0 if _lies_around(values, 0) else None  # A field of view within the chest.
    if offset is None:
        return None
    if not _is_measured(values, offset) and _has_second_peak(values, offset):
        doubt = "what looks like air could be padding"
    if 0 < offset <= _HIGHEST_OFFSET_OF_MR and claim != "hu" and not _shows_bone(values, offset):
        doubt = "they show no bone, and MR can look like that"
    if claim == "other":
        doubt = "the header says otherwise"
    return Kind.POSSIBLY_HU if doubt else Kind.HU, offset, doubt


def _has_peaks(values: _Values, offset: float, air: tuple[float, float] = _AIR) -> bool:
    """A peak of air, a peak of soft tissue, little between them, and only padding below."""
    soft, lowest = values.share(_SOFT, offset), values.lowest - offset
    return (
        min(values.share(air, offset), soft) >= 0.01
        and values.share(_BETWEEN, offset) < 0.6 * soft
        and soft >= 0.3 * values.share((TISSUE_ABOVE_HU, math.inf), offset)
        and sum(values.share((max(lo, lowest + 0.5), hi), offset) for lo, hi in _NO_PADDING) <= 0.03
        and values.share((-math.inf, HOUNSFIELD_RANGE[1]), offset) >= 1 - _MOST_METAL
    )


def _shows_bone(values: _Values, offset: float) -> bool:
    """Only CT has a long tail above its soft tissue, which thins out. In MR, nothing is far brighter than fat."""
    bone, above = values.share(_BONE, offset), values.share((_BONE[1], _FAR_ABOVE), offset)
    least = max(0.002 * values.share(_SOFT, offset), values.share((-600, -250), offset) / 16)
    return bone > max(least, above)


def _lies_around(values: _Values, offset: float) -> bool:
    """With too high an offset, soft tissue would pass for air and bone for soft tissue. But air lies around."""
    middle, (lo, hi) = _middle(values.sample), (max(_AIR[0] + offset, values.lowest + 0.5), _AIR[1] + offset)
    denser = int(np.count_nonzero(middle > hi))
    air = np.count_nonzero(middle >= lo) - denser
    return bool(air <= max(1.5 * values.share((lo, hi)) * middle.size, 2 * denser))


def _is_measured(values: _Values, offset: float) -> bool:
    """Whether the peak of air has noise. Padding has none."""
    air = values.within(_AIR, offset)
    return bool(len(air) and 2 * np.count_nonzero(air == air[len(air) // 2]) < len(air))


def _has_second_peak(values: _Values, offset: float) -> bool:
    """Whether a peak lies as far above soft tissue as that lies above air. Bone makes a slope there, not a peak."""
    upper = values.share(_SOFT, offset + 1024)
    return upper > max(0.1 * values.share(_SOFT, offset), values.share(_BETWEEN, offset + 1024))


def _offset_by_air(values: _Values, unsmoothed: _Values) -> int | None:
    def fits(offset: int) -> bool:
        return _has_peaks(values, offset) and _lies_around(values, offset)

    if fits(0) and _is_measured(values, 0):
        return 0
    # Below 0, padding could pass for air, and air for soft tissue. But then real soft tissue would lie at 0.
    is_low = values.share(_SOFT) < 0.3 * values.share(_AIR)
    fitting = [each for each in USUAL_OFFSETS if fits(each) and (each >= 0 or (is_low and _is_measured(values, each)))]
    if not fitting:
        return None
    # Where several are far apart, the lower took the padding for air, and the air for soft tissue.
    fitting = [offset for offset in fitting if max(fitting) - offset < 100]
    air = values.within(_AIR, fitting[0])
    # The lowest value is often padding, or air that was clipped.
    measured = air[air > air[0]]
    if values is not unsmoothed:
        peak = np.median(air)
    elif len(measured) < 0.1 * len(air):
        peak = air[0] if air[0] else 24
    elif -24 <= measured[0] < 0:
        peak = 0
    else:
        peak = measured[np.argmax(measured.searchsorted(measured + 8) - np.arange(len(measured)))] + 4
    return min(fitting, key=lambda offset: abs(peak - offset + 1000))


def _without_peaks(values: _Values, claim: Claim) -> _Finding:
    """CT that was cropped or clipped lacks them too. So what is not plainly something else stays possible."""
    if claim == "other":
        return Kind.NOT_HU, 0, "its header says that they are something else"
    doubt = "they lack the peaks of air and soft tissue"
    if (offset := _offset_by_tissue(values)) is not None:
        return Kind.POSSIBLY_HU, offset, doubt
    if sign := _sign_of_other_data(values, claim):
        return Kind.NOT_HU, 0, f"{values.span}, {sign}"
    return (Kind.HU, 0, "") if claim == "hu" and _is_tissue_alone(values) else (Kind.POSSIBLY_HU, 0, doubt)


def _is_tissue_alone(values: _Values) -> bool:
    """As in a small field of view: a narrow peak above water, some fat, and ever less bone towards the top."""
    has_peak = values.share((10, 110)) > max(0.3, 2 * values.share((110, 210)), 1.5 * values.share((-60, 10)))
    return has_peak and values.lowest < -50 and values.share((900, 1200)) <= values.share((600, 900))


def _offset_by_tissue(values: _Values) -> int | None:
    """For a crop. Far from 0, lying within CT's range is enough."""
    measured = values.share((values.lowest + 0.5, math.inf))
    for offset in (1024, 8192, 32768):
        inside = values.share((max(_BELOW_AIR, values.lowest - offset + 0.5), HOUNSFIELD_RANGE[1]), offset)
        if inside >= SHARE_IN_RANGE * measured > 0 and (offset > 4096 or _is_twelve_bit_crop(values)):
            return offset
    return None


def _is_twelve_bit_crop(values: _Values) -> bool:
    """Soft tissue near 1024; or lung and air below 350, with a tail up to the vessels that ends where those do."""
    soft, low = values.share(_SOFT, 1024), values.share(_LUNG, 1024)
    if values.lowest < 0 or soft >= 0.6:
        return values.lowest >= 0
    if _has_dark_background(values):
        return False
    is_bone_in_hu = values.share((0, 100)) > 0.3 and values.share((1300, math.inf)) > soft / 2
    return soft + low >= 0.75 and soft > 0.002 and not is_bone_in_hu


def _has_dark_background(values: _Values) -> bool:
    """Whether the slices' rim lies at about 0 and their middle well above it. In HU, 0 is water."""
    sample, high = values.sample, values.quantile(SHARE_IN_RANGE)
    rim, middle = np.concatenate([sample[:, [0, -1]].ravel(), sample[:, :, [0, -1]].ravel()]), _middle(sample)
    if high <= 0 or values.quantile(0.01) < -0.15 * high:
        return False
    return bool(np.mean(rim < 0.08 * high) > 0.75 and np.mean(middle > 0.12 * high) > 0.3)


def _sign_of_other_data(values: _Values, claim: Claim) -> str:
    low, high = values.quantile(0.01), values.quantile(SHARE_IN_RANGE)
    if high > HOUNSFIELD_RANGE[1]:
        return f"and more than 1% are above {HOUNSFIELD_RANGE[1]:g}"
    if _NORMALISED[0] <= low and high <= _NORMALISED[1] and values.lowest < values.highest and values.lowest > -100:
        return "as normalised data does"
    if values.lowest >= 0 and 250 < values.highest <= 255 and low < 0.1 * high:
        return "as an 8-bit picture's do"
    if claim == "hu":
        return ""
    middle = _middle(values.sample)
    tissue = middle[middle > values.lowest]
    if values.lowest > -5 and low < 0.1 * high and len(tissue) and np.median(tissue) > _SOFT[1]:
        return "without the peaks of air and soft tissue"
    # CT that was clipped at 0 has such a background too, but then it is flat, and bone is far brighter or clipped.
    is_flat, is_capped = values.share((0, 0)) > 0.2 and values.lowest == 0, values.share((values.highest,) * 2) > 0.005
    is_clipped_ct = is_flat and (is_capped or (len(tissue) and 15 < np.median(tissue) < min(120, high / 4)))
    return "and the background is at 0, not at -1000" if _has_dark_background(values) and not is_clipped_ct else ""


def _if_wrapped(values: _Values) -> _Finding | None:
    for top in (4096, 65536) if values.lowest >= 0 else ():
        air, soft = values.share(_AIR, top), values.share((0, _SOFT[1]))
        is_apart = values.share((2000, top - 1100)) < 0.005 and values.share((200, 2000)) < soft
        if values.highest < top and min(air, soft) >= 0.02 and is_apart:
            return Kind.WRAPPED, 0, f"negative values seem to be stored as {top} plus the value, which makes air white"
    return None


def _middle(sample: np.ndarray) -> np.ndarray:
    rows, columns = (slice(n // 4, n - n // 4) for n in sample.shape[1:])
    return sample[:, rows, columns]
