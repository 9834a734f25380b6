"""The way by tables, against the way by blocks and against the definition."""

import numpy as np
import pytest

import whe_dask as whe
from tests.method.test_definition import case_by_level
from tests.support.scans import rms, torso
from whe_dask.config import load_settings
from whe_dask.method import definition
from whe_dask.method.tables import Tables


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(20))
def test_equals_the_way_by_blocks(monkeypatch, seed, ndim):
    """At sizes that cells do not divide, with odd numbers of levels, masks and NaN."""
    rng, image, settings = case_by_level(seed, ndim)
    image = np.tile(image, (2, 3)[:ndim] if ndim == 2 else (2, 3, 2))
    if image.dtype.kind == "f":
        image[rng.random(image.shape) < 0.01] = rng.choice([np.nan, np.inf, -np.inf])
    settings |= {"dither_levels": False, "downscale": rng.choice([1.3, 2, 3.7, 8]), "dtype": "float32"}
    settings |= {"mask": rng.random(image.shape) < 0.9 if seed % 3 == 0 else None, "hu_offset": 0}
    settings.setdefault("level_weights", [(0, 1), (100, 2)])
    mode = "slice" if ndim == 2 else "volume"
    used, original = [], Tables.look_up
    monkeypatch.setattr(Tables, "look_up", lambda *given: used.append(original(*given)))
    quick = whe.tone_map(image, mode=mode, **settings)
    monkeypatch.setattr("whe_dask.method.equaliser.suits_tables", lambda *_: False)
    assert used and np.abs(quick - whe.tone_map(image, mode=mode, **settings)).max() < 1e-4


def test_is_near_the_definition():
    image = torso((1, 125, 107))[0]
    settings = load_settings("all-in-one").resolved((-1024, 3071), image.shape, True)
    result = whe.tone_map(image, preset="all-in-one", downscale=2, dtype="float32")
    assert 255 * rms(result, definition.tone_map(image.astype(float), (1, 1), settings)) < 1


@pytest.mark.parametrize("preset", ["all-in-one", "lung"])
@pytest.mark.parametrize(("dtype", "white"), [("uint8", 255), ("uint16", 65535)])
def test_without_dither_results_are_rounded(preset, dtype, white):
    exact = white * whe.tone_map(torso(), preset=preset, dtype="float32").astype(float)
    assert np.abs(whe.tone_map(torso(), preset=preset, dtype=dtype, dither=False) - exact).max() < 0.52
    assert np.abs(whe.tone_map(torso(), preset=preset, dtype=dtype) - exact).max() > 0.6


def test_type_and_layout_change_no_bit():
    image = torso((2, 70, 61))
    expected = whe.tone_map(image, preset="all-in-one", dtype="float32")
    frozen = image.copy()
    frozen.flags.writeable = False
    for other in (image.astype("f4"), image.astype(">i2"), image.astype("i8"), np.asfortranarray(image), frozen):
        assert np.array_equal(whe.tone_map(other, preset="all-in-one", dtype="float32"), expected)
