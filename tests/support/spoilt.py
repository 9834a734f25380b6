"""Datasets with planted defects, cut from real scans. `python -m tests.support.spoilt DATA` prints what is found."""

import json
import logging
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import whe_dask as whe

# The scan, the slices of one case, and where its label comes from.
SOURCES = {
    "chest": ("nifti/chest.nii.gz", 40),
    "abdomen": ("dicom/abdomen", 26),
    "head": ("dicom/head-tilted-uneven", 28),
    "thigh": ("lesions/sarcoma.nii.gz", 36),
    "pelvis": ("nifti/sarcoma-float32.nii.gz", 36),
    "contrast": ("lesions/solid-nodule.nii.gz", 14),
}


@dataclass(frozen=True)
class Case:
    """In the order (slice, row, column), stored as DICOM is."""

    values: np.ndarray
    labels: np.ndarray | None
    spacing: tuple
    is_reoriented: bool = False
    label_shift: float = 0

    def save(self, folder, name, split="Tr"):
        for kind, values, shift in (("images", self.values, 0), ("labels", self.labels, self.label_shift)):
            if values is not None:
                affine = np.diag([-self.spacing[2], -self.spacing[1], self.spacing[0], 1.0])
                affine[0, 3] = shift
                image = nib.Nifti1Image(values.T, affine)
                (folder / f"{kind}{split}").mkdir(parents=True, exist_ok=True)
                image = nib.as_closest_canonical(image) if self.is_reoriented else image
                nib.save(image, folder / f"{kind}{split}/{name}.nii")


def load(data, kind):
    volume = whe.open_volume(data / SOURCES[kind][0])
    return volume.data.compute().clip(-1024).astype(np.int16), volume.spacing


def sound(scan, spacing, depth, rng):
    """Some of its slices, moved, with another spacing and a little noise. A ball in soft tissue is labelled."""
    start, (y, x), step = rng.integers(len(scan) - depth + 1), rng.integers(12, size=2), 1 + (scan.shape[1] > 256)
    values = scan[start : start + depth, y : y - 12 : step, x : x - 12 : step]
    values = (values + rng.normal(0, rng.uniform(1, 4), values.shape)).round().astype(np.int16)
    spacing = tuple(np.multiply(spacing, (1, step, step)) * rng.uniform(0.9, 1.1))
    is_soft = (np.abs(ndimage.uniform_filter(values[depth // 2 - 1 :][:3].astype(float), (1, 5, 5)) - 50) < 60).all(0)
    centre = np.unravel_index(ndimage.distance_transform_edt(is_soft).argmax(), is_soft.shape)
    return Case(values, ball(values.shape, (depth // 2, *centre), rng.uniform(6.5, 8.5), spacing).astype("u1"), spacing)


def ball(shape, centre, radius, spacing):
    return (
        sum(
            ((at - own) * step) ** 2
            for at, own, step in zip(np.ogrid[tuple(map(slice, shape))], centre, spacing, strict=True)
        )
        <= radius**2
    )


def _middle(case):
    return np.argwhere(case.labels).mean(axis=0).round()


def _slices(change):
    def spoil(case, strength, rng):
        values = case.values.copy()
        change(values, int(rng.integers(2, len(values) // 3)), strength, rng)
        return replace(case, values=values)

    return spoil


def _blank(values, at, strength, rng):
    count, value = strength
    values[at : at + count] = rng.normal(-1000, 10, values.shape[1:]) if value == "air" else value


def _repeat(values, at, count, rng):
    values[at + 1 : at + 1 + count] = values[at]


def _swap(values, at, apart, rng):
    values[[at, at + apart]] = values[[at + apart, at]]


def _values(change):
    return lambda case, strength, rng: replace(case, values=np.asarray(change(case, strength, rng)).astype(np.int16))


def _labels(change):
    return lambda case, strength, rng: replace(case, labels=change(case, strength))


def _moved_into(case, hu):
    """The label, at the deepest place of its slice that has about this value. For air that is outside the body."""
    z = int(_middle(case)[0])
    is_like = np.abs(ndimage.uniform_filter(case.values[z].astype(float), 3) - hu) < 45
    is_like &= (hu > -950) | ~ndimage.binary_fill_holes(case.values[z] > -500)
    centre = np.unravel_index(ndimage.distance_transform_edt(is_like).argmax(), is_like.shape)
    return ball(case.labels.shape, (z, *centre), 7.5, case.spacing).astype("u1")


# For each finding: how a case is spoilt, and the strengths from the weakest on.
DEFECTS: dict[str, tuple[Callable, tuple]] = {
    "blank-slices": (_slices(_blank), ((1, "air"), (1, -1024), (1, 0), (5, 0))),
    "repeated-slices": (_slices(_repeat), (1, 4)),
    "slice-order": (_slices(_swap), (1, 2, 8)),
    "noise": (
        _values(lambda case, sigma, rng: case.values + rng.normal(0, sigma, case.values.shape)),
        (25, 50, 100, 200),
    ),
    "metal": (
        _values(
            lambda case, mm, _: np.where(ball(case.values.shape, _middle(case), mm, case.spacing), 3071, case.values)
        ),
        (2, 3, 6),
    ),
    "clipped": (
        _values(lambda case, ends, _: case.values.clip(*ends)),
        ((-1024, 1000), (-1024, 400), (-500, 3071), (-160, 240)),
    ),
    "offset": (_values(lambda case, offset, _: case.values + offset), (30, 50, -100, 200, 1024)),
    "spacing": (
        lambda case, factor, _: replace(case, spacing=tuple(np.multiply(case.spacing, factor))),
        ((1, 1.6, 1.6), (2.2, 1, 1), (3, 3, 3), (0.1, 0.1, 0.1)),
    ),
    "extent": (
        lambda case, share, _: replace(
            case,
            values=case.values[
                (own := np.abs(np.arange(len(case.values)) - _middle(case)[0]) < share * len(case.values) / 2)
            ],
            labels=case.labels[own],
        ),
        (0.45, 0.25),
    ),
    "orientation": (lambda case, _, __: replace(case, is_reoriented=True), ("RAS",)),
    "mirrored": (
        lambda case, axis, _: replace(case, values=np.flip(case.values, axis), labels=np.flip(case.labels, axis)),
        (2, 0, 1),
    ),
    "label-missing": (_labels(lambda *_: None), ("none",)),
    "label-empty": (_labels(lambda case, _: case.labels * 0), ("zeros",)),
    "label-values": (_labels(lambda case, value: case.labels * value), (2, 255)),
    "label-outside": (_labels(_moved_into), (-1000,)),
    "label-size": (
        _labels(
            lambda case, factor: ball(case.labels.shape, _middle(case), 7.5 * factor ** (1 / 3), case.spacing).astype(
                "u1"
            )
        ),
        (3, 5, 0.1, 20),
    ),
    "label-density": (_labels(_moved_into), (-100,)),
    "label-header": (lambda case, mm, _: replace(case, label_shift=mm), (1, 100)),
}


def findings(folder, **options):
    """The names of each scan's findings, by its name."""
    (folder / "in/dataset.json").write_text(json.dumps({"labels": {"background": 0, "lesion": 1}}))
    reports = whe.process_many(folder / "in", folder / "out", check=True, **options or {"convert": True})
    return {Path(each.source).stem: {own.name for own in each.findings} for each in reports if each.role != "label"}


def trial(scans, counts, defects, rng, depth=None):
    """The findings of so many sound cases of each kind, and of one case for each (kind, finding, strength)."""
    makers = {kind: partial(sound, *scan, depth or SOURCES[kind][1], rng) for kind, scan in scans.items()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind, count in counts.items():
            for number in range(count):
                makers[kind]().save(folder / "in", f"{kind}{number}")
        for number, (kind, finding, strength) in enumerate(defects):
            DEFECTS[finding][0](makers[kind](), strength, rng).save(folder / "in", f"spoilt{number}")
        found = findings(folder)
    spoilt = [found.pop(f"spoilt{number}") for number in range(len(defects))]
    return found, spoilt


def main():
    """Each kind of scan is spoilt in turn, among sound cases of all kinds."""
    logging.disable()
    scans, rng = (
        {kind: load(Path(sys.argv[1]), kind) for kind in SOURCES},
        np.random.default_rng(int(sys.argv[2]) if sys.argv[2:] else 0),
    )
    seen, alarms = {}, []
    for kind in SOURCES:
        for level in range(max(len(strengths) for _, strengths in DEFECTS.values())):
            defects = [(kind, name, strengths[level]) for name, (_, strengths) in DEFECTS.items() if strengths[level:]]
            sound_cases, spoilt = trial(scans, dict.fromkeys(SOURCES, 4) | {kind: 16}, defects, rng)
            alarms += sound_cases.items()
            for (_, name, strength), own in zip(defects, spoilt, strict=True):
                seen.setdefault((name, str(strength)), []).extend([] if name in own else [f"{kind} {sorted(own)}"])
    for (name, strength), missed in sorted(seen.items(), key=lambda each: list(DEFECTS).index(each[0][0])):
        print(f"{name:<16}{strength:<18}{len(SOURCES) - len(missed)} of {len(SOURCES)}  {'; '.join(missed)}")
    kinds = Counter((name.rstrip("0123456789"), each) for name, own in alarms for each in own)
    print(f"{sum(bool(own) for _, own in alarms)} of {len(alarms)} sound cases are flagged: {dict(kinds)}")


if __name__ == "__main__":
    main()
