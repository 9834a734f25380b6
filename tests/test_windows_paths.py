"""The ways in which Windows spells a path, and prints one."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.processes import WHE
from tests.support.scans import SPACING, ct, names, save_nifti, voxels
from whe_dask.formats import registry
from whe_dask.storage import file_urls


def test_the_url_of_a_path_is_that_path(tmp_path):
    source, target = save_nifti(tmp_path / "my scans/é #1.nii", ct()), tmp_path / "100% mapped/b c.nii"
    assert whe.convert(source.as_uri(), target.as_uri()).target == str(target)
    assert np.array_equal(voxels(target), ct())


def test_a_url_that_escapes_nothing_still_leads_to_its_file(tmp_path):
    source = save_nifti(tmp_path / "a%20b/c.nii", ct())
    whe.convert(f"file://{source}", f"file://{source.parent}/d.nii")
    assert names(source.parent) == ["c.nii", "d.nii"]


@pytest.mark.parametrize("path", ["C:/my scans/a.nii.gz", "//server/share/a.nii"])
def test_the_url_of_a_drive_or_a_share(monkeypatch, path):
    monkeypatch.setattr(file_urls, "sys", SimpleNamespace(platform="win32"))
    url = "file:" + ("" if path.startswith("//") else "///") + path.replace(" ", "%20")
    assert file_urls.path_of(url) == path


@pytest.mark.windows("the prefix \\\\?\\")
@pytest.mark.parametrize("output", [each for each in registry.outputs() if each.name != "png"], ids=lambda o: o.name)
def test_paths_with_the_prefix_for_long_ones(tmp_path, output):
    source = dicom.save(tmp_path / "in/a", dicom.slices(ct()))
    target = tmp_path / ("b" + "".join(output.suffixes[:1]))
    for _ in range(2):
        whe.process(f"\\\\?\\{source}", f"\\\\?\\{target}", format=output.name, mode="volume", overwrite=True)
    expected = whe.tone_map(ct(), spacing=SPACING, mode="volume")
    assert np.abs(voxels(f"\\\\?\\{target}") - expected.astype(int)).mean() < (3 if "jpeg" in output.name else 1e-9)
    for status in ("done", "unchanged"):
        (report,) = whe.process_many(f"\\\\?\\{source.parent}", f"\\\\?\\{tmp_path / 'out'}", format=output.name)
        assert report.status == status


@pytest.mark.parametrize("command", ["map", "batch"])
def test_a_missing_drive_is_named(tmp_path, cli, monkeypatch, command):
    source, drive = save_nifti(tmp_path / "in/a.nii", ct()), Path("Q:\\" if os.name == "nt" else "/")
    if os.name != "nt":
        exists = Path.exists
        monkeypatch.setattr(Path, "exists", lambda path, **how: path != drive and exists(path, **how))
    said = cli(command, source if command == "map" else source.parent, drive / "absent/b.nii", code=2).err
    assert f"there is no drive or share {drive}" in said


@pytest.mark.parametrize(("name", "encoding"), [("résumé.nii", "cp1252"), ("結果.nii", "utf-8")])
def test_a_redirected_path_leads_to_the_result(tmp_path, name, encoding):
    command = [*WHE, "convert", save_nifti(tmp_path / "胸部.nii", ct()), tmp_path / name]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert np.array_equal(voxels(done.stdout.decode(encoding).strip()), ct())
    assert (b"is in UTF-8" in done.stderr) == (encoding == "utf-8")


@pytest.mark.parametrize("name", ["b.zarr", "b.nii.gz", "b.mhd"])
def test_work_paths_are_little_longer_than_the_targets(tmp_path, monkeypatch, name):
    """Windows allows 260 characters. Files that live only for a moment count too."""
    source, paths = save_nifti(tmp_path / "a.nii.gz", ct((40, 60, 60))), []

    def replace(path, target, real=os.replace):
        paths.extend((path, target))
        real(path, target)

    monkeypatch.setattr(os, "replace", replace)
    whe.process(
        source, tmp_path / name, mode="volume", workers=1, progress=lambda *_: paths.extend(tmp_path.rglob("*"))
    )
    result = (tmp_path / name, *(tmp_path / name).rglob("*"))
    assert 0 < max(len(str(path)) for path in paths) - max(len(str(path)) for path in result) <= 36
