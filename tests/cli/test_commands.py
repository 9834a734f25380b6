import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import ct, names, save_nifti, voxels
from whe_dask.cli import jobs


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save_nifti(tmp_path / "scan.nii.gz", ct()).name


def test_help_imports_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "whe_dask", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Usage: whe" in done.stdout
    assert "click" in imported
    assert imported.isdisjoint({"dask", "numba", "zarr", "numpy"})


def test_messages_go_to_stderr_and_results_to_stdout(cli, scan, tmp_path):
    printed = cli("map", scan, "out.zarr")
    assert printed.out == f"{tmp_path / 'out.zarr'}\n"
    assert all(text in printed.err for text in ("Range: -1024 to 3071", "Mapping", "100%"))
    assert cli("map", scan, "out.nii", "--quiet").err == ""
    assert "clip_limit=8" in cli("info", "out.zarr").out
    assert "Memory:" in cli("map", scan, "never.nii", "--dry-run").out
    assert names(tmp_path) == ["out.nii", "out.zarr", scan]


def test_every_setting_is_a_flag():
    assert {field.name for field in dataclasses.fields(whe.Settings)} <= {each.name for each in jobs.map_.params}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--value-range -200 300", {"value_range": [-200, 300]}),
        ("--value-range=-200,300 --clip-limit inf", {"value_range": [-200, 300], "clip_limit": "inf"}),
        ("--value-range data", {"value_range": [int(ct().min()), int(ct().max())]}),
        ("--exponent 1,2 --factors 3 --factors 4 --distance 3", {"exponent": [1, 2], "factors": [3, 4], "distance": 3}),
        ("--preset paper --no-dither-levels --levels 16", {"reach": 0.5, "dither_levels": False, "levels": 16}),
        ("--mode volume", {"exponent": 2}),
    ],
)
def test_flags(cli, scan, flags, expected):
    settings = json.loads(cli("map", *flags.split(), scan, "out.nii", "--json").out)["settings"]
    assert expected.items() <= settings.items()
    assert json.loads(cli("info", "out.nii", "--json").out)["record"]["settings"] == settings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("map absent.nii out.nii", "absent.nii does not exist"),
        ("map empty.nii out.nii", "empty.nii is empty"),
        ("map notes.txt out.nii", "notes.txt holds no grey DICOM image"),
        ("map scan.nii.gz out.doc", "does not name a format"),
        ("map scan.nii.gz out.nii --format zarr", "named like nii"),
        ("map scan.nii.gz notes.txt/out.nii", "cannot be written"),
        ("map scan.nii.gz out.nii --clip-limit -1", "clip_limit is -1"),
        ("map scan.nii.gz out.nii --config notes.txt", "notes.txt: 'colour' is not a setting"),
        ("map scan.nii.gz out.nii --config absent.toml", "absent.toml cannot be read"),
        ("map scan.nii.gz out.nii --preset liver", "no preset 'liver'"),
        ("map scan.nii.gz out.nii --workers 0", "workers is 0"),
        ("map scan.nii.gz out.nii --axis 5", "axis is 5"),
        ("map scan.nii.gz out.nii --series 2", "not DICOM"),
        ("map scan.nii.gz out.nii --mask bdy", "Give a file, fov or body"),
        ("map scan.nii.gz out.nii --uneven guess", "resample or fail"),
        ("map nonsense://a/b.zarr out.nii", "cannot be opened"),
        ("batch scan.nii.gz out", "is not a folder"),
        ("sweep scan.nii.gz -o out.pdf", "ends in .png"),
        ("sweep scan.nii.gz -o out.png --exponents x", "exponent is 'x'"),
    ],
)
def test_bad_input_is_one_message_and_leaves_nothing(cli, scan, tmp_path, arguments, message):
    (tmp_path / "empty.nii").touch()
    (tmp_path / "notes.txt").write_text("colour = 1\n")
    printed = cli(*arguments.split(), code=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert names(tmp_path) == ["empty.nii", "notes.txt", scan]


def test_a_name_cannot_drive_the_terminal(cli):
    assert "\\x1b[2J[bold]" in cli("info", "\x1b[2J[bold].nii", code=2).err


def test_the_demo_can_be_run_again_but_replaces_nothing_else(cli, tmp_path, small_demo):
    for _ in range(2):
        cli("demo", tmp_path / "demo", "--preview", tmp_path / "demo/sheet.png")
    phantom = whe.open_volume(tmp_path / "demo/phantom.nii.gz")
    expected = whe.tone_map(phantom.data, spacing=phantom.spacing, preset="ct2")
    assert np.array_equal(voxels(tmp_path / "demo/mapped.nii.gz"), expected.compute())
    save_nifti(tmp_path / "demo/phantom.nii.gz", ct())
    assert "not the demo's" in cli("demo", tmp_path / "demo", code=2).err


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be without a display")
def test_view_says_what_to_do_without_napari_or_a_display(cli, scan, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    for found, words in ((None, "[view]"), (True, "needs a display")):
        monkeypatch.setattr("whe_dask.viewing.live.launching.find_spec", lambda _, found=found: found)
        assert words in cli("view", scan, code=2).err


def test_info_tells_series_apart_and_names_tilt_and_guesses(tmp_path, cli):
    facts = {"AcquisitionDate": "19990102", "PatientName": "Doe^Jo", "SliceThickness": 2.5}
    both = dicom.slices(ct(), AcquisitionTime="101112.5", ConvolutionKernel="B30f", **facts)
    both += dicom.slices(ct(), series=3, AcquisitionTime="101415", ConvolutionKernel="B70f", **facts)
    printed = cli("info", dicom.save(tmp_path / "two", both)).out
    assert "mm, time 10:11:12, thickness 2.5 mm, kernel B30f" in printed and "10:14:15" in printed
    assert "position z " in printed and "1999" not in printed and "Doe" not in printed
    sheared = np.array([[1, 0, 0, 0], [0, 1, 2, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    assert "45°" in cli("info", save_nifti(tmp_path / "a.nii", ct(), sheared)).out
    assert (
        "may be a guess" in cli("info", dicom.save(tmp_path / "one", dicom.slices(ct()[:1], SliceThickness=None))).out
    )
