"""Every route that the planner can choose gives the same voxels, and Dask runs its convolutions."""

import itertools
import re

import numpy as np
import pytest
from dask.callbacks import Callback
from dask.diagnostics import Profiler

import whe_dask as whe
from tests.pipeline.test_cluster import bucket, cluster  # noqa: F401
from tests.support.scans import SPACING, save_nifti, torso, voxels
from whe_dask.method.layers import Layers
from whe_dask.method.slab import Slab

pytestmark = pytest.mark.xdist_group("servers")

VALUES = torso((20, 128, 128))
MASK = (VALUES > -900).astype(np.uint8)
SETTINGS = {"fixed range": {"preset": "ct"}, "own range": {"value_range": "data", "levels": 16}}
SETTINGS["volume"] = {"preset": "ct", "mode": "volume"}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for ending in ("nii", "nii.gz"):
        save_nifti(folder / f"a.{ending}", VALUES)
        save_nifti(folder / f"m.{ending}", MASK)
    return folder


def route(plan):
    where = "one worker" if "one worker" in plan.route else "memory" if plan.in_memory else "disk"
    return plan.reading, plan.copies_mask, plan.writing, where, plan.uploads, bool(plan.layer_block)


@pytest.mark.heavy
def test_every_route_gives_the_same_voxels(scans, tmp_path, bucket, cluster):  # noqa: F811
    """All ways to ask are planned, and the first that leads to each route is run."""
    expected = {name: whe.tone_map(VALUES, spacing=SPACING, mask=MASK, **own) for name, own in SETTINGS.items()}
    endings, taken = ("nii", "nii.gz"), set()
    ways = itertools.product(
        SETTINGS, endings, endings, (*endings, "zarr"), (tmp_path, bucket), ("one", "many", "cluster")
    )
    for number, (name, source, mask, format, top, how) in enumerate(ways):
        options = {"mask": str(scans / f"m.{mask}"), "format": format, **SETTINGS[name]}

        def run(source=scans / f"a.{source}", folder=f"{top}/{number}", how=how, options=options, **more):
            if how == "many":
                return whe.process_many([source], folder, **options, **more)[0]
            client = cluster[0] if how == "cluster" else None
            return whe.process(source, f"{folder}/b.{options['format']}", client=client, **options, **more)

        if (planned := route(run(dry_run=True).plan)) not in taken:
            taken.add(planned)
            report = run()
            assert route(report.plan) == planned and np.array_equal(voxels(report.target), expected[name]), planned
    choices = [{"direct", "copy", "stream"}, {False, True}, {"direct", "gathered"}, {"disk", "memory", "one worker"}]
    assert [set(each) for each in zip(*taken, strict=True)] == [*choices, {False, True}, {False, True}]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("source", "target", "settings", "task"),
    [
        ("a.nii.gz", "b.nii.gz", {"preset": "ct"}, "map_unpacked"),
        ("a.nii.gz", "b.nii", {"levels": 16}, "map_slab"),
        ("a.nii", "b.zarr", {"preset": "ct", "mode": "volume"}, "convolve_levels"),
    ],
)
def test_dasks_profiler_sees_the_convolutions(scans, tmp_path, monkeypatch, workers, source, target, settings, task):
    running, seen, method = set(), [], Layers.convolve if "mode" in settings else Slab.mapped

    def watched(*arguments):
        seen.append({key[0].partition("-")[0] for key in running.copy()})
        return method(*arguments)

    monkeypatch.setattr(f"{method.__module__}.{method.__qualname__}", watched)
    follow = Callback(pretask=lambda key, *_: running.add(key), posttask=lambda key, *_: running.remove(key))
    with Profiler() as profiler, follow:
        whe.process(scans / source, tmp_path / target, workers=workers, **settings)
    assert task in {each.key[0].partition("-")[0] for each in profiler.results}
    assert seen and all(task in names for names in seen)


def test_a_stream_is_unpacked_only_a_few_slabs_ahead(tmp_path):
    source, ahead, counts = (
        save_nifti(tmp_path / "a.nii.gz", torso((64, 256, 256))),
        [],
        {"unpack": 0, "map_unpacked": 0},
    )

    def finished(key, *_):
        if (name := key[0].partition("-")[0]) in counts:
            counts[name] += 1
            ahead.append(counts["unpack"] - counts["map_unpacked"])

    with Callback(posttask=finished):
        whe.process(source, tmp_path / "b.nii", preset="ct", workers=2)
    assert counts["unpack"] == 8 and max(ahead) <= 3


@pytest.mark.parametrize(
    ("words", "route"),
    [
        ("map a.nii.gz b.nii.gz --preset ct", r"as a stream\. Map slice by slice\. Gather the slabs in a Zarr array"),
        (
            "map a.nii b.zarr --mode volume --mask m.nii.gz",
            r"slab by slab\. Copy the mask once.*convolve.*straight into",
        ),
        ("convert a.nii.gz b.nii", r"Copy the source once, into a Zarr array\. Write each slab straight"),
    ],
)
def test_a_dry_run_prints_the_route(scans, cli, monkeypatch, words, route):
    monkeypatch.chdir(scans)
    assert re.search(f"Route: .*{route}", cli(*words.split(), "--dry-run").out)
