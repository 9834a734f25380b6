"""Whole processes, from file to file."""

import itertools
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dcm2niix
import fsspec
import nibabel as nib
import numpy as np
import SimpleITK as sitk
from isal import igzip
from matplotlib.figure import Figure

import whe_dask as whe
from benchmarks.tools import Bench, Cost, apart, command, cores, local_cluster, program, python, timed
from tests.support.store import gate, object_store

_OPENCV_SCRIPT = """
import sys, cv2, nibabel, numpy
image = nibabel.load(sys.argv[1])
values, clahe = numpy.asarray(image.dataobj).T, cv2.createCLAHE(tileGridSize=(8, 8))
out = numpy.empty(values.shape, numpy.uint8)
for z, plane in enumerate(values):
    out[z] = clahe.apply((plane.clip(-1024, 3071) + 1024).astype(numpy.uint16) << 4) >> 8
nibabel.save(nibabel.Nifti1Image(out.T, image.affine), sys.argv[2])
"""
_BATCH_SCRIPT = """
import multiprocessing, pathlib, sys, cv2, nibabel, numpy
def one(path):
    image, clahe = nibabel.load(path), cv2.createCLAHE(tileGridSize=(8, 8))
    values = numpy.asarray(image.dataobj).T
    out = numpy.empty(values.shape, numpy.uint8)
    for z, plane in enumerate(values):
        out[z] = clahe.apply(((plane.clip(-1024, 3071) + 1024) >> 4).astype(numpy.uint8))
    nibabel.save(nibabel.Nifti1Image(out.T, image.affine), pathlib.Path(sys.argv[2], path.name))
cv2.setNumThreads(1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    pool.map(one, sorted(pathlib.Path(sys.argv[1]).iterdir()), 1)
"""
_SIZES = (200, 1000, 2000)


def _script(bench: Bench, source: Path) -> Callable[[], Cost]:
    return python("-c", _OPENCV_SCRIPT, source, bench.folder / "other.nii.gz")


def _against_the_script(bench: Bench, name: str, source: Path, least: float, known: float = 0) -> tuple[Cost, Cost]:
    with cores(2):
        ours, script = bench.race(bench.mapping(source, "nii.gz", "--preset", "ct2"), _script(bench, source))
    detail = f"{ours} against {script}"
    what = f"`ct2`, {name}: speed against a script with 16-bit CLAHE"
    bench.row(what, script.seconds / ours.seconds, detail, least=least, known=known)
    return ours, script


def usual(bench: Bench) -> None:
    """The chest as it is, on two cores."""
    source = bench.data / "nifti/chest.nii.gz"
    _against_the_script(bench, "192 slices, .nii.gz to .nii.gz", source, 2.3)
    with cores(2):
        plain, previewed = bench.race(bench.mapping(source, "nii.gz"), bench.mapping(source, "nii.gz", "--preview"))
    detail = f"{previewed} against {plain}"
    name = "The defaults with `--preview`: time against without"
    bench.row(name, previewed.seconds / plain.seconds, detail, most=2, known=3)


def dataset(bench: Bench) -> None:
    """Twelve chests on two cores."""
    chest, source, ours, theirs = bench.data / "nifti/chest.nii.gz", *(bench.folder / f"chests{end}" for end in "012")
    for folder in (source, theirs):
        folder.mkdir(exist_ok=True)
    for number in range(12):
        shutil.copyfile(chest, source / f"{number}.nii.gz")

    def batch() -> Cost:
        shutil.rmtree(ours, ignore_errors=True)
        return command("batch", source, ours, "--preset", "ct2")()

    batch()
    packed, result = chest.read_bytes(), igzip.decompress((ours / "0.nii.gz").read_bytes())

    def gzip_alone() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: len(igzip.decompress(packed)) + len(igzip.compress(result, 1)), range(12)))

    with cores(2):
        cost, script, floor = bench.race(batch, python("-c", _BATCH_SCRIPT, source, theirs), timed(gzip_alone))
    name = "`ct2`, `whe batch` of 12 chests"
    speed, detail = script.seconds / cost.seconds, f"{cost} against {script}"
    bench.row(f"{name}: speed against two processes with 8-bit CLAHE", speed, detail, least=2.2, known=1.7)
    bench.row(
        f"{name}: time against unpacking and packing alone", cost.seconds / floor.seconds, f"{floor.seconds:.1f} s"
    )


def check(bench: Bench) -> None:
    """Twelve chests with their label maps, and one long scan, with and without --check."""
    source, target = bench.folder / "labelled", bench.folder / "labelled-out"
    for kind, file in (("images", "nifti/chest.nii.gz"), ("labels", "lesions/chest-lesion.nii.gz")):
        (source / f"{kind}Tr").mkdir(parents=True, exist_ok=True)
        for number in range(12):
            shutil.copyfile(bench.data / file, source / f"{kind}Tr/{number}.nii.gz")
    (long := bench.folder / "long").mkdir(exist_ok=True)
    shutil.copyfile(bench.scan(1000, "nii"), long / "0.nii")

    def batch(folder: Path, *flags: str) -> Cost:
        shutil.rmtree(target, ignore_errors=True)
        return command("batch", folder, target, "--preset", "ct2", *flags)()

    with cores(2):
        plain, checked = bench.race(partial(batch, source), partial(batch, source, "--check"))
        less, more = bench.race(partial(batch, long), partial(batch, long, "--check"), rounds=1)
    name = "`whe batch --check` against none"
    bench.row(f"{name}: time of 12 chests", checked.seconds / plain.seconds, f"{checked} against {plain}", most=1.2)
    bench.row(f"{name}: memory for 1000 slices", more.megabytes / less.megabytes, f"{more} against {less}", most=1.2)


def _small_scans(bench: Bench, count: int) -> Callable[[], Cost]:
    """A first run of `whe batch` on so many, from small-COUNT to small-out."""
    (source := bench.folder / f"small-{count}").mkdir(exist_ok=True)
    first = bench.save(bench.chest[::12, ::4, ::4], source / "0.nii.gz")
    for number in range(1, count):
        shutil.copyfile(first, source / f"{number}.nii.gz")

    def batch() -> Cost:
        shutil.rmtree(bench.folder / "small-out", ignore_errors=True)
        return command("batch", source, bench.folder / "small-out", "--preset", "ct2")()

    return batch


def many(bench: Bench) -> None:
    """200 to 2000 small scans on two cores."""
    source, theirs, values = bench.folder / "small-1000", bench.folder / "small-script", bench.chest[::12, ::4, ::4]
    theirs.mkdir(exist_ok=True)
    again = command("batch", source, bench.folder / "small-out", "--preset", "ct2")
    with cores(2):
        batches = [_small_scans(bench, count) for count in (200, 2000, 1000)]
        few, lots, cost, second, script = bench.race(*batches, again, python("-c", _BATCH_SCRIPT, source, theirs))
    (pixels,) = bench.race(
        timed(partial(whe.tone_map, values, preset="ct2", spacing=bench.spacing, workers=1)), rounds=9
    )
    name = "`ct2`, `whe batch` of 1000 scans of 16 × 128²"
    ratio = cost.seconds / script.seconds
    bench.row(f"{name}: time against the 8-bit script", ratio, f"{cost} against {script}", most=1.5, known=2.4)
    bench.row(
        f"{name}: each scan", cost.seconds, f"mapping it takes {1e3 * pixels.seconds:.1f} ms of one core", unit=" ms"
    )
    bench.row(f"{name}: a second run", second.seconds, str(second), unit=" s")
    growth = (lots.seconds - cost.seconds) / 1000 / ((cost.seconds - few.seconds) / 800)
    bench.row("Time for a further scan, after 1000 against after 200", growth, f"{few}; {cost}; {lots}", most=1.2)
    bench.row("Memory of the largest process, 2000 scans against 200", lots.megabytes / few.megabytes, "", most=1.2)


def store(bench: Bench) -> None:
    """1000 DICOM files in moto's S3 on loopback."""
    with object_store() as endpoint:
        options = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
        system = fsspec.filesystem("s3", **options)
        system.mkdir("scans")
        system.put(str(bench.series(1000)), "scans/series", recursive=True)

        def run(delay: float) -> Cost:
            gate(endpoint, delay=delay)
            chosen = {"preset": "ct2", "overwrite": True, "storage_options": options}
            return timed(partial(whe.process, "s3://scans/series", bench.folder / "out.nii", **chosen))()

        near, far = bench.race(partial(run, 0), partial(run, 0.03))
    name = "1000 DICOM files in a store, with 30 ms for each request: time against none"
    bench.row(name, far.seconds / near.seconds, f"{far} against {near}", most=2)


def dicom(bench: Bench) -> None:
    """1000 uncompressed files, on two cores."""
    source, theirs = bench.series(1000), bench.folder / "dcm2niix"
    theirs.mkdir(exist_ok=True)
    with cores(2):
        ours, peer, to_nifti, to_dicom = bench.race(
            command("convert", source, bench.folder / "out.nii", "--overwrite"),
            program(dcm2niix.bin, "-z", "n", "-w", "1", "-f", "out", "-o", theirs, source),
            bench.mapping(source, "nii"),
            command("map", source, bench.folder / "derived", "--format", "dicom", "--overwrite"),
        )
    for what, first, second, most in (
        ("`whe convert`, 1000 DICOM files to .nii: time against dcm2niix", ours, peer, 2),
        ("`whe map`, 1000 DICOM files to DICOM: time against to .nii", to_dicom, to_nifti, 1.3),
    ):
        bench.row(what, first.seconds / second.seconds, f"{first} against {second}", most=most)


def nifti(bench: Bench) -> None:
    """A long scan, on two cores."""
    source, name = bench.scan(1000, "nii.gz"), "1000 slices, .nii.gz to .nii.gz"
    ours_file, other_file = bench.folder / "out.nii.gz", bench.folder / "other.nii.gz"
    ours, script = _against_the_script(bench, name, source, 5, known=4)
    bench.row(f"{name}: memory against that script", ours.megabytes / script.megabytes, "", most=0.5)
    result = nib.load(ours_file)
    nib.save(nib.Nifti1Image(np.asarray(result.dataobj), result.affine), other_file)
    bench.row(
        f"{name}: size against nibabel's file", ours_file.stat().st_size / other_file.stat().st_size, "", most=1.15
    )
    marks: dict[str, float] = {}
    started = time.perf_counter()
    whe.process(
        source,
        ours_file,
        preset="ct2",
        overwrite=True,
        progress=lambda stage, *_: marks.update({stage: time.perf_counter()}),
    )
    spans = zip(marks, itertools.pairwise([started, *marks.values()]), strict=True)
    detail = ", ".join(f"{stage.lower()} {stop - start:.2f}" for stage, (start, stop) in spans)
    bench.row(f"{name}: stages, start-up aside", max(marks.values()) - started, detail, unit=" s")


def workers(bench: Bench) -> None:
    """Zarr to Zarr, start-up aside."""
    source, target = bench.scan(1000, "zarr"), bench.folder / "out.zarr"

    def run(**options: Any) -> Cost:
        shutil.rmtree(target, ignore_errors=True)
        return timed(partial(whe.process, source, target, preset="ct2", **options))()

    run(workers=2)
    unrelated = [
        partial(whe.process, source, bench.folder / f"{name}.zarr", preset="ct2", workers=1, overwrite=True)
        for name in "ab"
    ]
    one, two, ceiling = bench.race(
        partial(run, workers=1), partial(run, workers=2), apart(*unrelated), rounds=2 * bench.rounds - 1
    )
    bench.two_cores("`ct2`, Zarr to Zarr, two workers against one", one, two, ceiling, least=1.75, known_share=0.8)
    with local_cluster() as client:
        run(client=client)
        threads, processes = bench.race(partial(run, workers=2), partial(run, client=client))
    # The idle scheduler in this process slows the threads down, so they get the better of their two times.
    ratio = processes.seconds / min(two.seconds, threads.seconds)
    bench.row("Two worker processes, time against threads", ratio, str(processes), most=1.25)


def startup(bench: Bench) -> None:
    """With numba's cache, and without."""
    source = bench.data / "nifti/chest.nii.gz"
    one, whole = (bench.mapping(each, "nii.gz", "--preset", "ct2") for each in (bench.scan(1, "nii.gz"), source))

    def first_run() -> Cost:
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            return whole()

    one()
    with cores(2):
        later, first, script = bench.race(one, first_run, _script(bench, source))
    bench.row("One slice, a whole command", later.seconds, str(later), unit=" s")
    name = "`ct2`, 192 slices, the very first run: time against the script with 16-bit CLAHE"
    bench.row(name, first.seconds / script.seconds, f"{first} against {script}", most=3)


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


def itk(bench: Bench) -> None:
    source = bench.folder / "scan-2000.mha"
    if not source.exists():
        sitk.WriteImage(sitk.ReadImage(bench.scan(2000, "nii.gz")), source, useCompression=True, compressionLevel=1)
    cost = bench.mapping(source, "nrrd", "--memory", "600MB")()
    bench.row(
        "2000 slices, compressed .mha to .nrrd, `--memory 600MB`", cost.megabytes, str(cost), most=600, unit=" MB"
    )
