"""NRRD, with the header attached or detached."""

from whe_dask.formats.description import Format, Lazy, Output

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
        Output("nrrd", (".nrrd",), finish=_WRITE, compressed=True, in_stored_order=True),
        Output("nhdr", (".nhdr",), finish=_WRITE, compressed=False, data_suffix=".raw", in_stored_order=True),
    ),
    has_ijk_axes=True,
)
