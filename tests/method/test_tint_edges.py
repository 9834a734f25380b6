"""With `tint_edges`, neither an edge nor noise gets a false colour."""

import numpy as np
import pytest

import whe_dask as whe
from tests.method.test_tint import ycbcr
from tests.support.definition import cleaned
from tests.support.scans import torso
from whe_dask.config import load_settings
from whe_dask.method import edges
from whe_dask.quality.false_signs import blue_around_nodules, blue_edges
from whe_dask.quality.regions import Regions

TINT = np.array(load_settings("ct2-colour").tint)
STEPS = {0.3: (-4, -2, 0, 2, 4), 0.45: (-3, -1, 0, 1, 3), 0.7: (-2, -1, 0, 1, 2), 3: (-2, -1, 0, 1, 2)}


@pytest.mark.parametrize("options", [{}, {"downscale": 1}, {"mode": "volume"}, {"dtype": "float32"}], ids=str)
@pytest.mark.parametrize(("shape", "spacing"), [((21, 37), (0.7, 0.45)), ((1, 9), (3, 0.3)), ((7, 2), (0.3, 0.7))])
def test_the_hue_is_that_of_brute_force_and_the_brightness_stays(shape, spacing, options):
    rng = np.random.default_rng(0)
    coarse = rng.choice([-1000, -750, -500, -200, 30, 150, 400], (4, 7)).repeat(6, 0).repeat(6, 1)
    plane = np.rint(coarse[: shape[0], : shape[1]] + rng.normal(0, 25, shape))
    plane[0, 0] = np.nan
    followed = cleaned(plane, [STEPS[each] for each in spacing])
    assert np.abs(edges.cleaned(plane, spacing) - followed).max() < 1e-9
    options = {"spacing": (1, *spacing), "hu_offset": 0, **options}
    grey, colour = (whe.tone_map(plane[None], preset=name, **options)[0] for name in ("ct2", "ct2-colour"))
    grey, colour = (each * (255 if each.dtype.kind == "f" else 1) for each in (grey, colour))
    (y, cb, cr), fits = ycbcr(colour), (colour.min(axis=-1) > 0.01) & (colour.max(axis=-1) < 254.99)
    assert np.abs(y - grey).max() <= 0.5
    assert (
        np.abs(cb + 1j * cr - np.interp(followed, TINT[:, 0], TINT[:, 1] + 1j * TINT[:, 2]))[fits].max(initial=0) < 1.2
    )


def test_a_solid_nodule_has_no_blue_rim_and_a_true_halo_stays():
    regions = Regions(
        Regions(torso((1, 400, 400), noise=0)[0], (0.7, 0.7)).blurred(torso((1, 400, 400))[0], 0.6), (0.7, 0.7)
    )

    def measured(**options):
        def picture(added):
            chosen = {"preset": "ct2-colour", "spacing": (0.7, 0.7), "hu_offset": 0, "dtype": "float32", **options}
            return whe.tone_map(regions.values + added, **chosen)

        return blue_around_nodules(regions, picture) | blue_edges(regions, picture(0))

    new, old = measured(), measured(tint_edges=False)
    assert new["bare"] <= 3 < old["bare"] and new["with a halo"] >= 130
    assert max(new["skin"], new["pleura"]) <= 0.05 < min(old["skin"], old["pleura"])


def test_noise_does_not_speckle():
    liver = np.random.default_rng(0).normal(75, 20, (64, 64))
    new, old = (
        ycbcr(whe.tone_map(liver, preset="ct2-colour", hu_offset=0, region="body", tint_edges=each))[2]
        for each in (True, False)
    )
    assert new.std() < old.std() / 3
