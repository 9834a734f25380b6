"""Each .npz in tests/released holds what its release made of slices of a phantom. Never write one again."""

from pathlib import Path

import numpy as np

from whe_dask.method.head import find_in

_FILES = (Path(__file__).parents[1] / "released").glob("*-presets.npz")
STORED = {name: each for file in _FILES for name, each in np.load(file).items()}
# Their names are a preset, a mode and perhaps a mask. The rest is the phantom.
CASES = [name for name in STORED if " " in name]


def options_of(name):
    preset, mode, *mask = name.split()
    options = {"preset": None if preset == "defaults" else preset, "mode": mode, "mask": mask[0] if mask else None}
    return options | {"spacing": STORED["spacing"]}


def largest_change(name, result):
    """From the stored result, outside the pixels that were wrong in it."""
    change = np.abs(result.astype(int) - STORED[name])
    return change[~_is_corrected() if name.split()[0] in ("ct", "ct-colour") else ...].max()


def _is_corrected():
    """What was as black as air in the head, until 0.5.0: fat and water, and the rest of their level."""
    scan = STORED["scan"]
    is_head = np.array([find_in(plane, tuple(STORED["spacing"][1:]), 0) is not None for plane in scan])
    assert not is_head.all()
    return is_head[:, None, None] & (scan > -500) & (scan < 15)
