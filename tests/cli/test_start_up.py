"""The `whe` command loads only what it needs, and the library leaves its host's imports alone."""

import subprocess
import sys
from importlib import metadata

import numpy as np
from packaging.requirements import Requirement

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import save_nifti, torso, voxels

# With all that these require.
MAY_IMPORT = ("click", "dask", "isal", "nibabel", "numba", "numpy", "psutil", "pyfftw")
# Dask takes the one and numba the other, where they are installed.
OPTIONAL = ("tblib", "colorama")

_COMMAND = """
import atexit, sys
before = set(sys.modules)
atexit.register(lambda: print(*(name for name in set(sys.modules) - before if hasattr(sys.modules[name], "__file__"))))
from whe_dask.cli import main
main()
"""


def python(*arguments):
    done = subprocess.run([sys.executable, "-c", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def with_requirements(name):
    yield metadata.distribution(name).name
    for each in map(Requirement, metadata.requires(name) or ()):
        if not each.marker or each.marker.evaluate({"extra": ""}):
            yield from with_requirements(each.name)


def test_what_a_usual_run_imports(tmp_path):
    source = save_nifti(tmp_path / "a.nii.gz", torso())
    modules = python(_COMMAND, "map", source, tmp_path / "b.nii.gz", "--preset", "ct2")[-1].split()
    allowed = {"whe-dask", *OPTIONAL, *(each for name in MAY_IMPORT for each in with_requirements(name))}
    others = {name for name, owners in metadata.packages_distributions().items() if allowed.isdisjoint(owners)}
    assert "pyfftw" in modules and others.intersection(modules) == set() and "dask.array" not in modules


def test_a_run_still_gets_what_it_needs_itself(tmp_path):
    source, mask = dicom.save(tmp_path / "a", dicom.slices(torso())), "body"
    modules = python(_COMMAND, "map", source, tmp_path / "b.nii", "--preset", "ct2", "--mask", mask)[-1].split()
    assert {"pydicom", "scipy.ndimage", "nibabel"} <= set(modules)
    whe.process(source, tmp_path / "c.nii", preset="ct2", mask=mask)
    assert np.array_equal(voxels(tmp_path / "b.nii"), voxels(tmp_path / "c.nii"))


def test_a_host_program_keeps_the_optional_parts_of_its_libraries(tmp_path):
    host = """
import sys, whe_dask as whe
whe.process(sys.argv[1], sys.argv[2], preset="ct2")
import pyfftw.interfaces as interfaces, nibabel.nifti1
print(hasattr(interfaces, "scipy_fft"), hasattr(interfaces, "dask_fft"), "pydicom" in sys.modules)
"""
    assert python(host, save_nifti(tmp_path / "a.nii", torso()), tmp_path / "b.nii") == ["True True True"]
