"""Scans with a known organ, and its label map under the headers that real ones have."""

import nibabel as nib
import numpy as np

from tests.support.scans import LPS, STORAGE, torso

ORGAN = 1500
BY_VOXEL = ("identity", "no orientation", "shifted", "mirrored about its origin", "other spacing", "stale sform")
BY_GEOMETRY = ("cropped",)
HEADERS = ("same", "flipped", "exchanged", *BY_VOXEL, *BY_GEOMETRY)


def marked_scan(seed=0, shape=(8, 40, 36)):
    """A scan and the label map of its organ, which is off every axis of symmetry and differs from slice to slice."""
    rng, values, labels = np.random.default_rng(seed), torso(shape, seed=seed), np.zeros(shape, np.uint8)
    top, left = rng.integers(6, 11, 2)
    for z in range(1, shape[0] - 2):
        labels[z, top : top + 3 + z, left : left + 6] = 1
    values[labels > 0] = ORGAN + rng.integers(-20, 20, np.count_nonzero(labels))
    return values, labels


def save_labels(path, values, header, affine=LPS):
    """Save `values`, which were drawn on a scan with this `affine`, in the way that `header` names."""
    image = nib.Nifti1Image(values.T, affine)
    flipped = image.as_reoriented([[0, 1], [1, -1], [2, 1]])
    wrong = {
        "identity": np.eye(4),
        "no orientation": None,
        "shifted": affine @ nib.affines.from_matvec(np.eye(3), (2, 0, 0)),
        "mirrored about its origin": affine * [-1, 1, 1, 1],
        "other spacing": affine * [2, 2, 0.5, 1],
    }
    if header in wrong:
        image = nib.Nifti1Image(values.T, wrong[header])
    elif header == "stale sform":
        image.set_qform(affine, 1)
        image.set_sform(flipped.affine, 1)
    elif header == "cropped":
        image = image.slicer[2:-3, 1:-2, 1:]
    elif header != "same":
        image = flipped if header == "flipped" else image.as_reoriented(STORAGE["sagittal"])
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path
