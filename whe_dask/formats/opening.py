"""Telling formats apart. Each one's libraries are imported only when it turns up."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from whe_dask.errors import ArgumentError, SourceError
from whe_dask.formats import places
from whe_dask.formats.dicom.files import File, find_files, is_hidden
from whe_dask.formats.reader import check_size, reading
from whe_dask.formats.volume import Volume, check_axis
from whe_dask.runtime import log

if TYPE_CHECKING:
    from whe_dask.formats.dicom.series import Contents

NIFTI_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")

_SIGNATURES = {
    **{b"\x89PNG": "png", b"\xff\xd8\xff": "jpeg"},
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    **dict.fromkeys((b"\x1f\x8b", b"\x5c\x01\0\0", b"\0\0\x01\x5c", b"\x1c\x02\0\0", b"\0\0\x02\x1c"), "nifti"),
}


def open_volume(
    source: places.PathLike, *, series: str | int | None = None, axis: int | None = None, uneven: str = "resample"
) -> Volume:
    """Open a scan without reading its voxels.

    Parameters
    ----------
    source
        DICOM (a folder, a DICOMDIR, a .zip or one file), NIfTI, Zarr (a path or an fsspec URL), a picture,
        or a folder of numbered pictures.
    series
        The number or UID of a DICOM series, where there are several.
    axis
        The axis that slices are stacked along, as the format's own libraries number them: i, j, k in NIfTI,
        else slice, row, column.
    uneven
        What becomes of uneven gaps between DICOM slices: `"resample"` or `"fail"`.
    """
    check_uneven(uneven)
    volume = open_source(places.absolute(source), series, axis, uneven)
    for note in volume.notes:
        log.warning(note)
    return volume


def check_uneven(uneven: str) -> None:
    if uneven not in ("resample", "fail"):
        raise ArgumentError(f"uneven is {uneven!r}, but it must be resample or fail.")


def open_source(
    place: str,
    series: str | int | None = None,
    axis: int | None = None,
    uneven: str = "resample",
    contents: "Contents | None" = None,
) -> Volume:
    """Like `open_volume`, but silent; `uneven` may be "keep", and the `contents` of DICOM may be known already."""
    kind = "dicom" if contents else source_kind(place)
    if series is not None and kind != "dicom":
        raise ArgumentError(f"{place} is not DICOM, so it has no series. Leave out --series.")
    volume = _open_dicom(place, series, uneven, contents) if kind == "dicom" else _open_other(place, kind)
    if kind == "nifti":
        volume = volume.sliced_along(volume.likeliest_slice_axis() if axis is None else 2 - check_axis(axis))
    elif axis is not None:
        volume = volume.sliced_along(check_axis(axis))
    check_size(place, volume.reader.shape, volume.reader.frames)
    return volume


def source_kind(place: str) -> str:
    """One of zarr, nifti, png, jpeg, tiff, stack and dicom. Content counts before the name."""
    if places.is_url(place):
        if place.lower().endswith((*NIFTI_SUFFIXES, *PICTURE_SUFFIXES, ".dcm", ".zip")):
            raise SourceError(f"{place} is a URL, and only Zarr is read from those. Download it first.")
        return "zarr"
    path = Path(place)
    with reading(place):
        if not path.exists():
            raise SourceError(f"{place} does not exist. Check the path.")
        if path.is_dir():
            if path.suffix.lower() == ".zarr" or any((path / name).exists() for name in places.ZARR_METADATA):
                return "zarr"
            return "stack" if _stacked_pictures(path) else "dicom"
        if not path.is_file() or path.stat().st_size == 0:
            raise SourceError(f"{place} is empty, or not a regular file. Copy or export it again.")
        kind = kind_by_content(place)
    if kind == "dicom":
        return kind
    if path.name.lower().endswith(NIFTI_SUFFIXES):
        return "nifti"
    if kind is None and path.suffix.lower() in PICTURE_SUFFIXES:
        raise SourceError(f"{place} is not a PNG, JPEG or TIFF picture. Check that it is what its name says.")
    return kind or "dicom"


def source_files(place: str) -> list[str]:
    """What holds the voxels of a source other than DICOM, found without opening it."""
    from whe_dask.formats.nifti import pair

    return sorted(set(pair(place)))


def kind_by_content(path: str) -> str | None:
    with Path(path).open("rb") as file:
        start = file.read(132)
    if start[128:] == b"DICM":  # First, because its preamble may be a TIFF header.
        return "dicom"
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def _stacked_pictures(folder: Path) -> list[str]:
    """The pictures in a folder that holds hardly anything else, and no DICOM."""
    entries = [path for path in sorted(folder.iterdir()) if not is_hidden(path.name)]
    pictures = [str(path) for path in entries if path.suffix.lower() in PICTURE_SUFFIXES]
    if len(pictures) <= len(entries) / 2 or any(path.is_dir() for path in entries):
        return []
    rest = set(map(str, entries)).difference(pictures)
    return [] if any(kind_by_content(path) == "dicom" for path in rest) else pictures


def dicom_contents(place: str, files: list[File] | None = None) -> "Contents":
    from whe_dask.formats.dicom.series import scan

    with reading(place):
        return scan(files or find_files(place))


def _open_dicom(place: str, series: str | int | None, uneven: str, contents: "Contents | None") -> Volume:
    from whe_dask.formats.dicom.geometry import to_volume

    contents = contents or dicom_contents(place)
    stack = contents.choose(place, series)
    return to_volume(place, stack, uneven, contents.left_out(stack))


def _open_other(place: str, kind: str) -> Volume:
    if kind == "zarr":
        from whe_dask.formats.omezarr import open_zarr

        return open_zarr(place)
    if kind == "nifti":
        from whe_dask.formats.nifti import open_nifti

        return open_nifti(place)
    from whe_dask.formats import pictures, tiff

    if kind == "stack":
        with reading(place):
            return pictures.open_stack(place, {path: kind_by_content(path) for path in _stacked_pictures(Path(place))})
    return tiff.open_tiff(place) if kind == "tiff" else pictures.open_photo(place, kind)


def describe(source: places.PathLike, *, series: str | int | None = None, axis: int | None = None) -> dict[str, Any]:
    """What `whe info` shows. Where a DICOM source leaves a choice, only its series are listed."""
    place = places.absolute(source)
    facts: dict[str, Any] = {"source": place, "format": source_kind(place)}
    contents = None
    if facts["format"] == "dicom":
        contents = dicom_contents(place)
        facts["series"] = [stack.summary() for stack in contents.stacks]
        if series is None and len(contents.candidates) > 1:
            return facts
    volume = open_source(place, series, axis, "resample", contents)
    return facts | {
        "shape": list(volume.shape),
        "dtype": volume.dtype.name,
        "spacing": list(volume.spacing),
        "orientation": volume.orientation or None,
        "affine": volume.affine.tolist(),
        "notes": list(volume.notes),
        "record": volume.record,
    }
