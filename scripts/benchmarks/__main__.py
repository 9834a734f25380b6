"""Prints a Markdown table of speed and memory, and exits with 1 if a target is missed, beyond its known limit."""

import argparse
import logging
import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import arrays, files, release, scale, viewer
from benchmarks.tools import Bench

SECTIONS = {
    section.__name__: section
    for section in (
        *(arrays.slices, arrays.sides, arrays.stages, arrays.exact, arrays.volume),
        *(files.startup, files.usual, files.nifti, files.dataset, files.check, files.many),
        *(files.dicom, files.store, files.workers, files.sizes, files.itk),
        *(scale.promise, scale.graph, scale.batch),
        viewer.viewer,
        release.release,
    )
}


def main() -> None:
    default = os.environ.get("WHE_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--data", type=Path, default=default, help="real CT, as docs/development.md lists it")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each contender takes")
    parser.add_argument("--keep", type=Path, help="a folder in which the long scans, 5 GB, stay for the next run")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    if not (arguments.data / "nifti/chest.nii.gz").exists():
        parser.error(f"{arguments.data} has no nifti/chest.nii.gz; give --data")
    logging.getLogger("whe_dask").setLevel(logging.ERROR)
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Measure | Result | Target | Detail |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="whe-benchmark-") as temporary:
        bench = Bench(arguments.data, arguments.keep or Path(temporary), arguments.rounds)
        bench.folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.sections or SECTIONS:
            bench.disturbed = 0
            SECTIONS[name](bench)
            if bench.disturbed:
                print(f"| Section {name} is disturbed | | | the host withheld CPU time from {bench.disturbed} runs |")
    sys.exit(f"Missed: {'; '.join(bench.missed)}" if bench.missed else 0)


if __name__ == "__main__":
    main()
