"""Seeded rounds of killing a run, damaging its work folder and continuing. Run as a module for many of them."""

import argparse
import itertools
import multiprocessing
import os
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import contents, ct, names, save_nifti
from whe_dask.formats import registry

CASES = list(itertools.product(registry.outputs(), ("slice", "volume")))
DAMAGES = ("delete", "empty", "zero", "cut", "flip", "swap", "folder")


def sources(folder):
    """One that is read in place, and one that is unpacked into the work folder first."""
    values = ct((26, 180, 190))
    return dicom.save(folder / "series", dicom.slices(values)), save_nifti(folder / "scan.nii.gz", values)


def damage(work, rng):
    for _ in range(rng.integers(1, 5)):
        files = sorted(path for path in work.rglob("*") if path.is_file())
        if not files:
            return
        file, how = files[rng.integers(len(files))], rng.choice(DAMAGES)
        content = bytearray(file.read_bytes())
        if how == "folder":
            shutil.rmtree(file.parent)
        elif how == "delete" or not content:
            file.unlink()
        elif how == "flip":
            content[rng.integers(len(content))] ^= 1 << int(rng.integers(8))
            file.write_bytes(content)
        else:
            other = files[rng.integers(len(files))].read_bytes()
            changed = {"empty": b"", "zero": bytes(len(content)), "cut": content[: len(content) // 2], "swap": other}
            file.write_bytes(changed[how])


def _killed(steps, delay, source, target, options):
    """The signal comes `delay` seconds after a step, so also in the midst of a write."""
    counter = itertools.count(1)

    def progress(*_):
        if next(counter) == steps:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_REAL, delay)

    whe.process(source, target, progress=progress, **options)
    os._exit(0)


def one_round(seed, scans, folder):
    """Returns how often the run was killed, and how many slabs the last one could keep."""
    rng, (output, mode) = np.random.default_rng(seed), CASES[seed % len(CASES)]
    source = scans[0 if output.keeps_slices else rng.integers(2)]
    if output.name == "png":  # It holds one slice.
        source = scans[0] / "0.dcm"
    name, steps = "out" + "".join(output.suffixes[:1]), []
    options = {"mode": mode, "format": output.name, "preset": "all-in-one" if seed % 3 else None, "workers": 2}
    whe.process(source, folder / "clean" / name, progress=lambda *step: steps.append(step), **options)
    target, kills = folder / "hurt" / name, 0
    for _ in range(2):
        arguments = (rng.integers(1, len(steps) + 1), rng.uniform(1e-5, 3e-3), source, target, options)
        child = multiprocessing.get_context("fork").Process(target=_killed, args=arguments)
        child.start()
        child.join()
        assert child.exitcode in (0, -signal.SIGALRM), seed
        kills += bool(child.exitcode)
        if target.exists():
            assert contents(target) == contents(folder / "clean" / name), seed
            options["overwrite"] = True
        damage(target.with_name(f".{name}.whe-work"), rng)
    # A header's data file may be in place while the header is not, with no journal left to tell whose it is.
    resumed = whe.process(source, target, **options | {"overwrite": True}).resumed_slabs
    assert names(target.parent) == names(folder / "clean"), seed
    assert contents(target.parent) == contents(folder / "clean"), seed
    return kills, resumed


def main():
    parser = argparse.ArgumentParser("scripts/torture", description=__doc__.partition(". ")[0])
    parser.add_argument("rounds", type=int, nargs="?", default=200)
    rounds, outcomes = parser.parse_args().rounds, []
    with tempfile.TemporaryDirectory() as temporary:
        scans = sources(Path(temporary))
        for seed in range(rounds):
            with tempfile.TemporaryDirectory(dir=temporary) as folder:
                outcomes.append(one_round(seed, scans, Path(folder)))
    kills, resumed = np.sum(outcomes, axis=0)
    print(f"{rounds} rounds ended in the clean run's bytes, after {kills} kills and with {resumed} slabs kept.")


if __name__ == "__main__":
    main()
