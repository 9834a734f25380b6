"""The file in which nnU-Net keeps the spacing of a TIFF stack: CASE.json, for CASE.tif and CASE_0000.tif."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.volume import Volume, axial_affine, usable_affine
from whe_dask.storage.staging import is_present

_TIFF = re.compile(r"(?P<stem>(?P<case>.+?)(_\d{4})?)\.tiff?", re.IGNORECASE | re.DOTALL)


def spacing_file(place: str, exists: Callable[[str], bool]) -> str | None:
    """The path of the one that a file may have; None if it has none, or is no TIFF."""
    found = _TIFF.fullmatch(place)
    return (
        next(filter(exists, dict.fromkeys(f"{found[part]}.json" for part in ("stem", "case"))), None) if found else None
    )


def with_stated_spacing(volume: Volume, path: str) -> Volume:
    """`volume`, which the local TIFF at `path` holds, with the spacing of its spacing file if it has one."""
    file, stated = spacing_file(path, lambda each: is_present(Path(each))), None
    with suppress(ValueError, LookupError, TypeError):  # Other programs keep other things under that name.
        stated = file and json.loads(Path(file).read_bytes())["spacing"]
    if not (file and stated):
        return volume
    spacing = None
    with suppress(ValueError, TypeError):
        spacing = np.array(stated, float)
    if spacing is None or spacing.shape != (3,) or not ((spacing > 0).all() and usable_affine(axial_affine(spacing))):
        raise SourceError(
            f"The spacing in {file} must be the millimetres between slices, rows and columns, such as [2.5, 0.7, 0.7]. "
            "Correct it, or move that file away."
        )
    is_known = volume.geometry != "none" and not volume.spacing_is_guess
    if is_known and np.allclose(spacing, volume.spacing, rtol=1e-3):
        return volume
    volume = volume.spaced(tuple(spacing.tolist()))
    return volume.noting(f"The spacing is that in {Path(file).name}, and not the TIFF's own.") if is_known else volume
