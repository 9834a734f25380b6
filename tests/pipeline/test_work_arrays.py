"""What an interrupted run leaves on the disk opens with the zarr library."""

import numpy as np
import pytest
import zarr

import whe_dask as whe
from tests.support.processes import interrupt_after
from tests.support.scans import SPACING, ct, save_nifti
from whe_dask.storage.chunks import work_array

VALUES = ct((29, 180, 190))


@pytest.mark.parametrize(("name", "result"), [("b.nii.gz", "slabs"), ("b.zarr", "result")])
def test_the_copy_the_histogram_and_the_unfinished_result(tmp_path, name, result):
    source = save_nifti(tmp_path / "a.nii.gz", VALUES)
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, tmp_path / name, mode="volume", workers=1, progress=interrupt_after("Mapping", 3))
    (work,) = tmp_path.glob(".*.whe-work/*")
    assert np.array_equal(zarr.open(work / "source", mode="r")[0], VALUES)
    counts = zarr.open(next(work.glob("h*/c")), mode="r")[:]
    assert counts.sum() == pytest.approx(VALUES.size, rel=1e-4)
    unfinished = zarr.open(work / result, mode="r")
    slices = unfinished["0"][:] if name == "b.zarr" else unfinished[0]
    is_done = slices.any(axis=(1, 2))
    assert 0 < is_done.sum() < len(VALUES)
    assert np.array_equal(slices[is_done], whe.tone_map(VALUES, spacing=SPACING, mode="volume")[is_done])


@pytest.mark.parametrize("dtype", ["bool", "u1", ">i2", "f2", "f8"])
def test_any_type_in_chunks_that_do_not_divide_the_shape(tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 99, (2, 7, 5, 9)).astype(dtype)
    array = work_array(str(tmp_path), values.shape, (1, 3, 4, 20), values.dtype)
    array.write((slice(None),), values)
    assert np.array_equal(zarr.open(tmp_path, mode="r")[:], values)
    for where in (np.s_[1:2, 2:7, 1:5], np.s_[0:2, 6:7], np.s_[0:1, 3:6, 0:4]):
        assert np.array_equal(array[where], values[where])
