import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import HU, ct
from whe_dask.method.masks import body, field_of_view
from whe_dask.quality.phantom import chest


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("settings", [{}, {"dither_levels": True, "downscale": 1, "levels": 64}], ids=str)
def test_values_outside_the_mask_change_no_byte(mode, settings):
    image, rng = ct((6, 40, 44)), np.random.default_rng(0)
    mask = rng.random(image.shape) < 0.6
    mask[2] = False
    other = np.where(mask, image, rng.integers(-5000, 5000, image.shape))
    results = [whe.tone_map(each, mask=mask, mode=mode, value_range=HU, **settings) for each in (image, other)]
    assert np.array_equal(*results)
    assert not results[0][~mask].any()
    assert results[0][mask].max() > 128


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_an_empty_mask_gives_black(mode):
    assert not whe.tone_map(ct(), mask=np.zeros(ct().shape), mode=mode).any()


@pytest.mark.parametrize("padding", [-3024, -1500, -1024, 0])
def test_field_of_view_is_all_but_the_padding(padding):
    y, x = np.ogrid[-32:32, -32:32]
    inside = (x + 0.5) ** 2 + (y + 0.5) ** 2 < 30**2
    plane = np.where(inside, ct((1, 64, 64))[0], padding)
    plane[30:34, 30:34] = padding
    assert np.array_equal(field_of_view(plane), inside)


def test_without_padding_everything_is_in_view():
    assert field_of_view(ct()[0]).all()


def test_body_has_the_lungs_but_not_the_table():
    phantom = chest(slices=5, size=192)
    plane = phantom.data[2].compute()
    inside = body(plane, phantom.spacing[1:], -500)
    lungs = (plane > -900) & (plane < -800)
    assert inside[60:130, 40:150][lungs[60:130, 40:150]].all()
    assert plane[160:].max() > -500
    assert not inside[160:].any()
    assert not inside[:30].any()
