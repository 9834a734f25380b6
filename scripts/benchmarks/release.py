"""This checkout beside the last release: the jobs of the other sections, in turns."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tools import Bench, Cost, cores, python

LAST_RELEASE = "17ccb20"

_ROOT = Path(__file__).parents[2]
_COMMAND = "from whe_dask.cli import main; main()"
# The best of several tries, without start-up.
_IN_MEMORY = """
import pathlib, timeit, numpy, whe_dask as whe
chest = numpy.load(sys.argv[1])
def ct(values, **more):
    return whe.tone_map(values, **{"preset": "ct", "spacing": (1, 0.8, 0.8)[-values.ndim :], "workers": 1} | more)
seconds = min(timeit.repeat(sys.argv[2], number=1, repeat=int(sys.argv[3]), globals=globals()))
pathlib.Path(sys.argv[4]).write_text(str(seconds))
"""
_CALLS = {
    "a stack": ("ct(chest[::2])", 8),
    "a stack in colour": ("ct(chest[::2], preset='ct-colour')", 6),
    "one slice at a time": ("[ct(plane) for plane in chest[::2]]", 6),
    "a stack of 128²": ("ct(chest[:, ::4, ::4].copy())", 10),
    "a stack of 256², two threads": ("ct(numpy.tile(chest[:, ::2, ::2], (3, 1, 1)), workers=2)", 5),
    "the defaults": ("ct(chest[::4], preset=None)", 4),
    "volume mode": ("ct(chest, preset=None, mode='volume')", 2),
    "preset paper, two threads": ("ct(chest[90], preset='paper', workers=2)", 2),
}


def release(bench: Bench) -> None:
    """On two cores."""
    earlier, out, note = bench.folder / LAST_RELEASE, bench.folder / "release-out", bench.folder / "seconds.txt"
    if not earlier.exists():
        earlier.mkdir()
        archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=_ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=earlier, check=True)
    for checkout in (earlier, _ROOT):
        python("-m", "compileall", "-qq", checkout / "whe_dask")()

    def contender(checkout: Path, code: str, *arguments: Any) -> Callable[[], Cost]:
        def measure() -> Cost:
            shutil.rmtree(out, ignore_errors=True)
            note.unlink(missing_ok=True)
            cost = python("-c", f"import sys; sys.path.insert(0, {str(checkout)!r})\n{code}", *arguments)()
            return Cost(float(note.read_text()), cost.megabytes) if note.exists() else cost

        return measure

    def compare(name: str, code: str, *arguments: Any) -> None:
        contenders = [contender(checkout, code, *arguments) for checkout in (_ROOT, earlier)]
        for each in contenders:  # The first run may compile.
            each()
        ours, theirs = bench.race(*contenders)
        ratio, known = (
            ours.seconds / theirs.seconds,
            1.6 if "--preview" in arguments else 0,
        )  # The page has more slices.
        bench.row(f"{name}: time against the last release", ratio, f"{ours}", most=1.1, known=known)
        bench.row(f"{name}: memory against it", ours.megabytes / theirs.megabytes, f"It took {theirs}", most=1.1)

    np.save(chest := bench.folder / "chest.npy", bench.chest)
    with cores(2):
        for name, (call, tries) in _CALLS.items():
            compare(f"In memory, {name}", _IN_MEMORY, chest, call, tries, note)
        for name, (verb, source, target, *flags) in _commands(bench).items():
            compare(name, _COMMAND, verb, source, out / target, *flags)


def _commands(bench: Bench) -> dict[str, tuple[Any, ...]]:
    """Each has its source, the name of its target, and its flags."""
    chest, ct = bench.data / "nifti/chest.nii.gz", "--preset=ct"
    small = bench.save(bench.chest[::12, ::4, ::4], bench.folder / "small.nii.gz")
    for name, scan, count in (("chests", chest, 6), ("small", small, 300)):
        (bench.folder / name).mkdir(exist_ok=True)
        for number in range(count):
            shutil.copyfile(scan, bench.folder / f"{name}/{number}.nii.gz")
    packed, store, series = bench.scan(1000, "nii.gz"), bench.scan(1000, "zarr"), bench.series(1000)
    return {
        "One slice": ("map", bench.scan(1, "nii.gz"), "a.nii.gz", ct),
        "192 slices, .nii.gz": ("map", chest, "a.nii.gz", ct),
        "192 slices, the defaults, with previews": ("map", chest, "a.nii.gz", "--preview"),
        "1000 slices, .nii.gz": ("map", packed, "a.nii.gz", ct),
        "1000 slices, .nii.gz, volume mode": ("map", packed, "a.nii.gz", "--mode=volume", "--memory=1GB"),
        "1000 slices, Zarr": ("map", store, "a.zarr", ct),
        "1000 slices, Zarr, two worker processes": ("map", store, "a.zarr", ct, "--scheduler=local"),
        "1000 slices, .nii.gz to .nrrd, 600 MB": ("map", packed, "a.nrrd", "--memory=600MB"),
        "1000 DICOM files, converted to .nii": ("convert", series, "a.nii"),
        "1000 DICOM files, mapped to DICOM": ("map", series, "a", "--format=dicom"),
        "A batch of 6 chests": ("batch", bench.folder / "chests", "a", ct),
        "A batch of 300 small scans": ("batch", bench.folder / "small", "a", ct),
    }
