"""0.2.0-presets.npz holds slices of a phantom, and what commit c6a8a77 made of them. Never write it again."""

from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe

STORED = dict(np.load(Path(__file__).with_name("0.2.0-presets.npz")))


@pytest.mark.parametrize("name", [name for name in STORED if " " in name])
def test_a_released_preset_keeps_its_result(name):
    preset, mode, *mask = name.split()
    options = {"preset": None if preset == "defaults" else preset, "mode": mode, "mask": mask[0] if mask else None}
    result = whe.tone_map(STORED["scan"], spacing=STORED["spacing"], **options)
    assert np.abs(result.astype(int) - STORED[name]).max() <= 1
