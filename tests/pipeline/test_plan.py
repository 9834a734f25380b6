import json
import re

import numpy as np
import pytest
import zarr

import whe_dask as whe
from tests.support.scans import SPACING, ct, names, save_nifti, voxels
from whe_dask.pipeline.execution.resources import container_memory, memory_limit


def blank(tmp_path, shape):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(1, *shape[1:]), dtype="i2")
    return tmp_path / "a.zarr"


@pytest.mark.parametrize("settings", [{}, {"mode": "volume"}, {"preset": "paper"}], ids=str)
def test_a_refusal_names_the_smallest_limit_that_would_do(tmp_path, settings):
    job = {"source": blank(tmp_path, (2000, 512, 512)), "target": tmp_path / "b.zarr", "workers": 8, **settings}
    with pytest.raises(whe.WheError) as caught:
        whe.process(memory="100MB", **job)
    least = int(re.search(r"Give --memory (\d+)MB", str(caught.value))[1])
    assert whe.process(memory=f"{least}MB", dry_run=True, **job).plan.workers == 1
    with pytest.raises(whe.WheError):
        whe.process(memory=f"{least - 1}MB", dry_run=True, **job)
    assert names(tmp_path) == ["a.zarr"]


def test_more_memory_buys_more_workers_and_a_full_body_scan_is_hundreds_of_files(tmp_path):
    source = blank(tmp_path, (2000, 512, 512))
    plans = [whe.process(source, tmp_path / "b.zarr", memory=m, workers=64, dry_run=True).plan for m in ("1GB", "8GB")]
    assert 1 < plans[0].workers < plans[1].workers
    assert all(plan.memory <= plan.memory_limit and plan.slabs <= 128 for plan in plans)


def test_one_exact_slice_is_shared_among_the_workers(tmp_path, cli):
    printed = cli(
        "map",
        blank(tmp_path, (1, 512, 512)),
        tmp_path / "b.png",
        "--preset=paper",
        "--workers=4",
        "--dry-run",
        "--json",
    )
    plan = json.loads(printed.out)["plan"]
    assert plan["parts"] >= plan["workers"] == 4


@pytest.mark.parametrize(
    ("shape", "options", "parts", "workers"),
    [
        ((1, 512, 512), {"workers": 1}, 1, 1),
        ((1, 512, 512), {"workers": 2}, 16, 2),
        ((1, 512, 512), {"workers": 12}, 12, 12),  # Sixteen would take two rounds, the second nearly idle.
        ((3, 512, 512), {"workers": 2}, 6, 2),
        ((16, 512, 512), {"workers": 2}, 1, 2),
        ((300, 512, 512), {"workers": 64, "memory": "64GB"}, 2, 64),
        ((2048, 512, 512), {"workers": 300, "memory": "64GB"}, 1, 128),  # One worker for each slab.
        ((1, 64, 64), {"workers": 2}, 2, 2),
        ((1, 2048, 2048), {"workers": 2}, 2, 2),
        ((3, 512, 512), {"workers": 2, "downscale": 4}, 1, 2),
    ],
    ids=str,
)
def test_few_exact_slices_make_several_tasks_for_each_worker_where_that_is_cheap(
    tmp_path, shape, options, parts, workers
):
    job = {"preset": "paper", "memory": "8GB", "dry_run": True, **options}
    plan = whe.process(blank(tmp_path, shape), tmp_path / "b.zarr", **job).plan
    assert (plan.parts, plan.workers) == (parts, workers)


def test_the_tightest_plan_gives_the_same_bytes(tmp_path):
    values = ct((30, 100, 110))
    job = {
        "source": save_nifti(tmp_path / "a.nii.gz", values),
        "target": tmp_path / "b.zarr",
        "mode": "volume",
        "mask": "body",
    }
    with pytest.raises(whe.WheError) as caught:
        whe.process(memory="1MB", **job)
    plan = whe.process(memory=re.search(r"--memory (\w+)", str(caught.value))[1], **job).plan
    assert plan.level_block < 1024
    assert np.array_equal(
        voxels(tmp_path / "b.zarr"), whe.tone_map(values, spacing=SPACING, mode="volume", mask="body")
    )


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/jobs/7", {"memory.max": "max", "jobs/memory.max": "500", "jobs/7/memory.max": "900"}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "500"}),
    ],
)
def test_container_limits(tmp_path, line, files):
    for name, text in {"membership": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_memory(tmp_path, tmp_path / "membership") == 500


@pytest.mark.parametrize("text", ["lots", "GB", "-1GB", 0, float("nan"), float("inf"), True])
def test_bad_memory(text):
    with pytest.raises(whe.WheError, match="such as 1GB"):
        memory_limit(text)
