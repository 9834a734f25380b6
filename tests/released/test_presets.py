"""The released presets give the results that are stored beside this file."""

import numpy as np
import pytest

import whe_dask as whe
from tests.support.references import CASES, STORED, largest_change, options_of
from whe_dask.config import presets
from whe_dask.method.fast import transforms


def test_every_preset_has_a_stored_result():
    assert {name.split()[0] for name in CASES} >= {*presets(), "defaults"}


@pytest.mark.parametrize("name", CASES)
def test_a_released_preset_keeps_its_result_also_on_an_unknown_pyfftw(name, monkeypatch):
    result = whe.tone_map(STORED["scan"], **options_of(name))
    assert largest_change(name, result) <= 1
    monkeypatch.setattr(transforms, "_execute", transforms.entry_point("0.15.99"))
    assert np.array_equal(whe.tone_map(STORED["scan"], **options_of(name)), result)
