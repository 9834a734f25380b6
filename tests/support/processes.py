"""Real processes, on loopback."""

import subprocess
import sys
import time
from contextlib import contextmanager

WHE = [sys.executable, "-m", "whe_dask"]


@contextmanager
def running(*command, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)
    return value


def finished_steps(target, pattern="slab-*"):
    try:
        return len(list(target.with_name(f".{target.name}.whe-work").glob(f"*/done/{pattern}")))
    except OSError:  # The run removed a folder meanwhile.
        return 0


def interrupt_after(stage, steps, error=KeyboardInterrupt):
    """A progress callback that ends a run."""

    def progress(name, done, total):
        if name == stage and done >= steps:
            raise error

    return progress
