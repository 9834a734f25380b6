"""numba's cache may be full, damaged or out of date, and the user is told why a run compiles."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import whe_dask as whe
from tests.support.processes import WHE
from tests.support.scans import save_nifti, torso

_KERNEL = "from whe_dask.method.fast.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
_LOG = "import logging, sys; logging.basicConfig(level='INFO', format='%(message)s', stream=sys.stdout)"


def one_kernel(tmp_path, preamble="", number=21):
    """Runs a kernel in a new process. Returns the messages, the result and the number of hits in the cache."""
    if not (tmp_path / "own.py").exists():
        (tmp_path / "own.py").write_text(_KERNEL)
    code = f"{_LOG}\nimport own\n{preamble}\nprint(own.double({number}), len(own.double.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.posix("limits on the size of files")
def test_a_cache_that_cannot_grow_does_not_fail_the_run(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert one_kernel(tmp_path, full).endswith("42 0\n")


def test_a_damaged_cache_is_made_again(tmp_path):
    assert "for this machine" in one_kernel(tmp_path)
    for ending, kept in (("nbi", 0), ("nbc", 100)):
        (file,) = tmp_path.glob(f"cache/*/*.{ending}")
        os.truncate(file, kept)
        printed = one_kernel(tmp_path)
        assert "was damaged" in printed and printed.endswith("42 0\n")
    assert one_kernel(tmp_path) == "42 1\n"


@pytest.mark.heavy
def test_new_intrinsics_and_new_types_are_compiled_and_explained(tmp_path):
    copy = shutil.copytree(Path(whe.__file__).parent, tmp_path / "whe_dask", ignore=shutil.ignore_patterns("*.nb?"))
    assert one_kernel(tmp_path).endswith("42 0\n") and one_kernel(tmp_path) == "42 1\n"
    assert "this type of voxels" in one_kernel(tmp_path, number=0.5)
    with (copy / "method/fast/simd.py").open("a") as file:
        file.write("# changed\n")
    printed = one_kernel(tmp_path)
    assert "whe-dask has changed" in printed and printed.endswith("42 0\n")


def test_disabled_compiling_is_refused_by_name(tmp_path):
    command = [*WHE, "map", save_nifti(tmp_path / "a.nii", torso()), tmp_path / "b.nii", "--preset", "ct"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert done.returncode == 2 and "Error: NUMBA_DISABLE_JIT is set" in done.stderr


def test_an_internal_error_does_not_look_like_ctrl_c(cli, monkeypatch):
    def fail(*_, **__):
        raise EOFError("Ran out of input")

    monkeypatch.setattr(whe, "process", fail, raising=False)
    said = cli("map", "a.nii", "b.nii", code=1).err
    assert "EOFError" in said and "Interrupted" not in said


@pytest.mark.heavy
def test_after_a_warm_up_no_run_compiles(tmp_path, data):
    def messages(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run([*WHE, *arguments], env=environment, capture_output=True, text=True, check=True).stderr

    assert all(line.startswith(("Compiling", "Warming")) for line in messages("warm-up", "--preset=ct").splitlines())
    for scan, mode in (("dicom/head-tilted-uneven", "slice"), ("nifti/sarcoma-float32.nii.gz", "volume")):
        assert "Compiling" not in messages("map", data / scan, tmp_path / f"{mode}.nii", "--preset=ct", "--mode", mode)
