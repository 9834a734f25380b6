"""In text mode, Windows takes a final byte 0x1A for the end of a file, and cuts it off."""

import os
from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import ct, save_nifti, voxels

BINARY = 1 << 30


@pytest.fixture
def text_mode(monkeypatch):
    """Elsewhere, `os.open` is made to do to any file what Microsoft's C runtime does to one that it may write."""

    def open_like_windows(path, flags, *more, real=os.open, **options):  # noqa: TID251
        if not (flags & BINARY or options) and Path(path).is_file() and Path(path).read_bytes().endswith(b"\x1a"):
            os.truncate(path, Path(path).stat().st_size - 1)
        return real(path, flags & ~BINARY, *more, **options)

    if os.name != "nt":
        monkeypatch.setattr(os, "O_BINARY", BINARY, raising=False)
        monkeypatch.setattr(os, "open", open_like_windows)


@pytest.mark.parametrize("name", ["b.nii", "b.mhd", "b.nrrd"])
def test_a_result_keeps_its_last_byte(tmp_path, text_mode, name):
    values = ct()
    values[-1, -1, -1] = 0x1A00
    whe.convert(save_nifti(tmp_path / "a.nii", values), tmp_path / name, compress=False)
    assert (tmp_path / name.replace(".mhd", ".raw")).read_bytes().endswith(b"\x1a")
    assert np.array_equal(voxels(tmp_path / name), values)
