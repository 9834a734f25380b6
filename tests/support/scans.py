"""Small scans, written by other libraries than ours."""

from functools import cache

import nibabel as nib
import numpy as np
import zarr

import whe_dask as whe
from whe_dask.quality.phantom import chest_and_head

HU = (-1024, 3071)
# i, j, k to RAS+, for a scan stored as DICOM is.
LPS = np.array([[-0.75, 0, 0, 10], [0, -0.75, 0, 20], [0, 0, 2.5, -30], [0, 0, 0, 1]])
SPACING = (2.5, 0.75, 0.75)
STORAGE = {"LPS": [[0, 1], [1, 1], [2, 1]], "RAS": [[0, -1], [1, -1], [2, 1]], "sagittal": [[2, -1], [0, 1], [1, -1]]}

# Each size is made once. Its voxels must not be changed.
phantom = cache(chest_and_head)


def ct(shape=(6, 24, 20), seed=0):
    """Noisy air around a lopsided body with lung and bone, as (slice, row, column)."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    values = np.where(x**2 + y**2 < 0.6, 40 + 30 * z, -980)
    values = np.where((x + 0.3) ** 2 + (y - 0.1 * z) ** 2 < 0.06, -800, values)
    values = np.where((x - 0.3) ** 2 + (y - 0.3) ** 2 < 0.03, 900, values)
    return (values + np.random.default_rng(seed).integers(-25, 25, shape)).astype(np.int16)


def torso(shape=(4, 96, 96), noise=12, seed=0):
    """Like real CT in its peaks: air at −1000 that is clipped at −1024, fat, organ, lung and bone."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[1:]), indexing="ij")
    values = np.select(
        [np.hypot(x + 0.35, y) < 0.27, np.hypot(x - 0.2, y - 0.35) < 0.16, np.hypot(x, y) < 0.7, np.hypot(x, y) < 0.88],
        [-820, 500, 70, -95],
        -1000,
    )
    return np.rint(values + np.random.default_rng(seed).normal(0, noise, shape)).clip(-1024).astype(np.int16)


def padded(values, padding):
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in values.shape[-2:]), indexing="ij")
    return np.where(np.hypot(x, y) < 1.05, values, padding)


def marked(storage):
    """A nibabel image of air, with a bright rod on the patient's left that reaches to the front and the top."""
    values = np.full((12, 40, 40), -1000, np.int16)
    values[5:, 4:22, 30:36] = 1000
    assert (LPS @ [33, 10, 8, 1] - LPS @ [20, 20, 6, 1])[0] < 0  # RAS+ x falls towards the left.
    return nib.Nifti1Image(values.T, LPS).as_reoriented(STORAGE[storage])


def save_nifti(path, values, affine=LPS, kind=nib.Nifti1Image):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(kind(values.T, affine, dtype=values.dtype), path)
    return path


def save_zarr(path, values, chunks="auto", **options):
    zarr.create_array(path, data=values, chunks=chunks, **options)
    return path


def voxels(source, **options):
    return whe.open_volume(source, **options).data.compute(scheduler="sync")


def nifti_values(path):
    return np.asarray(nib.load(path, mmap=False).dataobj).T


def contents(path):
    """The bytes of a file, or of each file in a folder."""
    if path.is_file():
        return path.read_bytes()
    return {file.relative_to(path): file.read_bytes() for file in sorted(path.rglob("*")) if file.is_file()}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


def head(shape=(2, 120, 110), noise=4, seed=0):
    """Scalp, skull and brain with a bleed, and in front of them a face of fat and muscle."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[1:]), indexing="ij")
    radius, face = np.hypot(x, (y - 0.2) / 0.85), (abs(x) < 0.45) & (y > -0.95) & (y < 0)
    values = np.select(
        [np.hypot(x - 0.3, y - 0.3) < 0.13, radius < 0.68, radius < 0.8, face & (x < 0), face | (radius < 0.88)],
        [68, 32, 1100, 55, -95],
        -1000,
    )
    return np.rint(values + np.random.default_rng(seed).normal(0, noise, shape)).clip(-1024).astype(np.int16)
