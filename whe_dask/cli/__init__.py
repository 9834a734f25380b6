"""The `whe` command: arguments in, one library call, output. The libraries are imported only when a command runs."""

import gc
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

import click

from whe_dask.cli import jobs, judging
from whe_dask.cli.output import say
from whe_dask.errors import WheError
from whe_dask.version import VERSION

INTERRUPTED = 130


@click.group(
    commands=[jobs.map_, jobs.batch, jobs.convert, jobs.info, jobs.demo, judging.preview, judging.score, judging.sweep],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit codes: 0 done, 1 the run failed, 2 bad usage or input, 3 a batch had failures, 130 interrupted.",
)
@click.version_option(VERSION, prog_name="whe-dask")
def whe() -> None:
    """Show lung, soft tissue and bone of a CT scan in one picture. For research and viewing; not a medical device."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    try:
        with warnings.catch_warnings():
            # Libraries quote the header values that they warn about, and those may name a patient.
            warnings.simplefilter("ignore")
            return int(whe.main(arguments, "whe", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted. The same command continues from the finished slabs.")
        return INTERRUPTED
    except WheError as error:
        say(f"Error: {error}")
        return error.exit_code
    except Exception as error:
        if os.environ.get("WHE_DEBUG"):
            traceback.print_exc()
        say(f"Error: the run failed with {type(error).__name__}: {error}. Set WHE_DEBUG=1 to see where.")
        return 1


def main() -> NoReturn:
    # A batch system's or container's request to stop is handled like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Nothing here uses BLAS for more than a 4 × 4 matrix, and its threads cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the libraries makes a million objects that all stay; by default they would be swept again and again.
    gc.set_threshold(100_000)
    # pyFFTW's stand-ins for NumPy's, SciPy's and Dask's FFTs, which we do not use, are a quarter of the start-up time.
    sys.modules.setdefault("pyfftw.interfaces", ModuleType("pyfftw.interfaces"))
    code = run()
    gc.freeze()  # Spares the interpreter a last sweep over all that the libraries loaded.
    sys.exit(code)
