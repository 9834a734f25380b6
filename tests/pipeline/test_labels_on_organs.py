"""A property of every batch: a label map that it writes lies on its organ, or the run names it."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.support.labels import HEADERS, ORGAN, STYLES, marked_scan, save_labels
from tests.support.scans import LPS, STORAGE, save_nifti
from tests.support.trees import TILTED


def _save_dataset(root, rng):
    """Returns the path of each label map's scan, or None if that is missing."""
    scans = {}
    for part in rng.choice([[""], ["all/"]] if rng.random() < 0.7 else [["train/", "test/"]]):
        scan, label = (f"{root}/{part}{each}.nii.gz" for each in STYLES[rng.choice(list(STYLES))])
        for number in rng.choice([1, 2, 10, 12, 21, 251, 252], rng.integers(1, 5), replace=False):
            values, labels = marked_scan(rng.integers(1 << 30), (8, 40, rng.choice([36, 40])))
            affine = (TILTED if rng.random() < 0.2 else LPS) + np.eye(4, k=3) * rng.integers(-3, 4)
            header = rng.choice(HEADERS)
            if rng.random() < 0.2 and header in ("same", "identity"):
                order = STORAGE["sagittal"]
                turned = [nib.Nifti1Image(each.T, affine).as_reoriented(order) for each in (values, labels)]
                values, labels, affine = *(np.asarray(each.dataobj).T for each in turned), turned[0].affine
            path = save_labels(Path(label.format(number)), labels, header, affine)
            scans[str(path)] = (
                str(save_nifti(Path(scan.format(number)), values, affine)) if rng.random() < 0.85 else None
            )
    return scans


def _read(path):
    """The voxels as they are stored, and what the header says of their places."""
    if path.endswith(".nii.gz"):
        return np.asarray(nib.load(path).dataobj).T, nib.load(path).affine
    image = sitk.ReadImage(path)
    return sitk.GetArrayFromImage(image), [*image.GetOrigin(), *image.GetSpacing(), *image.GetDirection()]


@pytest.mark.parametrize("seed", [*range(15), *(pytest.param(n, marks=pytest.mark.heavy) for n in range(15, 40))])
def test_every_label_map_lies_on_its_organ_or_is_named(tmp_path, seed):
    rng = np.random.default_rng(seed)
    scans = _save_dataset(tmp_path / "in", rng)
    format = str(rng.choice(["nii.gz", "nii.gz", "nrrd", "mha"]))
    untilt = bool(format != "nii.gz" or rng.random() < 0.5)
    reports = whe.process_many(
        tmp_path / "in", tmp_path / "out", convert=True, others="convert", format=format, untilt=untilt
    )
    by_source = {each.source: each for each in reports}
    for label, scan in scans.items():
        report = by_source[label]
        assert report.status == "done", report.cause
        if not report.scans:
            assert "not certain which scan" in " ".join(report.notes)
            assert np.array_equal(_read(report.target)[0], _read(label)[0])
            continue
        assert report.scans == (scan,)
        (values, grid), (labels, own_grid) = _read(by_source[scan].target), _read(report.target)
        assert np.allclose(grid, own_grid, atol=1e-3)
        # Untilting interpolates the scan, which blurs the organ's edge.
        assert (values[labels > 0] > 200).all() and labels[np.abs(values - ORGAN) <= 20].mean() > 0.99
