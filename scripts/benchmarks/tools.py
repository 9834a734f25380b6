"""Timing, measuring from outside, and the scans to do it on."""

import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import psutil
import pydicom
from distributed import Client

import whe_dask as whe
from whe_dask.pipeline.execution.cluster import LocalProcesses
from whe_dask.pipeline.execution.resources import Resources

_ATTEMPTS, _TOLERATED_STEAL = 3, 0.1

# Linux carries a parent's peak memory over into its child, so a small process stands between us and the command.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - started, peak / 1e6, code)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float = 0.0

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s" + (f", {self.megabytes:.0f} MB" if self.megabytes else "")


def timed(function: Callable[[], Any]) -> Callable[[], Cost]:
    def measure() -> Cost:
        started = time.perf_counter()
        function()
        return Cost(time.perf_counter() - started)

    return measure


def apart(*jobs: Callable[[], Any]) -> Callable[[], Cost]:
    """Unrelated processes at once, for each job's share of their time: what the machine's cores can give at best."""

    def run() -> None:
        processes = [multiprocessing.get_context("fork").Process(target=job) for job in jobs]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        if any(process.exitcode for process in processes):
            sys.exit("A process of the control run failed.")

    return lambda: Cost(timed(run)().seconds / len(jobs))


def program(*arguments: Any, code: int = 0) -> Callable[[], Cost]:
    """A whole process, measured from outside."""

    def measure() -> Cost:
        command = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        seconds, megabytes, returned = map(float, done.stdout.split())
        if returned != code:
            sys.exit(f"{arguments} ended with {returned:g}:\n{done.stderr}")
        return Cost(seconds, megabytes)

    return measure


def python(*arguments: Any, code: int = 0) -> Callable[[], Cost]:
    return program(sys.executable, *arguments, code=code)


def command(*arguments: Any, code: int = 0) -> Callable[[], Cost]:
    return python("-m", "whe_dask", *arguments, code=code)


def stolen_seconds() -> float:
    """CPU time that a virtual machine's host has withheld so far, which spoils ratios between one core and two."""
    return float(getattr(psutil.cpu_times(), "steal", 0))


@contextmanager
def local_cluster() -> Iterator[Client]:
    """The cluster of `--scheduler local --workers 2`, started once for many runs."""
    with closing(LocalProcesses(Resources(0, 2))) as executor:
        yield executor.client


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Pin this thread, and what it starts, where the system allows."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if allowed:
        os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        if allowed:
            os.sched_setaffinity(0, allowed)


@dataclass
class Bench:
    data: Path
    folder: Path
    rounds: int
    missed: list[str] = field(default_factory=list)
    disturbed: int = 0

    def race(self, *contenders: Callable[[], Cost], rounds: int | None = None) -> list[Cost]:
        """Median time and highest memory of each, taking turns so that the machine's moods hit all alike."""
        turns = [[self._undisturbed(contender) for contender in contenders] for _ in range(rounds or self.rounds)]
        return [
            Cost(statistics.median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))
            for costs in zip(*turns, strict=True)
        ]

    def _undisturbed(self, contender: Callable[[], Cost]) -> Cost:
        """Repeat a measurement during which the host withheld CPU time, and keep the attempt when it took least."""
        attempts: list[tuple[float, Cost]] = []
        while len(attempts) < _ATTEMPTS and not (attempts and attempts[-1][0] <= _TOLERATED_STEAL):
            stolen = stolen_seconds()
            cost = contender()
            attempts.append(((stolen_seconds() - stolen) / cost.seconds, cost))
        share, cost = min(attempts, key=lambda attempt: attempt[0])
        self.disturbed += share > _TOLERATED_STEAL
        return cost

    def row(
        self,
        what: str,
        value: float,
        detail: str,
        *,
        least: float = 0,
        most: float = 0,
        unit: str = "×",
        known: float = 0,
    ) -> None:
        """Print a result. If its target is a known limit in docs/performance.md, it need only be as good as `known`."""

        def reaches(bound: float) -> bool:
            return value >= bound if least else not most or value <= bound

        target = f"≥ {least:g}{unit}" if least else f"≤ {most:g}{unit}" if most else ""
        if not reaches(least or most):
            is_known = bool(known) and reaches(known)
            target += f", missed within the known limit of {known:g}{unit}" if is_known else ", missed"
            self.missed += [] if is_known else [what]
        figure = f"{value:.0f}" if value >= 100 else f"{value:.2f}"
        print(f"| {what} | {figure}{unit} | {target} | {detail} |", flush=True)

    def two_cores(self, what: str, one: Cost, two: Cost, unrelated: Cost, least: float, known_share: float = 0) -> None:
        """Print the gain from a second core. A known limit is a share of what `unrelated` processes gain."""
        ceiling = one.seconds / unrelated.seconds
        known = round(known_share * ceiling, 2)
        self.row(what, one.seconds / two.seconds, f"{two} against {one}", least=least, known=known)
        self.row("The same, as two unrelated processes", ceiling, "what the machine allows")

    @cached_property
    def chest(self) -> np.ndarray:
        return whe.open_volume(self.data / "nifti/chest.nii.gz").data.compute()

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return whe.open_volume(self.data / "nifti/chest.nii.gz").spacing

    def save(self, values: np.ndarray, path: Path) -> Path:
        nib.save(nib.Nifti1Image(values.T, np.diag([*self.spacing[::-1], 1])), path)
        return path

    def scan(self, slices: int, suffix: str) -> Path:
        """The chest, mirrored to and fro to a length of `slices`."""
        path = self.folder / f"scan-{slices}.{suffix}"
        if not path.exists() and suffix == "zarr":
            whe.convert(self.scan(slices, "nii.gz"), path)
        elif not path.exists():
            self.save(self.chest[np.pad(np.arange(len(self.chest)), (0, slices), "symmetric")[:slices]], path)
        return path

    def series(self, slices: int) -> Path:
        """The abdomen's files with their own headers, uncompressed and repeated to a length of `slices`."""
        folder = self.folder / f"series-{slices}"
        if not folder.exists():
            folder.mkdir()
            files = sorted(
                map(pydicom.dcmread, (self.data / "dicom/abdomen").iterdir()), key=lambda f: f.InstanceNumber
            )
            for number, file in zip(range(slices), itertools.cycle(files), strict=False):
                if file.file_meta.TransferSyntaxUID.is_compressed:
                    file.decompress()
                file.SOPInstanceUID = file.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid()
                file.InstanceNumber, file.ImagePositionPatient[2], file.SliceLocation = number + 1, -number, -number
                file.save_as(folder / f"{number}.dcm")
        return folder

    def mapping(self, source: Path, suffix: str, *flags: Any) -> Callable[[], Cost]:
        return command("map", source, self.folder / f"out.{suffix}", "--overwrite", *flags)
