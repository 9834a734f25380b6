"""What people type, and what their terminals can show."""

import os
import subprocess

import numpy as np
import pytest

import whe_dask as whe
from tests.support.processes import WHE
from tests.support.scans import SPACING, ct, save_nifti, torso, voxels
from whe_dask.cli import whe as commands


@pytest.fixture(autouse=True)
def at_home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    save_nifti(tmp_path / "a.nii", torso())


@pytest.mark.parametrize("words", [["map", "--help"], ["info", "胸部.nii"]], ids=str)
def test_output_in_a_windows_code_page(tmp_path, words):
    save_nifti(tmp_path / "胸部.nii", ct())
    done = subprocess.run([*WHE, *words], env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr) == (0, False)


def test_a_decimal_comma_is_explained(cli):
    assert "0.7" in cli("map", "a.nii", "b.nii", "--exponent", "0,7").err


def test_any_letter_case_and_a_tilde(tmp_path, cli):
    (tmp_path / "own.toml").write_text("strength = 2")
    flags = [
        "--preset",
        "All-In-One",
        "--mode",
        "Volume",
        "--mask",
        "BODY",
        "--dtype",
        "UINT16",
        "--config",
        "~/own.toml",
    ]
    cli("map", "~/a.nii", "~/B.NII.GZ", *flags)
    settings = {"preset": "all-in-one", "mode": "volume", "mask": "body", "dtype": "uint16", "strength": 2}
    assert np.array_equal(voxels(tmp_path / "B.NII.GZ"), whe.tone_map(torso(), spacing=SPACING, **settings))


@pytest.mark.posix("line breaks in names")
def test_a_newline_in_a_name_fakes_no_line(tmp_path, cli):
    source = save_nifti(tmp_path / "in/a\nError: fake.nii", ct())
    for words, code in ((["info", source], 0), (["batch", "in", "out"], 0), (["map", source, source], 2)):
        printed = cli(*words, code=code)
        assert not any(line.startswith("Error: fake") for line in (printed.out + printed.err).splitlines())


@pytest.mark.parametrize("flags", [[], ["--strength", 2], ["--mask", "body"]], ids=str)
def test_the_presets_are_named_before_ct_is_mapped_without_one(tmp_path, cli, flags):
    said = cli("map", "a.nii", "b.nii", *flags).err
    assert said.index("--preset ct2-colour") < said.index("Mapping: 100%")
    for name in "xyz":
        save_nifti(tmp_path / f"in/{name}.nii", torso())
    said = cli("batch", "in", "out", *flags).err
    assert said.index("--preset ct2-colour") < said.index("Volumes") and said.count("--preset ct2-colour") == 1


def test_the_presets_are_not_named_for_other_data_or_chosen_settings(tmp_path, cli):
    assert "--preset ct" not in cli("map", "a.nii", "b.nii", "--preset", "ct").err
    assert "--preset ct" not in cli("map", "a.nii", "c.nii", "--clip-limit", 3).err
    assert "--preset ct" not in cli("map", save_nifti(tmp_path / "z.nii", torso() / 900), "d.nii").err


@pytest.mark.parametrize(("preset", "better"), [("ct", "ct2"), ("ct-colour", "ct2-colour")])
def test_the_earlier_presets_say_in_one_line_what_they_hide(cli, preset, better):
    (line,) = (each for each in cli("map", "a.nii", "b.nii", "--preset", preset).err.splitlines() if "ct2" in each)
    assert "large mass" in line and f"{better} does" in line
    assert "mass" not in cli("map", "a.nii", "c.nii", "--preset", better).err


def test_the_overview_cuts_no_summary_short(cli):
    assert "..." not in cli("--help").out.partition("Commands:")[2]


@pytest.mark.parametrize("name", commands.commands)
def test_help_is_short_and_help_all_has_every_flag(cli, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    command, short, whole = commands.commands[name], cli(name, "--help").out, cli(name, "--help-all").out
    assert len(short.splitlines()) <= 50 and "--help-all" in short
    assert all(flag in whole for each in command.params for flag in each.opts if flag.startswith("-"))
    examples = [line.split()[2:] for line in short.splitlines() if line.startswith(f"  whe {name} ")]
    assert len([command.make_context(name, words) for words in examples]) == 2


def test_a_repeated_command_names_all_that_is_in_its_way(cli):
    command = ("map", "a.nii", "b.nii", "--preview")
    cli(*command)
    said = cli(*command, code=2).err
    assert all(name in said for name in ("b.nii", "b.preview.png", "b.preview.html", "--overwrite"))
    cli(*command, "--overwrite")
