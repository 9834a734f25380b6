"""The measure "every step", and what ct-colour keeps by it."""

import json

import numpy as np
import pytest
from PIL import Image
from skimage.color import deltaE_ciede2000, rgb2lab

import whe_dask as whe
from tests.support.scans import save_nifti, torso
from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality.perception import difference
from whe_dask.quality.regions import Regions
from whe_dask.quality.steps import Steps, place_discs

REGIONS = Regions(torso((1, 300, 300), noise=6)[0], (1, 1))


def cells(operator, vision="normal"):
    steps = Steps()
    steps.add(REGIONS, place_discs(REGIONS), lambda added: operator(REGIONS.values + added))
    return {(cell["tissue"], cell["value"]): cell["share"] for cell in steps.summary(vision)["cells"]}


def test_ciede2000_is_scikit_images():
    first, second = np.random.default_rng(0).random((2, 5000, 3))
    first[:500] = first[:500, :1]
    assert np.allclose(difference(first, second), deltaE_ciede2000(rgb2lab(first), rgb2lab(second)), atol=0.02)


def test_the_colour_blind_confuse_red_with_green_but_not_blue_with_yellow():
    red, green, blue, yellow = np.array([[0.7, 0.4, 0.4], [0.4, 0.52, 0.4], [0.4, 0.5, 0.8], [0.6, 0.5, 0.2]])
    for vision in ("deuteranopia", "protanopia"):
        assert difference(red, green, vision) < 0.35 * difference(red, green)
        assert difference(blue, yellow, vision) > 0.9 * difference(blue, yellow)


def test_discs_lie_within_their_tissue_and_apart():
    discs = place_discs(REGIONS)
    assert {disc.tissue for disc in discs} == {"lung", "fat", "soft tissue", "vessel or marrow"}
    assert all(len(disc.pixels[0]) == 29 and REGIONS.values[disc.pixels].std() < 10 for disc in discs)
    fat = np.array([np.mean(disc.pixels, axis=1) for disc in discs if disc.tissue == "fat"])
    assert len(fat) == 3 and np.linalg.norm(fat - np.roll(fat, 1, axis=0), axis=1).min() >= 30


def test_a_window_scores_1_where_it_is_best_and_0_where_it_is_blind():
    found = cells(lambda hu: windowed(hu, *WINDOWS["Soft tissue"]))
    assert found["soft tissue", 150] == pytest.approx(1) and found["lung", -550] == 0
    assert ("soft tissue", 70) not in found


def test_a_blind_spot_in_grey_is_found_and_a_hue_fills_it():
    def grey(hu):
        return np.interp(hu, (-1000, -400, -95, 200, 1400), (0, 0.4, 0.4, 0.8, 1))

    def greener(hu):
        return grey(hu)[..., None] + np.interp(hu, (-400, -95), (1, 0))[..., None] * [-0.14, 0.04, 0]

    assert cells(grey)["fat", -400] < 0.05 and cells(greener)["fat", -400] > 0.8
    assert cells(greener, "deuteranopia")["fat", -400] < 0.4


def test_the_command_puts_the_worst_cell_first_and_draws_the_heat_map(tmp_path, cli):
    source = save_nifti(tmp_path / "a.nii", torso((2, 200, 200)))
    found = json.loads(cli("contrast", source, "--preset", "ct", "--json", "-o", tmp_path / "a.png").out)["every_step"]
    assert found["worst_cell"] == min(found["cells"], key=lambda cell: cell["share"])
    assert found["worst_cell"]["share"] < 0.6
    top = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"), int)[:150]
    assert (np.ptp(top, axis=-1) > 100).mean() > 0.01  # The weak cells glow.
    printed = cli("contrast", source, "--preset", "ct-colour").out
    assert printed.startswith("Worst cell of every step: a disc of") and "With protanopia" in printed
    assert len(printed.splitlines()) <= 7 and "clarity" not in printed and "--details" in printed


@pytest.mark.parametrize("name", ["lesions/solid-nodule.nii.gz", "lesions/ground-glass.nii.gz"])
@pytest.mark.heavy
def test_ct_colour_has_no_blind_spot_in_real_scans(data, name):
    """The tint was tuned on the first, which has contrast agent, and not on the second."""
    found = whe.contrast(data / name, preset="ct-colour", slices=4)
    assert found["every_step"]["worst_cell"]["share"] >= 0.75 and found["every_step"]["fifth_percentile"] >= 0.92
    dense = [row for row in found["kinds"] if row["kind"] in ("embolus", "calcium", "calcified plaque")]
    assert "solid" not in name or len({row["kind"] for row in dense}) == 3
    assert min(row["colour"] for row in dense) >= 0.7 > min(row["contrast"] for row in dense)
