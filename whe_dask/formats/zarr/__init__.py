"""Zarr and OME-Zarr."""

from pathlib import Path

from whe_dask.formats.description import Format, Lazy, Output
from whe_dask.storage.files import ZIP_MARKS, members
from whe_dask.storage.places import ZARR_METADATA

_WRITER = f"{__name__}.writer"


def root_in(archive: str) -> str | None:
    """The folder in a zip file that holds a store: its top, or one just below that. None if there is none."""
    names = (file.member.rpartition("/") for file in members(archive))
    roots = {folder for folder, _, name in names if name in ZARR_METADATA and "/" not in folder}
    return "" if "" in roots else roots.pop() if len(roots) == 1 else None


def _claims(place: str, start: bytes | None) -> bool:
    if start is not None:
        return start.startswith(ZIP_MARKS) and not place.lower().endswith(".npz") and root_in(place) is not None
    return place.lower().endswith(".zarr") or any(Path(place, name).exists() for name in ZARR_METADATA)


ZARR = Format(
    "zarr",
    "Zarr",
    suffixes=(".zarr", ".ome.zarr", ".nii.zarr", ".zarr.zip", ".ome.zarr.zip", ".ozx"),
    claims=_claims,
    open=Lazy(f"{__name__}.reader", "open_zarr"),
    outputs=(
        Output(
            "zarr",
            (".zarr",),
            sink=Lazy(_WRITER, "ZarrWriter"),
            finish=Lazy(_WRITER, "seal"),
            is_result=Lazy(_WRITER, "is_result"),
            colour=True,
            colour_dtypes=("uint8",),
            remote=True,
        ),
    ),
    is_folder=True,
    remote=True,
)
