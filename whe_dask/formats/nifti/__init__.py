"""NIfTI-1 and -2."""

from whe_dask.formats.description import Format, Lazy, Output, volume_file

_READER, _WRITER = f"{__name__}.reader", f"{__name__}.writer"


def _output(name: str, writer: str, head: Lazy | None = None) -> Output:
    finish, caution = Lazy(_WRITER, writer), Lazy(_WRITER, "caution")
    return volume_file(name, aliases=("nifti",), finish=finish, head=head, caution=caution)


NIFTI = Format(
    "nifti",
    "NIfTI",
    suffixes=(".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz"),
    # gzip, and the size of either header in either byte order.
    signatures=(b"\x1f\x8b", b"\x5c\x01\0\0", b"\0\0\x01\x5c", b"\x1c\x02\0\0", b"\0\0\x02\x1c"),
    known_by_name=True,
    open=Lazy(_READER, "open_nifti"),
    files=Lazy(_READER, "nifti_files"),
    outputs=(_output("nii.gz", "write_packed"), _output("nii", "write_plain", Lazy(_WRITER, "head"))),
    has_ijk_axes=True,
)
