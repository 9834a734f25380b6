"""Small scans, written by other libraries than ours."""

import nibabel as nib
import numpy as np
import zarr

import whe_dask as whe

HU = (-1024, 3071)
# i, j, k to RAS+, for a scan stored as DICOM is.
LPS = np.array([[-0.75, 0, 0, 10], [0, -0.75, 0, 20], [0, 0, 2.5, -30], [0, 0, 0, 1]])
SPACING = (2.5, 0.75, 0.75)


def ct(shape=(6, 24, 20), seed=0):
    """Noisy air around a lopsided body with lung and bone, as (slice, row, column)."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    values = np.where(x**2 + y**2 < 0.6, 40 + 30 * z, -980)
    values = np.where((x + 0.3) ** 2 + (y - 0.1 * z) ** 2 < 0.06, -800, values)
    values = np.where((x - 0.3) ** 2 + (y - 0.3) ** 2 < 0.03, 900, values)
    return (values + np.random.default_rng(seed).integers(-25, 25, shape)).astype(np.int16)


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
    return np.asarray(nib.load(path).dataobj).T


def contents(path):
    """The bytes of a file, or of each file in a folder."""
    if path.is_file():
        return path.read_bytes()
    return {file.relative_to(path): file.read_bytes() for file in sorted(path.rglob("*")) if file.is_file()}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))
