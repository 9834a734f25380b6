"""NRRD, with the header attached or detached."""

from whe_dask.formats.description import Format, Lazy, volume_file

_FILES = f"{__name__}.files"
_WRITE = Lazy(_FILES, "write")

NRRD = Format(
    "nrrd",
    "NRRD",
    suffixes=(".nrrd", ".nhdr"),
    signatures=(b"NRRD",),
    open=Lazy(_FILES, "open_nrrd"),
    files=Lazy(_FILES, "nrrd_files"),
    outputs=(
        volume_file("nrrd", finish=_WRITE, compressed=True),
        volume_file("nhdr", finish=_WRITE, compressed=False, data_suffix=".raw"),
    ),
    has_ijk_axes=True,
)
