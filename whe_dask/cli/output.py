"""Progress and messages go to standard error, results to standard output."""

import io
import json
import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from whe_dask.errors import public
from whe_dask.runtime import Progress, log, no_progress
from whe_dask.settings import Settings

_SETTING = re.compile(f"`({'|'.join(Settings().as_dict())})`")


def plain(text: str) -> str:
    """Without control characters, which in a file's name could drive the terminal or fake a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(text: str) -> None:
    print(plain(_SETTING.sub(lambda found: f"--{found[1].replace('_', '-')}", public(text))), file=sys.stderr)


def show(result: Any, lines: Iterable[str], as_json: bool) -> None:
    """Print a command's result. Where the code page lacks a letter of a path, all of it is printed in UTF-8."""
    text = json.dumps(result, indent=2) if as_json else "\n".join(map(plain, lines))
    if isinstance(sys.stdout, io.TextIOWrapper) and not _can_encode(text, sys.stdout.encoding):
        say(f"The output is in UTF-8, because {sys.stdout.encoding} lacks some of its letters.")
        sys.stdout.reconfigure(encoding="utf-8")
    click.echo(text)


def _can_encode(text: str, encoding: str) -> bool:
    return text.encode(encoding, "replace").decode(encoding) == text


class _Messages(logging.Handler):
    """A message that is marked `once` is not repeated for every scan."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._said:
            say(text)
        if hasattr(record, "once"):
            self._said.add(text)


@contextmanager
def reporting(quiet: bool) -> Iterator[Progress]:
    """Show our log and a bar for each stage. Other libraries' logs stay out: we report their failures ourselves."""
    root, silence, messages = logging.getLogger(), logging.NullHandler(), _Messages()
    root.addHandler(silence)
    try:
        if quiet:
            yield no_progress
            return
        log.setLevel(logging.INFO)
        log.addHandler(messages)
        with _bars() as progress:
            yield progress
    finally:
        root.removeHandler(silence)
        log.removeHandler(messages)


def _say_when_done(stage: str, done: int, total: int) -> None:
    if done == total:
        say(f"{stage}: 100%")


@contextmanager
def _bars() -> Iterator[Progress]:
    if not sys.stderr.isatty():  # A log needs no bars, and their library is slow to import.
        yield _say_when_done
        return
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.TextColumn("{task.description}"), rich.BarColumn(), rich.TaskProgressColumn())
    bars = rich.Progress(
        *columns,
        rich.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    stages: dict[str, rich.TaskID] = {}

    def advance(stage: str, done: int, total: int) -> None:
        if not stages:
            bars.start()
        if stage not in stages:
            stages[stage] = bars.add_task(stage, total=total)
        bars.update(stages[stage], completed=done, total=total)

    try:
        yield advance
    finally:
        if stages:
            bars.stop()


def fields(rows: dict[str, Any]) -> list[str]:
    """Names and values in two columns, without those that have none."""
    return [f"{name + ':':<12} {value}" for name, value in rows.items() if value]


def by(numbers: Any) -> str:
    return " × ".join(f"{number:.6g}" for number in numbers)
