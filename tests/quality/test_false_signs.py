"""The measures of shading, false gas and reversed masses, on pictures whose faults are known."""

import json

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import save_nifti
from whe_dask.quality.false_signs import blue_around_nodules, blue_edges, false_gas, spread
from whe_dask.quality.regions import Regions

Y, X = np.ogrid[-100:100, -100:100]
RADIUS = np.hypot(Y, X)
THIGH = np.select([RADIUS < 80, RADIUS < 95], [40.0, -100], -1000)


def test_the_spread_is_what_the_window_does_not_show():
    regions = Regions(THIGH + X / 10 * (RADIUS < 80), (1, 1))
    window = (regions.values + 160) / 400
    assert spread(regions, window) < 0.1
    # Nine tenths of a disc lie within 0.805 of its radius, along one axis.
    assert spread(regions, window + Y / 10 / 255) == pytest.approx(2 * 0.805 * 7.5, abs=0.4)


def test_false_gas_is_the_largest_black_patch_of_fat():
    picture = np.where(THIGH > -500, 0.4, 0)
    assert false_gas(Regions(THIGH, (1, 1)), picture) == 0
    picture[90:111, 183:192] = picture[90:130, 90:130] = 0  # The second patch is muscle.
    assert 5 * 17 <= false_gas(Regions(THIGH, (1, 1)), picture) <= 9 * 21


@pytest.mark.parametrize("preset", ["ct", "ct2-colour"])
def test_the_command_shows_a_reversed_mass_as_negative(tmp_path, cli, preset):
    """The mass is a little denser than muscle, and lies against bone. A high exponent makes shading worse."""
    bone, mass = np.hypot(Y, X + 40) < 22, (np.hypot(Y, X + 40) < 36) & (np.hypot(Y, X + 40) >= 22)
    scan = np.select([bone, mass], [700, 49], THIGH) + np.random.default_rng(0).normal(0, 8, THIGH.shape)
    files = [save_nifti(tmp_path / f"{at}.nii", each[None], np.eye(4)) for at, each in enumerate([scan, mass * 1.0])]
    command = ("contrast", files[0], "--lesions", files[1], "--preset", preset, "--hu-offset", 0, "--exponent", 3)
    found = json.loads(cli(*command, "--json").out)
    (row,) = found["lesions"]
    if preset == "ct":
        assert row["contrast"] < 0 and row["colour"] < 0 and found["spread"] > 10
        assert "It is reversed." in cli(*command).out
    else:
        assert min(row["contrast"], row["colour"]) > 0.8 and found["spread"] < 5
    assert (row["tissue"], found["false_gas"]) == ("muscle", 0)


def test_real_masses_keep_their_contrast(data):
    outlines = sorted(data.glob("masses/*-lesion.nii.gz"))
    found = [whe.contrast(str(each).replace("-lesion", ""), lesions=each, preset="ct2") for each in outlines]
    assert len(found) == 10 and min(row["contrast"] for each in found for row in each["lesions"]) >= 0.8
    assert max(each["spread"] for each in found) <= 10


@pytest.mark.parametrize(
    ("name", "edges"),
    # The second patient lies on a mat that has the density of ground glass, and is rightly blue.
    [("nifti/chest.nii.gz", ("skin", "pleura")), ("lesions/ground-glass.nii.gz", ("pleura",))],
)
def test_real_edges_are_not_blue(data, name, edges):
    scan = whe.open_volume(data / name)
    regions = Regions(scan.data[scan.shape[0] // 2].compute(), scan.spacing[1:])

    def picture(added):
        return whe.tone_map(regions.values + added, spacing=regions.spacing, preset="ct2-colour", dtype="float32")

    nodules = blue_around_nodules(regions, picture)
    assert nodules["bare"] <= 3 and nodules["with a halo"] >= 130
    assert max(map(blue_edges(regions, picture(0)).get, edges)) <= 0.05


def test_no_preset_shows_gas_in_the_fat_of_a_real_head(data):
    scan = whe.open_volume(data / "dicom/head-tilted-uneven")
    values = scan.data[:13].compute()
    regions = [Regions(plane, scan.spacing[1:]) for plane in values]
    for preset in ("ct", "ct-colour", "ct2", "ct2-colour"):
        assert max(map(false_gas, regions, whe.tone_map(values, spacing=scan.spacing, preset=preset) / 255)) <= 15
