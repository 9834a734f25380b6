"""Windows replaces and removes no file that is open or read-only. That is simulated where the system does not do it."""

import errno
import os
import stat
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_second_runs import LABEL, batch, dataset
from tests.support.scans import contents, ct, names, save_nifti, voxels
from tests.test_windows import LINKING, here, refusal  # noqa: F401


@pytest.fixture
def held(monkeypatch):
    """A context in which another program has a file open."""
    open_files = []

    def refusing(real):
        def change(*paths, **options):
            places = [] if options.get("dir_fd") else [Path(each).absolute() for each in paths]
            # Of all this, Wine refuses only to change the open file itself.
            inside = [(file, place) for file in open_files for place in places if file.is_relative_to(place)]
            is_open = any(os.name != "nt" or file != place for file, place in inside)
            if is_open or (places and places[-1].is_file() and not places[-1].stat().st_mode & stat.S_IWUSR):
                error = PermissionError(errno.EACCES, "Access is denied")
                error.winerror = 5
                raise error
            return real(*paths, **options)

        return change

    @contextmanager
    def hold(name):
        open_files.append(Path(name).absolute())
        with Path(name).open("rb"):
            yield
        open_files.pop()

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr("whe_dask.storage.refusals._PAUSES_IN_SECONDS", (0,))
    return hold


@pytest.mark.parametrize(
    ("target", "file"), [("b.nii", "b.nii"), ("b.mhd", "b.mhd"), ("b.mhd", "b.raw"), ("b.zarr", "b.zarr/zarr.json")]
)
def test_an_open_target_is_named_and_stays_whole(cli, held, target, file):
    cli("convert", save_nifti(Path("old.nii"), ct(seed=1)), target)
    command = ("convert", save_nifti(Path("new.nii"), ct(seed=2)), target, "--overwrite")
    with held(file):
        assert (
            f"{Path(file).parts[0]} cannot be replaced or removed: another program has it open"
            in cli(*command, code=1).err
        )
        assert np.array_equal(voxels(Path(target)), ct(seed=1))
    cli(*command)
    assert np.array_equal(voxels(Path(target)), ct(seed=2))


@pytest.mark.parametrize("name", ["whe-report.csv", "whe-report.json", "whe-pairs.csv", "index.html"])
def test_an_open_report_or_page_gets_another_name(cli, held, name):
    dataset()
    cli(*(command := ("batch", "in", "out", "--format", "nrrd", "--preview")))
    save_nifti(Path("in/imagesTr/b_0000.nii.gz"), ct(seed=3))
    second, third = (Path("out", name.replace(".", f"-{number}.")) for number in (2, 3))
    second.write_text("somebody's notes")
    with held(f"out/{name}"):
        assert third.name in cli(*command).err
    assert second.read_text() == "somebody's notes" and "b_0000.nrrd" in third.read_text("utf-8")


@pytest.mark.parametrize(("is_read_only_first", "status"), [(True, "copied"), (False, "linked")])
def test_links_to_read_only_sources(held, monkeypatch, is_read_only_first, status):
    monkeypatch.setattr(os, "symlink", refusal(errno.EPERM))
    dataset()
    source, before = Path("in", LABEL), contents(Path("in"))
    source.chmod(0o444 if is_read_only_first else 0o644)
    batch(**LINKING)
    source.chmod(0o444)
    assert batch(**LINKING, overwrite=True)[LABEL] == status
    assert names(Path("out/labelsTr")) == [source.name] and np.array_equal(voxels(Path("out", LABEL)), LABELS)
    assert contents(Path("in")) == before and not source.stat().st_mode & stat.S_IWUSR


def test_a_read_only_link_is_removed_only_if_that_changes_no_source(held, monkeypatch, cli):
    monkeypatch.setattr(os, "symlink", refusal(errno.EPERM))
    dataset()
    batch(**LINKING)
    source = Path("in", LABEL)
    source.chmod(0o444)
    command = ("batch", "in", "out", "--others", "copy", "--labels", "labelsTr")
    assert "hard link to a read-only file" in cli(*command, code=3).err and not source.stat().st_mode & stat.S_IWUSR
    source.chmod(0o644)
    cli(*command)
    assert not Path("out", LABEL).samefile(source)


def test_a_read_only_result_is_overwritten_as_elsewhere(cli, held):
    cli("convert", save_nifti(Path("a.nii"), ct()), "b.nii")
    Path("b.nii").chmod(0o444)
    cli("convert", save_nifti(Path("a.nii"), ct(seed=2)), "b.nii", "--overwrite")
    assert np.array_equal(voxels(Path("b.nii")), ct(seed=2))
