"""MetaImage, with the header attached or detached."""

from whe_dask.formats.description import Format, Lazy, Output

_FILES = f"{__name__}.files"
_WRITE = Lazy(_FILES, "write")

METAIMAGE = Format(
    "metaimage",
    "MetaImage",
    suffixes=(".mha", ".mhd"),
    signatures=(b"ObjectType",),
    known_by_name=True,
    open=Lazy(_FILES, "open_metaimage"),
    files=Lazy(_FILES, "metaimage_files"),
    outputs=(
        Output("mha", (".mha",), finish=_WRITE, compressed=True, in_stored_order=True),
        Output("mhd", (".mhd",), finish=_WRITE, compressed=False, data_suffix=".raw", in_stored_order=True),
    ),
    has_ijk_axes=True,
)
