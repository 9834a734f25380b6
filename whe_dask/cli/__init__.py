"""The `whe` command: arguments in, one library call, output. The libraries are imported only when a command runs."""

import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from whe_dask.addresses import URL, Address
from whe_dask.cli import jobs, judging, signals, viewing
from whe_dask.cli.output import say
from whe_dask.errors import WheError, public
from whe_dask.imports import skip_needless_imports
from whe_dask.version import VERSION


@click.group(
    commands=[*jobs.COMMANDS, *judging.COMMANDS, viewing.figure, viewing.view],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 110,
        "token_normalize_func": str.lower,
    },
    epilog="Exit codes: 0 done, 1 the run failed, 2 bad usage or input, 3 a batch had failures, 130 interrupted.",
)
@click.version_option(VERSION, prog_name="whe-dask")
def whe() -> None:
    """Show lung, soft tissue and bone of a CT scan in one picture. For research and viewing; not a medical device.

    To begin, run `whe demo`, and then `whe map SCAN out.nii.gz --preset ct2-colour --preview`.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    try:
        with warnings.catch_warnings():
            # Libraries quote the header values that they warn about, and those may name a patient.
            warnings.simplefilter("ignore")
            # On Windows, click would expand even a quoted glob against the current folder.
            return int(whe.main(arguments, "whe", standalone_mode=False, windows_expand_args=False) or 0)
    except click.ClickException as error:
        error.show(shown := io.StringIO())
        print(
            _without_secrets(shown.getvalue(), sys.argv[1:] if arguments is None else arguments),
            end="",
            file=sys.stderr,
        )
        return error.exit_code
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes that for Ctrl-D at a prompt, but we ask nothing.
            return _internal_error(error.__cause__)
        say(signals.MESSAGE)
        return signals.INTERRUPTED
    except WheError as error:
        say(f"Error: {error}")
        return error.exit_code
    except Exception as error:
        return _internal_error(error)


def _internal_error(error: Exception) -> int:
    """Report an error that we did not foresee. Returns its exit code."""
    if os.environ.get("WHE_DEBUG"):
        traceback.print_exception(error)
    say(f"Error: the run failed with {type(error).__name__}: {error}. Set WHE_DEBUG=1 to see where.")
    return 1


def _without_secrets(text: str, arguments: Sequence[str]) -> str:
    """click quotes the arguments that it refuses, and a password in one may have blanks."""
    for argument in arguments:
        if found := URL.search(argument):
            url = argument[found.start() :]
            text = text.replace(url, shown := str(Address.of(url))).replace(repr(url)[1:-1], shown)
    return public(text)


def main() -> NoReturn:
    signals.handle_signals()
    skip_needless_imports()
    # Nothing here uses BLAS for more than a 4 × 4 matrix, and its threads cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the libraries makes a million objects that all stay; by default they would be swept again and again.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):  # Redirected output on Windows has a code page that lacks most letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    code = run()
    gc.freeze()  # Spares the interpreter a last sweep over all that the libraries loaded.
    sys.exit(code)
