"""MetaImage, with the header attached or detached."""

from whe_dask.formats.description import Format, Lazy, volume_file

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
        volume_file("mha", finish=_WRITE, compressed=True),
        volume_file("mhd", finish=_WRITE, compressed=False, data_suffix=".raw"),
    ),
    has_ijk_axes=True,
)
