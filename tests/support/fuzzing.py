"""Spoiling valid NRRD and MetaImage headers. As a program, it does that for some minutes: `scripts/fuzz`."""

import argparse
import itertools
import logging
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import whe_dask as whe
from tests.support import itk_headers

WRITERS = {"nrrd": itk_headers.nrrd, "metaimage": itk_headers.metaimage}
ODD = (
    *(
        b"",
        b"0",
        b"-1",
        b"1",
        b"nan",
        b"inf",
        b"1e308",
        b"1e-320",
        b"9" * 30,
        b"9" * 5000,
        b"none",
        b"()",
        b"(1)",
        b"\0",
    ),
    *(
        b"\xff",
        b"LIST",
        b"LOCAL",
        b"%d",
        b"%s",
        b"x%d 0 99999999 1",
        b"..",
        b"/",
        b"list",
        b"time",
        b"True",
        b"\n",
        b" " * 999,
    ),
    *(b'\nwhe:={"whe":{"format_version":1,"affine":1}}\n', b'\nwhe = {"whe":7}\n'),
)
MOST_SECONDS = 2


def spoilt(rng, content):
    for _ in range(rng.integers(1, 4)):
        words = list(re.finditer(rb"[^\s(),:=]+", content[:600]))
        if not words:
            break
        (start, stop), way = words[rng.integers(len(words))].span(), rng.integers(5)
        line = content.rfind(b"\n", 0, start) + 1, content.find(b"\n", start) + 1
        content = (
            content[:start] + ODD[rng.integers(len(ODD))] + content[stop:],
            content[:start] + words[rng.integers(len(words))][0] + content[stop:],
            content[: line[0]] + content[line[1] :],
            content[:start] + rng.bytes(1) + content[start + 1 :],
            content[: rng.integers(len(content) + 1)]
            if rng.random() < 0.3
            else content[: line[1]] + content[line[0] :],
        )[way]
    return content


def attempt(format, seed, folder):
    """Whether the file was read. Any error but ours passes through."""
    rng = np.random.default_rng(seed)
    source = WRITERS[format](rng, folder)
    source.write_bytes(spoilt(rng, source.read_bytes()))
    try:
        with warnings.catch_warnings(action="ignore"):
            whe.convert(source, folder / f"b{source.suffix}", overwrite=True, workers=1)
    except whe.WheError:
        return False
    return True


def main():
    parser = argparse.ArgumentParser("scripts/fuzz", description="Only a WheError may come out of a header parser.")
    parser.add_argument("formats", nargs="*", default=list(WRITERS), help=" or ".join(WRITERS))
    parser.add_argument("--minutes", type=float, default=10, help="for each")
    arguments = parser.parse_args()
    logging.disable()
    for format in arguments.formats:
        end, read = time.monotonic() + 60 * arguments.minutes, 0
        with tempfile.TemporaryDirectory() as folder:
            for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):  # noqa: B023
                started = time.monotonic()
                try:
                    read += attempt(format, seed, Path(folder))
                    assert time.monotonic() - started < MOST_SECONDS or not seed, "it took too long"
                except Exception as error:
                    raise SystemExit(f"{format}, seed {seed}: {error!r}") from error
        print(f"{format}: {seed + 1} files, of which {read} were read and the rest refused")


if __name__ == "__main__":
    main()
