"""Each .npz holds what its release made of slices of a phantom, which the first has too. Never write one again."""

from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from whe_dask.config import presets
from whe_dask.method.fast import transforms
from whe_dask.method.head import find_in

STORED = {name: each for file in Path(__file__).parent.glob("*-presets.npz") for name, each in np.load(file).items()}


def _is_corrected():
    """What was as black as air in the head, until 0.5.0: fat and water, and the rest of their level."""
    scan = STORED["scan"]
    is_head = np.array([find_in(plane, tuple(STORED["spacing"][1:]), 0) is not None for plane in scan])
    assert not is_head.all()
    return is_head[:, None, None] & (scan > -500) & (scan < 15)


def test_every_preset_has_a_stored_result():
    assert {name.split()[0] for name in STORED} >= {*presets(), "defaults"}


@pytest.mark.parametrize("name", [name for name in STORED if " " in name])
def test_a_released_preset_keeps_its_result_also_on_an_unknown_pyfftw(name, monkeypatch):
    preset, mode, *mask = name.split()
    options = {"preset": None if preset == "defaults" else preset, "mode": mode, "mask": mask[0] if mask else None}
    result = whe.tone_map(STORED["scan"], spacing=STORED["spacing"], **options)
    change = np.abs(result.astype(int) - STORED[name])
    assert change[~_is_corrected() if preset in ("ct", "ct-colour") else ...].max() <= 1
    monkeypatch.setattr(transforms, "_execute", transforms.entry_point("0.15.99"))
    assert np.array_equal(whe.tone_map(STORED["scan"], spacing=STORED["spacing"], **options), result)
