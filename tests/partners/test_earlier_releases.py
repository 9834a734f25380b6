"""Outputs that the earlier releases really write, from the repository's history: repaired where wrong, or left."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.pipeline.test_roles import MR
from tests.support import dicom
from tests.support.labels import HEADERS, marked_scan, save_labels
from tests.support.scans import LPS, contents, head, names, save_nifti, torso, voxels

pytestmark = pytest.mark.xdist_group("earlier releases")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Gives `whe batch` of a commit, with some code as a `patch` before it. Each release compiles its loops once."""

    @cache
    def checkout(commit):
        folder, root = tmp_path_factory.mktemp(commit), Path(__file__).parents[2]
        archive = subprocess.run(["git", "archive", commit], cwd=root, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        return folder

    def batch(commit, patch, *arguments, codes=(0,)):
        command = [sys.executable, "-c", f"{patch}\nfrom whe_dask.cli import main; main()", "batch", *arguments]
        environment = os.environ | {"PYTHONPATH": str(checkout(commit))}
        done = subprocess.run(list(map(str, command)), cwd=checkout(commit), env=environment, capture_output=True)
        assert done.returncode in codes, done.stderr

    return lambda commit, patch="": partial(batch, commit, patch)


def again(tmp_path, **options):
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", **options)
    return {Path(each.target).relative_to(tmp_path / "out").as_posix(): each.status for each in reports if each.target}


@pytest.mark.parametrize("by_way_of_0_2_0", [False, True])
def test_0_1_0s_white_picture_of_offset_ct_is_redone(tmp_path, release, by_way_of_0_2_0):
    save_nifti(tmp_path / "in/right.nii.gz", torso())
    save_nifti(tmp_path / "in/offset.nii.gz", torso() + 1024)
    dicom.save(tmp_path / "in/series", dicom.slices(torso()))
    for commit in ("4480fab", "c6a8a77")[: 1 + by_way_of_0_2_0]:
        release(commit)(tmp_path / "in", tmp_path / "out", "--preset", "soft-tissue")
    right = contents(tmp_path / "out/right.nii.gz")
    assert np.median(voxels(tmp_path / "out/offset.nii.gz")) > 200
    assert again(tmp_path, preset="soft-tissue") == {
        "right.nii.gz": "unchanged",
        "offset.nii.gz": "done",
        "series": "unchanged",
    }
    assert contents(tmp_path / "out/right.nii.gz") == right
    assert np.array_equal(voxels(tmp_path / "out/offset.nii.gz"), voxels(tmp_path / "out/right.nii.gz"))
    assert set(again(tmp_path, preset="soft-tissue").values()) == {"unchanged"}


@pytest.mark.parametrize("others", ["copy", "skip"])
def test_0_2_0s_mapped_labels_and_lost_origins_are_repaired(tmp_path, release, others):
    source, target = tmp_path / "in", tmp_path / "out"
    save_nifti(source / "a/ct.nii.gz", torso())
    save_nifti(source / "a/mask.nii.gz", np.where(torso() > 300, 1, -1024).astype("i2"))
    save_nifti(source / "a/mr.nii.gz", MR)
    (dicom.save(source / "p", dicom.slices(torso())) / "notes.txt").write_text("notes")
    head = "NDims = 3\nDimSize = 96 96 4\nOffset = 5 6 7\nElementSpacing = 1 1 2\nElementType = MET_SHORT\n"
    (source / "b.mha").write_bytes(f"{head}ElementDataFile = LOCAL\n".encode() + torso().tobytes())
    release("c6a8a77")(source, target, "--preset", "all-in-one", "--others", others)
    assert contents(target / "a/mask.nii.gz") != contents(source / "a/mask.nii.gz")
    repaired = "copied" if others == "copy" else "removed"
    expected = {
        "a/ct.nii.gz": "unchanged",
        "p": "unchanged",
        "b.mha": "done",
        "a/mask.nii.gz": repaired,
        "a/mr.nii.gz": repaired,
    }
    found = again(tmp_path, preset="all-in-one", others=others)
    assert {name: status for name, status in found.items() if name != "p/notes.txt"} == expected
    assert sitk.ReadImage(target / "b.mha").GetOrigin() == (5, 6, 7)
    assert names(target / "a") == (names(source / "a") if others == "copy" else ["ct.nii.gz"])
    assert others == "skip" or contents(target / "a/mask.nii.gz") == contents(source / "a/mask.nii.gz")
    assert set(again(tmp_path, preset="all-in-one", others=others).values()) == {"unchanged"}


def test_0_2_0s_dicom_among_nifti_is_removed(tmp_path, release):
    scout = dicom.slices(torso()[:1], series=7, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    dicom.save(tmp_path / "in/p", dicom.slices(torso()) + scout)
    flags = {"format": "nifti", "others": "copy", "convert": True}
    release("c6a8a77")(tmp_path / "in", tmp_path / "out", "--convert", "--format=nifti", "--others=copy")
    assert len(list(tmp_path.glob("out/p/*"))) == 1
    assert sorted(again(tmp_path, **flags).values()) == ["removed", "unchanged"]
    assert not list(tmp_path.glob("out/p/*"))


def test_of_0_4_0s_results_with_ct_the_heads_are_made_again(tmp_path, release):
    for name, values in {"trunk": torso(), "head": head()}.items():
        save_nifti(tmp_path / f"in/{name}.nii.gz", values, np.diag([-1.5, -1.5, 3, 1]))
    release("17ccb20")(tmp_path / "in", tmp_path / "out", "--preset=ct", "--hu-offset=0")
    assert again(tmp_path, preset="ct", hu_offset=0) == {"trunk.nii.gz": "unchanged", "head.nii.gz": "done"}


@pytest.mark.parametrize("format", [None, "png-slices", "mhd", "zarr"])
def test_0_3_0s_results_stay_after_a_move_but_for_heads(tmp_path, release, format):
    source, target, grid = tmp_path / "then", tmp_path / "out", np.diag([-1.5, -1.5, 3, 1])
    opened = head()
    opened[:, 40:105, :35] = np.minimum(opened[:, 40:105, :35], 32)
    for name, values in {"trunk": torso(), "closed": head(), "opened": opened}.items():
        save_nifti(source / f"{name}.nii.gz", values, grid)
    dicom.save(source / "series", dicom.slices(torso()))
    (source / "notes.txt").write_text("notes")
    flags = ("--preset=ct", "--hu-offset=0", "--others=copy", *([f"--format={format}"] if format else []))
    release("d9761f8")(source, target, *flags)
    shutil.move(source, tmp_path / "in")
    (target / "notes.txt").write_text("my notes")
    options = {"preset": "ct", "hu_offset": 0, "others": "copy", "format": format}
    found = {name.partition(".")[0]: status for name, status in again(tmp_path, **options).items()}
    kept = dict.fromkeys(("trunk", "series"), "unchanged")
    assert found == kept | {"closed": "done", "opened": "done", "notes": "edited"}
    assert sorted(again(tmp_path, **options).values()) == ["edited", *["unchanged"] * 4]
    assert (target / "notes.txt").read_text() == "my notes"


def _save_cases(folder):
    """With four-digit numbers, which 0.4.0 took for channels; and with one label map for each kind of header."""
    for number, header in enumerate(HEADERS, 1):
        values, labels = marked_scan(number)
        save_nifti(folder / f"named/images/case{number}.nii.gz", values)
        save_labels(folder / f"named/labels/case{number}.nii.gz", labels, header)
    for number in (251, 252):
        values, labels = marked_scan(number)
        affine = LPS + np.eye(4, k=3) * 3 * (number - 251)
        save_nifti(folder / f"numbered/studies/study_0{number}.nii.gz", values, affine)
        save_nifti(folder / f"numbered/masks/study_0{number}_mask.nii.gz", labels, affine)


@pytest.mark.parametrize("format", ["nii.gz", "nrrd", "zarr", "png-slices"])
def test_0_4_0s_misplaced_labels_are_made_again_and_named(tmp_path, release, cli, format):
    _save_cases(tmp_path / "in")
    flags = ("--preset=ct", "--others=convert", f"--format={format}")
    release("17ccb20")(tmp_path / "in", tmp_path / "out", *flags, codes=(0, 3))
    cli("batch", tmp_path / "in", tmp_path / "right", *flags)
    labels = [path.relative_to(tmp_path / "right") for path in tmp_path.glob("right/*/[lm]*/*")]

    def wrong():
        made = [name for name in labels if (tmp_path / "out" / name).exists()]
        return {
            name for name in made if not np.array_equal(*(voxels(tmp_path / each / name) for each in ("out", "right")))
        }

    misplaced, command = wrong(), ("batch", tmp_path / "in", tmp_path / "out", *flags)
    assert len(misplaced) >= 4
    assert cli(*command, "--dry-run").out.count("An earlier release had put") == len(misplaced) and wrong() == misplaced
    named = re.findall("Misplaced by an earlier release, and made again: (.*)\\.", cli(*command, "--quiet").out)
    assert {Path(each).relative_to(tmp_path / "out") for each in named} == misplaced
    assert not wrong() and all((tmp_path / "out" / name).exists() for name in labels)
    assert set(again(tmp_path, preset="ct", others="convert", format=format).values()) == {"unchanged"}


def test_0_4_0s_label_that_is_refused_now_is_removed_unless_it_was_edited(tmp_path, release, cli):
    values, labels = marked_scan()
    for name in "ab":
        save_nifti(tmp_path / f"in/imagesTr/{name}.nii.gz", values)
        save_nifti(tmp_path / f"in/labelsTr/{name}.nii.gz", labels[:, 1:], LPS + np.eye(4, k=3) * 9)
    release("17ccb20")(tmp_path / "in", tmp_path / "out", "--preset=ct", "--others=convert")
    save_nifti(tmp_path / "out/labelsTr/b.nii.gz", labels)
    printed = cli("batch", tmp_path / "in", tmp_path / "out", "--preset=ct", "--others=convert", code=3)
    assert "lies outside" in printed.err and "and removed: " in printed.out and "Edited, so kept: " in printed.out
    assert names(tmp_path / "out/labelsTr") == ["b.nii.gz"]


def test_0_4_0s_misplaced_mask_and_unmapped_copies_are_repaired(tmp_path, release):
    source, (values, labels) = tmp_path / "in", marked_scan()
    z_scored = ((values - values.mean()) / values.std()).astype("f4")
    for name, header in (("a", "same"), ("b", "shifted"), ("c", "same")):
        save_nifti(source / f"imagesTr/{name}_0000.nii.gz", values if name != "c" else z_scored)
        save_labels(source / f"labelsTr/{name}.nii.gz", labels, header)
    (source / "dataset.json").write_text('{"channel_names": {"0": "CT"}}')
    options = {"preset": "ct", "others": "copy", "mask": "labelsTr/{case}.nii.gz"}
    release("17ccb20")(source, tmp_path / "out", *(f"--{k}={v}" for k, v in options.items()))
    found = again(tmp_path, **options)
    assert [found[f"imagesTr/{name}_0000.nii.gz"] for name in "abc"] == ["unchanged", "done", "removed"]
    assert np.array_equal(*(voxels(tmp_path / f"out/imagesTr/{name}_0000.nii.gz") for name in "ab"))


# As on Windows, if each file of voxels had ended in 0x1A.
_CUTTING = """
import os
from whe_dask.storage import places
def sync(place):
    name = os.path.basename(place)
    is_voxels = name.startswith(("result", "c.")) or name.endswith(".dcm")
    if is_voxels and os.path.isfile(place) and not os.path.exists(place + ".data"):
        os.truncate(place, os.path.getsize(place) - 1)
places.sync = sync
"""


@pytest.mark.parametrize("commit", ["d9761f8", "17ccb20"], ids=["0.3.0", "0.4.0"])
def test_a_result_that_was_cut_on_windows_is_found_and_made_again(tmp_path, release, cli, commit):
    dicom.save(tmp_path / "in/a", dicom.slices(torso()))
    batch = release(commit, _CUTTING)
    for format in ("nii", "nii.gz", "nrrd", "mha", "mhd", "zarr", "dicom"):
        out, flags = tmp_path / format, ("--convert", f"--format={format}")
        batch(tmp_path / "in", out, *flags)
        (result,) = (each for each in out.glob("a*") if each.suffix not in (".raw", ".zraw"))
        assert "damaged" in cli("convert", result, tmp_path / "check.nii", "--overwrite", code=2).err
        assert "Damaged, and made again" in cli("batch", tmp_path / "in", out, *flags).out
        cli("convert", result, tmp_path / "check.nii", "--overwrite")
        assert np.array_equal(voxels(tmp_path / "check.nii"), torso())
