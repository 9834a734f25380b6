"""Whole processes, from file to file."""

import itertools
import shutil
import time
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure

import whe_dask as whe
from benchmarks.tools import Bench, Cost, apart, command, cores, local_cluster, python, timed

_OPENCV_SCRIPT = """
import sys, cv2, nibabel, numpy
image = nibabel.load(sys.argv[1])
values, clahe = numpy.asarray(image.dataobj).T, cv2.createCLAHE(tileGridSize=(8, 8))
out = numpy.empty(values.shape, numpy.uint8)
for z, plane in enumerate(values):
    out[z] = clahe.apply((plane.clip(-1024, 3071) + 1024).astype(numpy.uint16) << 4) >> 8
nibabel.save(nibabel.Nifti1Image(out.T, image.affine), sys.argv[2])
"""
_LIBRARIES = "import click, dask.threaded, filelock, isal.igzip, nibabel, numba, pyfftw, rich.progress, scipy.fft, zarr"
_SIZES = (200, 1000, 2000)


def nifti(bench: Bench) -> None:
    """Against a script around OpenCV, on two cores."""
    source, ours_file, other_file = (
        bench.scan(1000, "nii.gz"),
        bench.folder / "out.nii.gz",
        bench.folder / "other.nii.gz",
    )
    with cores(2):
        ours, script, floor = bench.race(
            bench.mapping(source, "nii.gz"),
            python("-c", _OPENCV_SCRIPT, source, other_file),
            command("convert", source, other_file, "--overwrite"),
        )
    name = "1000 slices, .nii.gz to .nii.gz"
    bench.row(
        f"{name}: speed against an OpenCV script", script.seconds / ours.seconds, f"{ours} against {script}", least=2.5
    )
    bench.row(f"{name}: memory against that script", ours.megabytes / script.megabytes, "", most=0.5)
    result = nib.load(ours_file)
    nib.save(nib.Nifti1Image(np.asarray(result.dataobj), result.affine), other_file)
    bench.row(
        f"{name}: size against nibabel's file", ours_file.stat().st_size / other_file.stat().st_size, "", most=1.15
    )
    bench.row(
        f"{name}: time against `whe convert`", ours.seconds / floor.seconds, f"reading and writing alone: {floor}"
    )
    marks: dict[str, float] = {}
    started = time.perf_counter()
    whe.process(
        source, ours_file, overwrite=True, progress=lambda stage, *_: marks.update({stage: time.perf_counter()})
    )
    spans = zip(marks, itertools.pairwise([started, *marks.values()]), strict=True)
    detail = ", ".join(f"{stage.lower()} {stop - start:.2f}" for stage, (start, stop) in spans)
    bench.row(f"{name}: stages, start-up aside", max(marks.values()) - started, detail, unit=" s")


def workers(bench: Bench) -> None:
    """Zarr to Zarr, start-up aside."""
    source, target = bench.scan(1000, "zarr"), bench.folder / "out.zarr"

    def run(**options: Any) -> Cost:
        shutil.rmtree(target, ignore_errors=True)
        return timed(partial(whe.process, source, target, **options))()

    run(workers=2)
    unrelated = [
        partial(whe.process, source, bench.folder / f"{name}.zarr", workers=1, overwrite=True) for name in "ab"
    ]
    one, two, ceiling = bench.race(
        partial(run, workers=1), partial(run, workers=2), apart(*unrelated), rounds=2 * bench.rounds - 1
    )
    bench.row("Zarr to Zarr, two workers against one", one.seconds / two.seconds, f"{two} against {one}", least=1.75)
    bench.row("The same, as two unrelated processes", one.seconds / ceiling.seconds, "what the machine allows")
    with local_cluster() as client:
        run(client=client)
        threads, processes = bench.race(partial(run, workers=2), partial(run, client=client))
    # The idle scheduler in this process slows the threads down, so they get the better of their two times.
    ratio = processes.seconds / min(two.seconds, threads.seconds)
    bench.row("Two worker processes, time against threads", ratio, str(processes), most=1.25)


def startup(bench: Bench) -> None:
    ours = bench.mapping(bench.scan(1, "nii.gz"), "nii.gz")
    ours()
    cost, imports = bench.race(ours, python("-c", _LIBRARIES), rounds=3 * bench.rounds)
    bench.row(
        "One slice, time against the imports", cost.seconds / imports.seconds, f"{cost} against {imports}", most=1.3
    )


def sizes(bench: Bench) -> None:
    """Up to a full-body scan within 1 GB; draws scaling.png."""
    figure = Figure((9, 3.4), layout="constrained")
    seconds, memory = figure.subplots(1, 2)
    for suffix in ("nii.gz", "zarr"):
        longest = {}
        runs = {
            (mode, n): bench.mapping(bench.scan(n, suffix), suffix, "--memory", "1GB", "--mode", mode)
            for n in _SIZES
            for mode in ("slice", "volume")
        }
        costs = dict(zip(runs, bench.race(*runs.values(), rounds=1), strict=True))
        for mode in ("slice", "volume"):
            line = [costs[mode, n] for n in _SIZES]
            seconds.plot(_SIZES, [cost.seconds for cost in line], "o-", label=f".{suffix}, {mode} mode")
            memory.plot(_SIZES, [cost.megabytes for cost in line], "o-")
            longest[mode] = line[-1]
            bench.row(f"2000 slices, .{suffix}, {mode} mode", line[-1].megabytes, str(line[-1]), most=1000, unit=" MB")
        short, long = costs["slice", _SIZES[0]], longest["slice"]
        bench.row(
            f"2000 against 200 slices, .{suffix}: memory", long.megabytes / short.megabytes, f"200: {short}", most=1.25
        )
        bench.row(f"2000 against 200 slices, .{suffix}: time", long.seconds / short.seconds, "", most=11)
        bench.row(f"Volume against slice mode, .{suffix}: time", longest["volume"].seconds / long.seconds, "", most=1.5)
    seconds.set(xlabel="Slices of 512 × 512", ylabel="Seconds, whole process", xlim=0, ylim=0)
    memory.set(xlabel="Slices of 512 × 512", ylabel="Peak MB with --memory 1GB", xlim=0, ylim=(0, 1000))
    seconds.legend()
    figure.savefig("scaling.png", dpi=90)
