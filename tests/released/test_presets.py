"""Each .npz holds what its release made of slices of a phantom, which the first has too. Never write one again."""

from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from whe_dask.config import presets
from whe_dask.method.fast import transforms

STORED = {name: each for file in Path(__file__).parent.glob("*-presets.npz") for name, each in np.load(file).items()}


def test_every_preset_has_a_stored_result():
    assert {name.split()[0] for name in STORED} >= {*presets(), "defaults"}


@pytest.mark.parametrize("name", [name for name in STORED if " " in name])
def test_a_released_preset_keeps_its_result_also_on_an_unknown_pyfftw(name, monkeypatch):
    preset, mode, *mask = name.split()
    options = {"preset": None if preset == "defaults" else preset, "mode": mode, "mask": mask[0] if mask else None}
    result = whe.tone_map(STORED["scan"], spacing=STORED["spacing"], **options)
    assert np.abs(result.astype(int) - STORED[name]).max() <= 1
    monkeypatch.setattr(transforms, "_execute", transforms.entry_point("0.15.99"))
    assert np.array_equal(whe.tone_map(STORED["scan"], spacing=STORED["spacing"], **options), result)
