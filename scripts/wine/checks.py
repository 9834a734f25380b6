"""Runs whe-dask on a Windows Python, under Wine. It needs Debian, root and micromamba.

That covers Microsoft's C runtime and Python's ways on Windows. It says nothing of paths over 260 characters, of
symbolic links, or of speed.
"""

import argparse
import os
import re
import shlex
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import whe_dask as whe
from scripts.wine.machine import ROOT, Machine, on_windows, windows
from tests.support import dicom
from tests.support.scans import save_nifti, torso
from whe_dask.formats import registry

PHANTOM = "whe-demo/phantom.nii.gz"
# These need a screen or a store.
NOT_RUN = re.compile(r" view |s3://")


def require(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"On Windows, {what}.")


def compare(result: Path, expected: Path) -> None:
    """Ends the script unless the two results, read on this system, are within one grey level."""
    ours, theirs = (whe.open_volume(each).data.compute().astype(int) for each in (result, expected))
    require(ours.shape == theirs.shape and np.abs(ours - theirs).max() <= 1, f"{result.name} has other voxels")


def write_inputs(folder: Path) -> None:
    """What the README's commands name, and a dataset of two cases."""
    dicom.zipped(dicom.save(folder / "export", dicom.slices(torso())))
    save_nifti(folder / "body.nii.gz", torso((24, 96, 96)))
    save_nifti(folder / "chest.nii.gz", torso())
    save_nifti(folder / "nodule.nii.gz", (torso() > 300).astype(np.uint8))
    for seed, case in enumerate("ab"):
        save_nifti(folder / f"dataset/imagesTr/{case}_0000.nii.gz", torso(seed=seed))
        save_nifti(folder / f"dataset/labelsTr/{case}.nii.gz", (torso() > 300).astype(np.uint8))


def readme(machine: Machine, folder: Path) -> None:
    """The README's commands and its Python example, on the demo's phantom."""
    text = (ROOT / "README.md").read_text()
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if not NOT_RUN.search(line)]
    for program, *words in (each for each in commands if "scripts/test" not in each):
        words = [on_windows(ROOT / word) if word.startswith("scripts/") else word for word in words]
        words = [PHANTOM if word == "path/to/scan" else word for word in words]
        machine.run(machine.python if program == "python" else machine.whe, *words, cwd=folder)
    whe.process(folder / PHANTOM, folder / "linux.nii.gz", preset="ct2-colour")
    compare(folder / "out.nii.gz", folder / "linux.nii.gz")
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    given = f"import nibabel\nnibabel_image = nibabel.load({PHANTOM!r})\narray = nibabel_image.get_fdata().T\n"
    (folder / "example.py").write_text(given + example)
    machine.run(machine.whe.with_name("python.exe"), "example.py", cwd=folder)


def formats(machine: Machine, folder: Path) -> None:
    """A DICOM series into every format."""
    names = {output.name: output.name + "".join(output.suffixes[:1]) for output in registry.outputs()}
    sources = dict.fromkeys(names, "export") | {"png": "export/0.dcm"}
    commands = [["map", sources[each], f"windows/{names[each]}", "--preset=ct", "--format", each] for each in names]
    # One process runs them all, because each takes Wine ten seconds to start.
    (folder / "formats.py").write_text(f"from whe_dask.cli import run\nraise SystemExit(max(map(run, {commands})))")
    machine.run(machine.whe.with_name("python.exe"), "formats.py", cwd=folder)
    for format, name in names.items():
        whe.process(folder / sources[format], folder / "linux" / name, preset="ct", format=format)
        compare(folder / "windows" / name, folder / "linux" / name)


def batches(machine: Machine, folder: Path) -> None:
    """Each way to carry label maps along, twice."""
    whe.process_many(folder / "dataset", folder / "linux-batch", preset="ct", others="copy")
    for others in ("copy", "link", "convert"):
        command = ("batch", "dataset", others, "--preset=ct", "--others", others, "--preview")
        machine.run(machine.whe, *command, cwd=folder)
        require("4 unchanged" in machine.run(machine.whe, *command, cwd=folder), "a second batch redid its work")
        for file in (folder / "linux-batch").glob("*/*.nii.gz"):
            compare(folder / others / file.parent.name / file.name, file)


def kill_and_resume(machine: Machine, folder: Path) -> None:
    target = f"killed-{os.getpid()}.zarr"
    command = ("map", PHANTOM, target, "--downscale=3", "--workers=1")
    with machine.start(machine.whe, *command, cwd=folder) as process:
        while process.poll() is None and not list(folder.glob(f".{target}.whe-work/*/done/slab-*")):
            time.sleep(0.01)
        for each in psutil.process_iter(["cmdline"]):  # Wine's processes are not each other's children here.
            if target in (each.info["cmdline"] or ()):
                each.kill()
    require(not (folder / target).exists(), "the run was not killed in time")
    require("Continuing" in machine.run(machine.whe, *command, cwd=folder), "the run began afresh")
    whe.process(folder / PHANTOM, folder / "whole.zarr", downscale=3)
    compare(folder / target, folder / "whole.zarr")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check_windows", description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which Wine's machine, 2 GB, stays for the next run")
    parser.add_argument("--tests", nargs=argparse.REMAINDER, help="only the tests, with these arguments for pytest")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="whe-wine-") as temporary:
        (folder := Path(temporary, "my scans")).mkdir()
        write_inputs(folder)
        (kept := (arguments.keep or Path(temporary, "machine")).absolute()).mkdir(parents=True, exist_ok=True)
        with windows(kept) as machine:
            for check in (readme, formats, batches, kill_and_resume) if arguments.tests is None else ():
                check(machine, folder)
            machine.run(machine.python, "scripts/test", "-q", *(arguments.tests or ()), cwd=ROOT)
    print("All checks passed under Wine.")


if __name__ == "__main__":
    main()
