"""How much memory and how many workers a run may use."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from pathlib import Path

import psutil

from whe_dask.errors import ArgumentError

MB = 10**6
# A process with all libraries loaded, at the peak of compiling the kernels; measured on Linux.
PROCESS_BYTES = 380 * MB
MAX_WORKERS = 1024
# For worker processes, so that glibc does not hand back each freed buffer to be faulted in again. They are its highest.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(64 << 20)}


@dataclass(frozen=True)
class Resources:
    """Up to `workers` tasks at a time within `memory` bytes.

    Each worker adds `worker_bytes` if it is a process. On a cluster of someone else's, `memory` is one worker
    process's, and its `fixed_threads` will all be busy whatever the plan says.
    """

    memory: int
    workers: int
    worker_bytes: int = 0
    fixed_threads: int = 0

    @property
    def is_cluster(self) -> bool:
        """Whether tasks run in other processes."""
        return bool(self.worker_bytes or self.fixed_threads)

    def room(self, workers: int, shared: int) -> int:
        """What each task may use when there are `workers`, and `shared` bytes in every process that computes."""
        if self.worker_bytes:
            return (self.memory - PROCESS_BYTES) // workers - self.worker_bytes - shared
        return (self.memory - PROCESS_BYTES - shared) // (self.fixed_threads or workers)

    def of_one_worker(self) -> "Resources":
        """For a task that has a worker process to itself, and runs threads of its own."""
        return Resources(self.memory - self.worker_bytes, self.fixed_threads or self.workers)

    def peak(self, workers: int, shared: int, task: int) -> int:
        """The inverse of `room`."""
        if self.worker_bytes:
            return PROCESS_BYTES + workers * (self.worker_bytes + shared + task)
        return PROCESS_BYTES + shared + (self.fixed_threads or workers) * task


def memory_limit(memory: str | float | None) -> int:
    """Bytes, from a number or a text such as "1GB". By default half the machine's, or most of a job's."""
    if memory is None:
        return int(min(_own_memory(), 0.9 * slurm_memory()))
    if (size := parse_size(memory)) > 0:
        return size
    raise ArgumentError(f"memory is {memory!r}, but it must be a size such as 1GB or 800MB.")


def parse_size(size: str | float) -> int:
    """Bytes, from a number or a text such as "1GB"; 0 for anything else."""
    from dask.utils import parse_bytes

    is_written = isinstance(size, str) and any(character.isdigit() for character in size)
    with suppress(ValueError, OverflowError):
        return parse_bytes(size) if is_written or (isinstance(size, Real) and not isinstance(size, bool)) else 0
    return 0


def worker_count(workers: int | None) -> int:
    if workers is None:
        from dask.system import CPU_COUNT

        return int(CPU_COUNT)
    if isinstance(workers, bool) or not isinstance(workers, Integral) or not 1 <= workers <= MAX_WORKERS:
        raise ArgumentError(f"workers is {workers!r}, but it must be a whole number from 1 to {MAX_WORKERS}.")
    return int(workers)


@cache
def _own_memory() -> float:
    return float(min(psutil.virtual_memory().total / 2, 0.9 * container_memory()))


def slurm_memory() -> float:
    """What SLURM grants this job on this node, which it need not enforce through a control group. 0 stands for all."""

    def number(*names: str) -> float:
        return next((int(text) for name in names if (text := os.environ.get(name, "")).isdigit()), 0)

    per_cpu = number("SLURM_MEM_PER_CPU") * (number("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or 1)
    return (number("SLURM_MEM_PER_NODE") or per_cpu or math.inf) * 2**20


def container_memory(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The tightest memory limit of this process's control groups and their parents, v1 or v2."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                groups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    limit = math.inf
    for group in groups:
        for file in (
            root / group / "memory.max",
            root / group / "memory.high",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):  # No limit reads "max".
                limit = min(limit, int(file.read_text()))
    return limit


def in_words(size: float) -> str:
    """A size, rounded up, in a form that --memory takes."""
    return f"{math.ceil(size / MB)}MB" if size < 10_000 * MB else f"{math.ceil(size / MB / 1000)}GB"
