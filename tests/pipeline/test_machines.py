"""Memory, disks and caches as real machines have them."""

import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest

import whe_dask as whe
from tests.support.processes import WHE
from tests.support.scans import ct, names, save_nifti, save_zarr, torso
from whe_dask.pipeline.execution.resources import container_memory, memory_limit

# Linux carries a parent's peak over into its child, so a small process stands between the test and the command.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


@pytest.mark.parametrize(
    ("shape", "target", "limit", "flags"),
    [
        ((1200, 512, 512), "b.nii", 600, ["--preview", "--preset", "all-in-one"]),
        ((200, 512, 512), "b.zarr", 440, ["--preview", "--preset", "ct-colour"]),
        ((2, 1, 4_000_000), "b.nii", 600, []),
    ],
)
@pytest.mark.heavy
def test_a_real_process_stays_within_its_limit(tmp_path, shape, target, limit, flags):
    plane = np.resize(torso((1, 512, 512), noise=12 if limit == 600 else 2), shape[1:])
    values = np.broadcast_to(plane, shape)
    if target == "b.zarr":
        source = save_nifti(tmp_path / "a.nii", values)
    else:
        source = save_zarr(tmp_path / "a.zarr", values, (8, *shape[1:]), compressors=None)
    command = [*WHE, "map", source, tmp_path / target, "--memory", f"{limit}MB", "--workers", "4", *flags]
    done = subprocess.run([sys.executable, "-S", "-c", PEAK, *command], capture_output=True, text=True)
    if needed := re.search(r"needs.*--memory (\d+)MB", done.stderr):  # A refusal keeps the promise too.
        assert shape[1] == 1
        command[command.index(f"{limit}MB")] = f"{needed[1]}MB"
        done = subprocess.run([sys.executable, "-S", "-c", PEAK, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) <= 1e6 * int(needed[1] if needed else limit)
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array], ids=["numpy", "lazy"])
def test_tone_map_refuses_a_histogram_that_cannot_fit(monkeypatch, wrap):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "420")
    with pytest.raises(whe.WheError, match=r"histogram of this volume may need.*Raise downscale"):
        whe.tone_map(wrap(ct((40, 256, 256))), mode="volume", downscale=1)


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "1000"}, {"SLURM_MEM_PER_CPU": "250", "SLURM_CPUS_ON_NODE": "4"}],
    ids=["node", "cpu"],
)
def test_slurms_grant_is_the_default_limit(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory_limit(None) == int(0.9 * 1000 * 2**20)


def test_memory_high_counts(tmp_path):
    for name, text in (("memory.max", "max"), ("memory.high", "700"), ("cgroup", "0::/")):
        (tmp_path / name).write_text(text)
    assert container_memory(tmp_path, tmp_path / "cgroup") == 700


def test_a_volume_too_large_for_the_disk_is_refused_at_once_and_alone(tmp_path, cli, monkeypatch):
    large = save_nifti(tmp_path / "in/a.nii.gz", ct((64, 180, 190)))
    save_nifti(tmp_path / "in/b.nii.gz", ct())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=150_000))
    assert "Free some space" in cli("map", large, tmp_path / "a.nii", code=1).err
    assert names(tmp_path) == ["in"]
    assert [report.status for report in whe.process_many(tmp_path / "in", tmp_path / "out")] == ["failed", "done"]
    assert not list(tmp_path.glob("out/.*.whe-work"))
