"""The findings: one small function for each, in one table. docs/datasets.md has that table in words."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from whe_dask.batch.check.cases import Case, OddRegion
from whe_dask.batch.check.comparing import FEWEST_CASES
from whe_dask.batch.check.statistics import LabelMap, Region, Statistics
from whe_dask.method.tally import slices_in_words
from whe_dask.pipeline.report import Finding

LEAK = "train-test-duplicate"

# Less is a clip, a wire or a filling, which many sound scans have.
_METAL_MM3 = 50
# Sound CT ends at air or below, and at 3071 HU or above.
_UNCLIPPED_HU = (-900, 2900)
_OUTSIDE_SHARE = 0.1
_MOST_NAMED, _MOST_RUNS = 3, 6


class Said(NamedTuple):
    """A sentence without its end; the slices that it concerns, the first of them to be shown; and a voxel to show."""

    text: str
    slices: Sequence[int] = ()
    voxel: Sequence[int] = ()


def _blank(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.blank:
        yield Said(f"{len(scan.blank)} of {scan.shape[0]} slices are blank", scan.blank)


def _blank_ends(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.blank_ends:
        yield Said(f"The body is cut off by {len(scan.blank_ends)} slices of one value", scan.blank_ends)


def _repeated(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.repeated:
        yield Said(f"{len(scan.repeated)} slices equal another", scan.repeated)


def _order(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.out_of_order:
        yield Said(f"{len(scan.out_of_order)} slices do not follow from their neighbours", scan.out_of_order)


def _noise(scan: Statistics, case: Case) -> Iterator[Said]:
    own, usual = case.unusual.get("noise", (0, 0))
    if own > usual:
        unit = "HU" if scan.is_ct else "thousandths of its range"
        yield Said(f"Its noise is {own:.0f} {unit}, and that of similar scans {usual:.0f}")


def _metal(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.metal >= _METAL_MM3:
        yield Said(f"{scan.metal:.0f} mm³ are denser than bone, with a sharp edge", scan.metal_slices)


def _clipped(scan: Statistics, case: Case) -> Iterator[Said]:
    are_short = scan.lowest > _UNCLIPPED_HU[0], scan.highest < _UNCLIPPED_HU[1]
    for end, share, is_short in zip((scan.lowest, scan.highest), scan.clipped, are_short, strict=True):
        if scan.is_ct and share and is_short:
            yield Said(f"The values end at {end:g} HU, where {100 * share:.2g}% of the voxels pile up")


def _offset(scan: Statistics, case: Case) -> Iterator[Said]:
    if scan.offset:
        yield Said(f"The values are about {abs(scan.offset):g} {'above' if scan.offset > 0 else 'below'} HU")


def _measures(unit: str, *names: str) -> Callable[[Statistics, Case], Iterator[Said]]:
    def unusual(scan: Statistics, case: Case) -> Iterator[Said]:
        for name in filter(case.unusual.__contains__, names):
            own, usual = (f"{float(f'{each:.3g}'):g}" for each in case.unusual[name])
            yield Said(
                f"Its {name} is {own}{'' if name == 'pixel aspect' else unit}, and that of similar scans {usual}"
            )

    return unusual


def _orientation(scan: Statistics, case: Case) -> Iterator[Said]:
    if case.usual_orientation:
        yield Said(
            f"Its axes are stored as {scan.orientation or 'unknown'}, and most scans' as {case.usual_orientation}"
        )


def _mirrored(scan: Statistics, case: Case) -> Iterator[Said]:
    if case.mirrored:
        yield Said(f"Beside similar scans, it looks mirrored from {' and from '.join(case.mirrored)}")


def _duplicate(scan: Statistics, case: Case) -> Iterator[Said]:
    if case.copies:
        yield Said(f"It has the same voxels as {' and '.join(each.name for each in case.copies)}")


def _leak(scan: Statistics, case: Case) -> Iterator[Said]:
    for other in case.copies:
        if case.split and other.split not in ("", case.split):
            yield Said(
                f"THE SAME SCAN IS IN THE {case.split.upper()} AND THE {other.split.upper()} SET: see {other.name}"
            )


def _no_label(scan: Statistics, case: Case) -> Iterator[Said]:
    if case.lacks_labels:
        yield Said("It has no label map, unlike the other cases")


def _empty_label(scan: Statistics, case: Case) -> Iterator[Said]:
    """With a file for each organ, some are empty in most cases."""
    if scan.labels and not any(each.regions or each.problem for each in scan.labels):
        yield Said(f"Nothing is labelled in {scan.labels[0].name}{' or in the other files' if scan.labels[1:] else ''}")


def _label_values(scan: Statistics, case: Case) -> Iterator[Said]:
    for labels, region in _regions(scan) if case.listed_labels else ():
        if region.value not in (case.listed_labels or ()):
            yield _of_region(labels, region, "is not in dataset.json")


def _label_outside(scan: Statistics, case: Case) -> Iterator[Said]:
    for labels, region in _regions(scan):
        if region.outside > _OUTSIDE_SHARE:
            yield _of_region(labels, region, f"lies to {region.outside:.0%} in the air outside the body")


def _odd_regions(found: Iterable[OddRegion], verb: str, unit: str) -> Iterator[Said]:
    for labels, region, *figures in found:
        own, usual = (f"{float(f'{each:.3g}'):g} {unit}" for each in figures)
        yield _of_region(labels, region, f"{verb} {own}, and in other cases {usual}")


def _label_header(scan: Statistics, case: Case) -> Iterator[Said]:
    for labels in scan.labels:
        if labels.is_overruled:
            yield Said(f"The header of {labels.name} disagrees with the scan's, so it is placed voxel for voxel")


def _label_unusable(scan: Statistics, case: Case) -> Iterator[Said]:
    return (Said(each.problem.removesuffix(".")) for each in scan.labels if each.problem)


def _regions(scan: Statistics) -> Iterator[tuple[LabelMap, Region]]:
    return ((labels, region) for labels in scan.labels for region in labels.regions)


def _of_region(labels: LabelMap, region: Region, text: str) -> Said:
    first, last = region.slices
    return Said(f"Label {region.value} of {labels.name} {text}", range(first, last + 1), region.voxel)


class Rule(NamedTuple):
    """If most of a dataset has a finding that `may_be_custom`, it was made so on purpose, and no case is flagged."""

    find: Callable[[Statistics, Case], Iterable[Said]]
    may_be_custom: bool = False


# The gravest first.
RULES = {
    LEAK: Rule(_leak),
    "duplicate": Rule(_duplicate),
    "blank-slices": Rule(_blank),
    "blank-ends": Rule(_blank_ends, may_be_custom=True),
    "repeated-slices": Rule(_repeated),
    "slice-order": Rule(_order),
    "noise": Rule(_noise),
    "metal": Rule(_metal, may_be_custom=True),
    "clipped": Rule(_clipped, may_be_custom=True),
    "offset": Rule(_offset, may_be_custom=True),
    "spacing": Rule(_measures(" mm", "slice gap", "pixel size", "pixel aspect")),
    "extent": Rule(_measures(" mm", "length", "width")),
    "orientation": Rule(_orientation),
    "mirrored": Rule(_mirrored),
    "label-missing": Rule(_no_label),
    "label-unusable": Rule(_label_unusable),
    "label-empty": Rule(_empty_label, may_be_custom=True),
    "label-values": Rule(_label_values),
    "label-outside": Rule(_label_outside),
    "label-size": Rule(lambda _, case: _odd_regions(case.odd_sizes, "has", "ml")),
    "label-density": Rule(lambda _, case: _odd_regions(case.odd_densities, "lies on a mean of", "HU")),
    "label-header": Rule(_label_header),
}
NOT_CT = Finding("not-hu", "Its values are not in Hounsfield units, unlike the other cases'.")


def findings_of(cases: list[Case]) -> tuple[list[list[Finding]], list[str]]:
    """Those of each case, once the cases have been compared; and the names of the dataset's customs."""
    found: list[list[Finding]] = [[NOT_CT] if case.usual_kind == "CT" else [] for case in cases]
    measured = [(case.statistics, case, own) for case, own in zip(cases, found, strict=True) if case.statistics]
    customs = []
    for name, rule in RULES.items():
        hits = [(scan, said, own) for scan, case, own in measured if (said := list(rule.find(scan, case)))]
        if rule.may_be_custom and len(measured) >= FEWEST_CASES and len(hits) > len(measured) / 2:
            customs.append(name)
            continue
        for scan, said, own in hits:
            own.append(_finding(name, said, scan))
    return found, customs


def _finding(name: str, said: list[Said], scan: Statistics) -> Finding:
    sentences = [f"{each.text}{_where(each.slices, scan)}." for each in said[:_MOST_NAMED]]
    if len(said) > _MOST_NAMED:
        sentences.append(f"There are {len(said) - _MOST_NAMED} more.")
    first, middle = said[0], [n // 2 for n in scan.shape[1:]]
    voxel = first.voxel or ([first.slices[0], *middle] if first.slices else ())
    return Finding(name, " ".join(sentences), tuple(sorted({z for each in said for z in each.slices})), tuple(voxel))


def _where(slices: Sequence[int], scan: Statistics) -> str:
    def in_words(numbers: Iterable[int]) -> str:
        runs = slices_in_words(numbers).split(", ")
        return ", ".join(runs[:_MOST_RUNS]) + (" and more" if runs[_MOST_RUNS:] else "")

    if not slices or scan.shape[0] == 1:
        return ""
    if not scan.counts_backwards:
        return f": {in_words(slices)} {scan.counted}"
    return (
        f": {in_words(scan.shape[0] - 1 - z for z in slices)} {scan.counted}, or {in_words(slices)} in the file's order"
    )
