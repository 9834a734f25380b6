"""Random datasets with links."""

import json
import os
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from tests.support import dicom
from tests.support.scans import LPS, ct, save_nifti, save_zarr, torso

FOLDERS = ("", "imagesTr", "labelsTr", "p1", "p1/masks", "p2", "out")
SHEARED = np.array([[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 2, 0], [0, 0, 0, 1]])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _add_file(rng, folder, twin):
    scan, stem = ct((3, 12, 10 + 2 * twin), rng.integers(99)), folder / pick(rng, "abc")
    values = pick(rng, (scan, scan, (scan > 0).astype("u1"), (scan % 17 / 17).astype("f4")))
    kind = pick(rng, ("nii", "nii.gz", "nii.gz", "mhd", "zarr", "series", "txt", "damaged"))
    path = stem.with_name(f"{stem.name}.{kind.replace('damaged', 'nii')}")
    if os.path.lexists(path):
        return
    if kind == "mhd":
        sitk.WriteImage(sitk.GetImageFromArray(values), path)
    elif kind == "zarr":
        save_zarr(path, values)
    elif kind == "series":
        folder = dicom.save(path, dicom.slices(values.astype("i2")))
        (folder / "notes.txt").write_text(f"beside the slices of {twin}")
    elif kind in ("txt", "damaged"):
        path.write_bytes(rng.bytes(30 + twin))
    else:
        save_nifti(path, values, pick(rng, (np.eye(4), np.eye(4), SHEARED)))


def add_link(rng, top, folders):
    """From one of `folders` to anything, perhaps under the same name. A few are hard, and a few lead nowhere yet."""
    to = pick(rng, [path for path in sorted(top.rglob("*")) if ".zarr/" not in str(path) and ".whe" not in str(path)])
    link = pick(rng, folders) / pick(rng, (to.name, to.name, pick(rng, FOLDERS[1:4])))
    if os.path.lexists(link) or not link.parent.is_dir():
        return
    if to.is_file() and not to.is_symlink() and rng.random() < 0.3:
        link.hardlink_to(to)
    else:
        link.symlink_to(to if rng.random() < 0.9 else top / "out" / to.name)


def build(rng, top, with_links=True):
    """Makes the dataset "ds", and "twin" with the same names and other content. Returns the target."""
    source = top / "ds"
    folders = [source / name for name in FOLDERS[:-1]]
    for folder in (*folders, top / "store", top / "out", *(top / "twin" / name for name in FOLDERS[:-1])):
        folder.mkdir(parents=True, exist_ok=True)
    for _ in range(rng.integers(3, 9)):
        folder, seed = pick(rng, [*folders, top / "store"] if with_links else folders), rng.integers(1 << 30)
        _add_file(np.random.default_rng(seed), folder, 0)
        if folder in folders:
            _add_file(np.random.default_rng(seed), top / "twin" / folder.relative_to(source), 1)
    target = pick(rng, (top / "out", top / "out", source / "out", source / "p1", top / "linked", top))
    if not with_links:
        return source / "out" if target.name == "linked" else target
    (top / "linked").symlink_to(pick(rng, (top / "out", top / "store", source, source / "labelsTr")))
    target.mkdir(exist_ok=True)
    for _ in range(rng.integers(0, 5)):
        linked = top / pick(rng, ("ds", "ds", "store")) if any((top / "store").iterdir()) else source
        add_link(rng, linked, [*folders, target, target])
    if rng.random() < 0.4:
        (source / "disk").symlink_to(top / "store")
    return target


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
    """Each file's bytes, and where each link leads."""
    paths = (Path(folder, name) for folder, below, names in os.walk(top) for name in (*below, *names))
    files = (path for path in paths if path.is_symlink() or path.is_file())
    return {path: path.readlink() if path.is_symlink() else path.read_bytes() for path in files}


TILTED = LPS + np.array([[0, 0, 0, 0], [0, 0, 0.7, 0], [0, 0, 0, 0], [0, 0, 0, 0]])


def nnunet_dataset(folder, affine=LPS):
    """Two cases, in which lung is label 1 and bone label 2."""
    for seed, name in enumerate("ab"):
        clean = torso(noise=0)
        save_nifti(folder / f"imagesTr/{name}_0000.nii.gz", torso(seed=seed), affine)
        save_nifti(
            folder / f"labelsTr/{name}.nii.gz", np.select([clean == -820, clean > 300], [1, 2]).astype("u1"), affine
        )
    labels = {"background": 0, "lung": 1, "bone": 2}
    content = {"channel_names": {"0": "CT"}, "labels": labels, "numTraining": 2, "file_ending": ".nii.gz"}
    (folder / "dataset.json").write_text(json.dumps(content))
    return folder
