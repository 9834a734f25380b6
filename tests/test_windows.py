"""What differs on Windows, simulated: its paths, and the calls that it refuses."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import click
import numpy as np
import psutil
import pytest

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_second_runs import LABEL, SCAN, batch, dataset
from tests.support import dicom
from tests.support.scans import contents, ct, names, save_nifti, save_zarr, voxels
from whe_dask.batch.discover import tree
from whe_dask.cli import run
from whe_dask.storage import places, staging

STORE, LINKING = "labelsTr/b.zarr", {"others": "link", "labels": "labelsTr"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


def test_a_quoted_glob_is_not_expanded_against_the_current_folder(monkeypatch):
    dataset()
    Path("unrelated.nii.gz").touch()
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["whe", "batch", "in", "out", "--include", "*.nii.gz"])
    assert run() == 0
    assert Path("out", SCAN).exists()


@pytest.mark.parametrize("glob", ["labelsTr\\*", ".\\labelsTr\\a.nii.gz", "labelsTr\\", "./labelsTr"])
def test_a_glob_may_have_backslashes(glob):
    assert tree.matches(PurePosixPath(LABEL), [glob])
    assert not tree.matches(PurePosixPath(SCAN), [glob])


@pytest.mark.parametrize("is_one_drive", [True, False])
def test_links_without_the_right_to_symbolic_ones(monkeypatch, caplog, is_one_drive):
    dataset()
    save_zarr(Path("in", STORE), LABELS)
    monkeypatch.setattr(os, "symlink", refusal(errno.EPERM))
    if not is_one_drive:
        monkeypatch.setattr(os, "link", refusal(errno.EXDEV))
    status = "linked" if is_one_drive else "copied"
    assert batch(**LINKING) == {SCAN: "done", LABEL: status, STORE: status, "dataset.json": status}
    assert "no symbolic links" in caplog.text
    assert Path("out", LABEL).samefile(Path("in", LABEL)) == is_one_drive
    assert contents(Path("out", STORE)) == contents(Path("in", STORE))
    assert set(batch(**LINKING).values()) == {"unchanged"}

    Path("in/dataset.json").write_text('{"name": "changed in its place"}')
    assert batch(**LINKING)["dataset.json"] == status
    assert "changed" in Path("out/dataset.json").read_text()

    shutil.rmtree("in/labelsTr")
    outcome = batch(**LINKING, prune=True)
    assert (outcome[LABEL], outcome[STORE]) == ("removed", "removed")
    assert not Path("out", LABEL).exists() and not Path("out", STORE).exists()


def test_a_file_that_was_saved_over_a_hard_link_is_kept(monkeypatch):
    dataset()
    monkeypatch.setattr(os, "symlink", refusal(errno.EPERM))
    batch(**LINKING)
    save_nifti(Path("new.nii.gz"), LABELS * 7).replace(Path("out", LABEL))
    assert batch(**LINKING)[LABEL] == "edited"
    assert np.array_equal(voxels(Path("out", LABEL)), LABELS * 7)


def test_a_port_puts_no_colon_into_a_name():
    with staging.Staging() as own:
        path = own.local(url := "sftp://127.0.0.1:2222/scans/a.nii")
        assert ":" not in path.removeprefix(own.root)
        assert own.url(path) == url


@pytest.fixture
def open_files_stay(tmp_path, monkeypatch):
    """Windows removes no file that is open. Returns the temporary folder."""

    def unlink(path, *, dir_fd=None, real=os.unlink):
        status = os.stat(path, dir_fd=dir_fd, follow_symlinks=False)
        if any(os.path.samestat(status, os.fstat(each.fd)) for each in psutil.Process().open_files()):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        real(path, dir_fd=dir_fd)

    (folder := tmp_path / "temporary").mkdir()
    if os.name != "nt":
        monkeypatch.setattr(os, "unlink", unlink)
    monkeypatch.setattr(staging, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


def test_a_killed_runs_downloads_are_swept_and_a_living_runs_are_not(open_files_stay):
    killed = (
        "import os, types; from whe_dask.storage import places, staging;"
        "staging.sys = types.SimpleNamespace(platform='win32');"
        "own = staging.Staging(); places.write(own.local('s3://bucket/a.nii'), b'voxels'); os._exit(1)"
    )
    living = staging.Staging()
    places.write(living.local("s3://bucket/b.nii"), b"voxels")
    del staging._living[living.root]  # As if it were another process's.
    (open_files_stay / "apart").mkdir()
    subprocess.run([sys.executable, "-c", killed], env=os.environ | {"TMPDIR": str(open_files_stay / "apart")})
    (left,) = (open_files_stay / "apart").iterdir()
    left = left.rename(open_files_stay / left.name)
    staging.Staging().close()
    assert not left.exists() and Path(living.local("s3://bucket/b.nii")).exists()
    living.close()
    assert names(open_files_stay) == ["apart"]


def test_a_zip_can_be_removed_after_its_run(bucket, open_files_stay):
    archive = dicom.zipped(dicom.save(Path("series").absolute(), dicom.slices(ct())))
    whe.convert(bucket.put(archive, "scan.zip"), "a.nii", storage_options=bucket.options)
    assert names(open_files_stay) == []
    whe.convert(archive, "b.nii")
    archive.unlink()


def test_listed_sources_on_two_drives_get_a_folder_each(monkeypatch):
    monkeypatch.setattr(tree, "Path", PureWindowsPath)
    monkeypatch.setattr(places, "absolute", str)
    entries = tree.listed([r"C:\scans\a.nii", r"D:\scans\a.nii", r"\\server\share\a.nii"])
    targets = [str(PureWindowsPath(r"E:\out", each.relative)) for each in entries]
    assert targets == [r"E:\out\C\scans\a.nii", r"E:\out\D\scans\a.nii", r"E:\out\server\share\a.nii"]
    assert [str(each.relative) for each in tree.listed([r"C:\scans\a.nii", r"C:\scans\b\a.nii"])] == [
        "a.nii",
        "b/a.nii",
    ]
