import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import SPACING, ct, names, nifti_values, save_nifti


@pytest.mark.heavy
def test_the_wheel_works_outside_the_checkout_with_no_writable_cache(tmp_path):
    def python(*arguments, **options):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done

    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=Path(__file__).parents[1],
        check=True,
    )
    # With files in the place of its cache folder and of the home folder, numba has nowhere to write.
    (wheel,) = tmp_path.glob("*.whl")
    installed = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    (installed / "whe_dask/method/fast/__pycache__").touch()
    environment = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment |= {"PYTHONPATH": str(installed), "HOME": str(wheel)}
    assert str(installed) in python("-c", "import whe_dask; print(whe_dask.__file__)", env=environment).stdout
    save_nifti(tmp_path / "a.nii", ct())
    printed = python("-m", "whe_dask", "map", "a.nii", "b.nii", "--preset", "paper", "--preview", env=environment)
    assert "Set NUMBA_CACHE_DIR" in printed.stderr and re.search(r"Compiling: \d+ done after \d+ s", printed.stderr)
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(ct(), spacing=SPACING, preset="paper"))
    assert {"b.preview.html", "b.preview.png"} <= set(names(tmp_path))
