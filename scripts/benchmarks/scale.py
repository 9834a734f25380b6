"""Many volumes, many tasks, and the planner's promise."""

import json
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import zarr

import whe_dask as whe
from benchmarks.tools import Bench, command, local_cluster, python

_GRAPH = """
import sys, time, numpy, whe_dask as whe
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Resolved
from whe_dask.pipeline import budget
from whe_dask.pipeline.execution import resources
from whe_dask.pipeline.stages import context, mapping
started = time.perf_counter()
reader = whe.open_volume(sys.argv[1]).reader
settings = Resolved.of(whe.Settings(), (-1024, 3071), reader.shape[1:], True)
steps = Equaliser.of(settings, reader.shape, (1, 1, 1))
footprint = budget.Footprint("", reader, None, steps, numpy.dtype("uint8"))
chosen = budget.fit(footprint, resources.Resources(4 * 10**9, 1000, fixed_threads=1))
graph = mapping.slice_graph(context.TaskContext(reader, Mask(), steps, reader, chosen.slab), chosen.parts, set())
open(sys.argv[2], "w").write(f"{len(graph.calls)} {time.perf_counter() - started}")
"""


def graph(bench: Bench) -> None:
    """The graph of a huge volume, and what a task costs the scheduler."""
    huge, note = bench.folder / "huge.zarr", bench.folder / "graph.txt"
    zarr.create_array(huge, shape=(20000, 2048, 2048), chunks=(8, 256, 256), dtype="i2", overwrite=True)
    cost = python("-c", _GRAPH, huge, note)()
    tasks, seconds = note.read_text().split()
    detail = f"{tasks} tasks in {float(seconds):.2f} s; the rest is imports"
    bench.row("Graph of 2048 × 2048 × 20000, whole process", cost.seconds, detail, most=5, unit=" s")
    bench.row("Graph of 2048 × 2048 × 20000, memory", cost.megabytes, "", most=300, unit=" MB")

    # The scheduler runs in this process and the workers do not, so this process's CPU time is scheduler plus client.
    with local_cluster() as client:
        for _ in range(2):
            cpu, wall = time.process_time(), time.perf_counter()
            options = {"client": client, "overwrite": True, "value_range": (-1024, 3071)}
            slabs = whe.process(bench.scan(2000, "zarr"), bench.folder / "out.zarr", **options).plan.slabs
            cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    files = [path for path in (bench.folder / "out.zarr").rglob("*") if path.is_file()]
    megabytes = sum(file.stat().st_size for file in files) / 1e6
    detail = f"a task takes {2e3 * wall / slabs:.0f} ms; the result is {len(files)} files of {megabytes:.0f} MB"
    bench.row("Scheduler and client CPU for each task", 1e3 * cpu / slabs, detail, unit=" ms")


def batch(bench: Bench) -> None:
    """500 small volumes, five of them corrupt."""
    costs = []
    for count in (100, 500):
        source, target = bench.folder / f"batch-{count}", bench.folder / f"batch-{count}-out"
        source.mkdir(exist_ok=True)
        shutil.rmtree(target, ignore_errors=True)
        for number in range(count):
            path = bench.save(bench.chest[number % 170 :][:16, ::8, ::8], source / f"{number}.nii.gz")
            if number % 100 == 50:
                path.write_bytes(path.read_bytes()[:-5000])
        costs.append(command("batch", source, target, code=3)())
    counts = json.loads((target / "whe-report.json").read_text())["counts"]
    stamps = {path: path.stat().st_mtime_ns for path in target.glob("*.nii.gz")}
    again = command("batch", source, target, code=3)()
    kept = sum(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    bench.row("Batch of 500, five corrupt: done", counts["done"], str(costs[1]), least=495, unit="")
    bench.row("Batch of 500 against 100: memory", costs[1].megabytes / costs[0].megabytes, f"100: {costs[0]}", most=1.1)
    bench.row("Batch of 500, second run: left untouched", kept, str(again), least=495, unit="")


def promise(bench: Bench) -> None:
    """Awkward jobs at the smallest limit that the planner accepts, and at its projection for four workers."""
    wide = bench.save(np.kron(bench.chest[90:92], np.ones((1, 8, 8), np.int16)), bench.folder / "wide.nii")
    pair = bench.save(np.kron(bench.chest[90:92], np.ones((1, 2, 2), np.int16)), bench.folder / "pair.nii")
    long, dicom = bench.scan(500, "nii.gz"), bench.data / "dicom/head-tilted-uneven"
    jobs = {
        "4096² slices": (wide, "zarr"),
        "two exact slices, levels shared": (pair, "zarr", "--downscale", 1, "--levels", 256),
        "float32, sagittal": (long, "nii.gz", "--axis", 0, "--dtype", "float32"),
        "volume mode, body mask": (long, "zarr", "--mode", "volume", "--mask", "body"),
        "volume mode, downscale 4": (bench.scan(200, "zarr"), "zarr", "--mode", "volume", "--downscale", 4),
        "colour, 4096² slices": (wide, "zarr", "--preset", "ct-colour"),
        "colour, volume mode, sagittal": (long, "nii.gz", "--preset", "ct-colour", "--mode", "volume", "--axis", 0),
        "uneven DICOM, downscale 2": (dicom, "tif", "--downscale", 2),
    }
    for name, (source, suffix, *flags) in jobs.items():
        dry = [sys.executable, "-m", "whe_dask", "map", source, bench.folder / f"none.{suffix}", "--dry-run", *flags]
        said = [
            subprocess.run([*map(str, dry), *more], capture_output=True, text=True)
            for more in (["--memory", "1MB"], ["--workers", "4"])
        ]
        limits = [int(re.findall(r"(?:--memory|Memory:) +(\d+)MB", each.stdout + each.stderr)[0]) for each in said]
        peaks = [bench.mapping(source, suffix, *flags, "--workers", 4, "--memory", f"{limit}MB")() for limit in limits]
        pairs = list(zip(peaks, limits, strict=True))
        detail = ", ".join(f"{peak.megabytes:.0f} of {limit} MB" for peak, limit in pairs)
        bench.row(
            f"Peak against the limit: {name}", max(peak.megabytes / limit for peak, limit in pairs), detail, most=1
        )
