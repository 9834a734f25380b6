"""Random datasets with links, and random batches on them. As a program, it runs many: `scripts/torture_batch`."""

import argparse
import json
import logging
import os
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import ct, save_nifti, save_zarr

FOLDERS = ("", "imagesTr", "labelsTr", "p1", "p1/masks", "p2", "out")
SHEARED = np.array([[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
FLAGS = {
    "others": ("skip", "copy", "copy", "link", "link"),
    "overwrite": (False, False, True),
    "prune": (False, True),
    "format": (None, None, None, "nifti", "zarr", "mhd", "dicom"),
    "include": ((), (), (), "a*", "p1"),
    "exclude": ((), (), (), "labelsTr", "b*"),
    "labels": ((), (), (), "b*"),
    "scans": ((), (), (), "c*"),
    "untilt": (False, False, False, True),
    "workers": (1, 2),
}
JOBS = ({"preset": "ct"}, {"preset": "ct", "strength": 0.5}, {"clip_limit": 0}, {"convert": True})


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _add_file(rng, folder):
    scan, stem = ct((3, 12, 10), rng.integers(99)), folder / _pick(rng, "abc")
    values = _pick(rng, (scan, scan, (scan > 0).astype("u1"), rng.random(scan.shape).astype("f4")))
    kind = _pick(rng, ("nii", "nii.gz", "nii.gz", "mhd", "zarr", "series", "txt", "damaged"))
    path = stem.with_name(f"{stem.name}.{kind.replace('damaged', 'nii')}")
    if os.path.lexists(path):
        return
    if kind == "mhd":
        sitk.WriteImage(sitk.GetImageFromArray(values), path)
    elif kind == "zarr":
        save_zarr(path, values)
    elif kind == "series":
        folder = dicom.save(path, dicom.slices(values.astype("i2")))
        (folder / "notes.txt").write_text("beside the slices")
    elif kind in ("txt", "damaged"):
        path.write_bytes(rng.bytes(30))
    else:
        save_nifti(path, values, _pick(rng, (np.eye(4), np.eye(4), SHEARED)))


def _add_link(rng, top, folders):
    """From one of `folders` to anything, perhaps under the same name. A few are hard, and a few lead nowhere yet."""
    to = _pick(rng, [path for path in sorted(top.rglob("*")) if ".zarr/" not in str(path) and ".whe" not in str(path)])
    link = _pick(rng, folders) / _pick(rng, (to.name, to.name, _pick(rng, FOLDERS[1:4])))
    if os.path.lexists(link) or not link.parent.is_dir():
        return
    if to.is_file() and not to.is_symlink() and rng.random() < 0.3:
        link.hardlink_to(to)
    else:
        link.symlink_to(to if rng.random() < 0.9 else top / "out" / to.name)


def build(rng, top):
    """Returns the source, and the target."""
    source = top / "ds"
    folders = [source / name for name in FOLDERS[:-1]]
    for folder in (*folders, top / "store", top / "out"):
        folder.mkdir(parents=True, exist_ok=True)
    for _ in range(rng.integers(3, 9)):
        _add_file(rng, _pick(rng, [*folders, top / "store"]))
    target = _pick(rng, (top / "out", top / "out", source / "out", source / "p1", top / "linked", top))
    (top / "linked").symlink_to(_pick(rng, (top / "out", top / "store", source, source / "labelsTr")))
    target.mkdir(exist_ok=True)
    for _ in range(rng.integers(0, 5)):
        _add_link(
            rng,
            top / _pick(rng, ("ds", "ds", "store")) if any((top / "store").iterdir()) else source,
            [*folders, target, target],
        )
    return source, target


def sources(folder, target, above=()):
    """What can be read through `folder`, by its path there. The target folder is no part of it."""
    found = {}
    if folder.resolve() not in above and folder.resolve() != target.resolve():
        for path in sorted(folder.iterdir()):
            if path.is_dir():
                found |= sources(path, target, (*above, folder.resolve()))
            else:
                found[path] = (path.is_symlink() and path.readlink(), path.is_file() and path.read_bytes())
    return found


def everything(top):
    paths = (Path(folder, name) for folder, below, names in os.walk(top) for name in (*below, *names))
    files = (path for path in paths if path.is_symlink() or path.is_file())
    # The report says "unchanged" where it said "done".
    kept = (path for path in files if not path.name.startswith("whe-report"))
    return {path: path.readlink() if path.is_symlink() else path.read_bytes() for path in kept}


def _batch(source, target, options):
    try:
        whe.process_many(source, target, **options)
    except whe.WheError:
        return None
    return json.loads((target / "whe-report.json").read_text())["volumes"]


def trial(seed, top):
    """Returns the statuses that came up."""
    rng, statuses = np.random.default_rng(seed), set()
    source, target = build(rng, top)
    for _ in range(3):
        options = {name: _pick(rng, choices) for name, choices in FLAGS.items()} | _pick(rng, JOBS)
        is_same = source.resolve() == target.resolve()
        before = sources(source, top / "none" if is_same else target)
        rows = _batch(source, target, options)
        assert sources(source, top / "none" if is_same else target) == before, f"a source changed, with {options}"
        if rows is not None:
            named = {Path(each) for row in rows if row["role"] for each in row["files"] or [row["source"]]}
            unlisted = [path for path in before if named.isdisjoint((path, *path.parents))]
            assert not unlisted, f"{unlisted} are in no report, with {options}"
            assert not [row for row in rows if "Error:" in (row["cause"] or "")], f"{rows}, with {options}"
            statuses |= {row["status"] for row in rows}
            state, again = everything(top), _batch(source, target, options | {"overwrite": False})
            changed = [path for path, own in (state.items() ^ everything(top).items())]
            assert not changed, f"a repeated run changed {changed}, with {options}"
            redone = [row for row in again if row["status"] in ("done", "copied", "linked", "removed")]
            assert not redone, f"a repeated run did {redone}, with {options}"
        if before and rng.random() < 0.5:
            _pick(rng, list(before)).unlink()
        if rng.random() < 0.3:
            _add_link(rng, source, [target, *(target / name for name in FOLDERS[1:4])])
    return statuses


def main():
    parser = argparse.ArgumentParser("scripts/torture_batch", description="No batch may harm a dataset.")
    parser.add_argument("--trees", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed to start from")
    arguments, failures = parser.parse_args(), 0
    logging.disable()
    for seed in range(arguments.first, arguments.first + arguments.trees):
        with tempfile.TemporaryDirectory() as folder:
            try:
                trial(seed, Path(folder).resolve())
            except Exception as error:
                failures += 1
                print(f"Seed {seed}: {error!r}", flush=True)
    print(f"{arguments.trees - failures} of {arguments.trees} trees came through unharmed.")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
