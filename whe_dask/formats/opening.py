"""Telling formats apart, and opening a source. Each format's libraries are imported only when it turns up."""

import stat
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask import checks
from whe_dask.errors import ArgumentError, SourceError, check_is_no_pointer, public, reading
from whe_dask.formats import registry
from whe_dask.formats.description import Format
from whe_dask.formats.pictures.spacing_file import spacing_file
from whe_dask.formats.reader import check_size
from whe_dask.formats.resampling import untilted
from whe_dask.formats.series import Contents
from whe_dask.formats.volume import Volume, check_axis, spacing_guess
from whe_dask.formats.zipped import Zipped, scan_in
from whe_dask.runtime import log
from whe_dask.storage import archives, places
from whe_dask.storage.deflate import unpacked
from whe_dask.storage.files import ZIP_MARKS, File
from whe_dask.storage.staging import UNFINISHED, Staging, transferring, unfinished
from whe_dask.storage.urls import Access

_START_BYTES = 132


def open_volume(
    source: places.PathLike,
    *,
    series: str | int | None = None,
    axis: int | None = None,
    uneven: str = "resample",
    spacing: Any = None,
    untilt: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    anonymous: bool = False,
) -> Volume:
    """Open a scan without reading its voxels.

    Parameters
    ----------
    source
        DICOM (a folder, a DICOMDIR or one file), NIfTI, NRRD, MetaImage, Zarr, a picture, a folder of numbered
        pictures, or a .zip of one of these. It may be an fsspec URL; all but a Zarr folder is then downloaded.
    series
        Which series to open where there are several, as `whe info` lists them. In DICOM, a UID will do too.
    axis
        The axis that slices are stacked along, as the format's own libraries number them: i, j, k in NIfTI, NRRD and
        MetaImage, else slice, row, column.
    uneven
        What becomes of uneven gaps between slices: `"resample"` or `"fail"`.
    spacing
        Millimetres between slices, rows and columns, in place of the source's.
    untilt
        Resample a sheared scan to a rectangular grid.
    storage_options, anonymous
        For URLs: fsspec's options, and whether a public bucket is read without credentials.

    Examples
    --------
    >>> import tempfile, whe_dask as whe
    >>> folder = tempfile.mkdtemp()
    >>> scan = whe.save(whe.phantom(12, 96), f"{folder}/scan.nii").target
    >>> volume = whe.open_volume(scan)
    >>> volume.shape, volume.orientation
    ((20, 96, 96), 'SPL')
    """
    with Access.of(storage_options, anonymous).granted():
        volume = open_source(places.absolute(source), Choice.of(series, axis, uneven, spacing, untilt))
    for note in volume.notes:
        log.warning(note)
    return volume


@dataclass(frozen=True)
class Choice:
    """How a source is opened: the arguments of `open_volume`. `uneven` may be "keep" too.

    A batch knows the `format` already, and which `files` of a folder belong to the scan. There the user or the dataset
    may say that it `is_ct`, which then outranks its header and its name. `labels_by` is how its mask or label map is
    placed on it, if the user has said so.
    """

    series: str | int | None = None
    axis: int | None = None
    uneven: str = "resample"
    spacing: tuple[float, ...] | None = None
    untilt: bool = False
    format: Format | None = None
    files: tuple[File, ...] = ()
    is_ct: bool = False
    labels_by: str | None = None

    @classmethod
    def of(
        cls,
        series: Any = None,
        axis: Any = None,
        uneven: Any = "resample",
        spacing: Any = None,
        untilt: Any = False,
        labels_by: Any = None,
    ) -> "Choice":
        """From what a user gave."""
        if not isinstance(uneven, str) or uneven.lower() not in ("resample", "fail"):
            raise ArgumentError(f"uneven is {uneven!r}, but it must be resample or fail.")
        spacing = None if spacing is None else _checked_spacing(spacing)
        labels_by = None if labels_by is None else checks.choice("labels_by", labels_by, ("voxel", "geometry"))
        return cls(series, axis, uneven.lower(), spacing, bool(untilt), labels_by=labels_by)


def _checked_spacing(spacing: Any) -> tuple[float, ...]:
    try:
        steps = np.broadcast_to(np.array(spacing, float), 3)
    except (TypeError, ValueError):
        steps = np.zeros(3)
    if not ((steps > 1e-12) & (steps < 1e12)).all():
        raise ArgumentError(
            f"spacing is {spacing!r}, but it must be the millimetres between slices, rows and columns, "
            "such as 2.5,0.7,0.7, or one number for all three."
        )
    return tuple(steps.tolist())


def open_source(place: str, how: Choice | None = None, contents: Contents | None = None) -> Volume:
    """Like `open_volume`, but silent. The `contents` may be known already."""
    how = how or Choice()
    if is_staged(place, how.format):
        return _open_copy(place, how)
    if zipped := scan_in(place):
        return _open_zipped(place, zipped, how)
    format = how.format or source_format(place)
    if contents := contents or list_contents(format, place, how.files):
        chosen = contents.choose(place, how.series)
        volume = chosen.open(how.uneven)
        volume = volume.replace(notes=(*contents.left_out(chosen), *volume.notes))
    elif how.series is not None:
        raise ArgumentError(f"{place} is not DICOM and holds one image, so it has no series. Leave out --series.")
    else:
        assert format.open
        with reading(place):
            volume = format.open(place)
    if format.has_ijk_axes:
        volume = volume.sliced_along(volume.likeliest_slice_axis() if how.axis is None else 2 - check_axis(how.axis))
    elif how.axis is not None:
        volume = volume.sliced_along(check_axis(how.axis))
    if how.spacing:
        volume = volume.spaced(how.spacing)
    elif volume.geometry == "none" and not volume.spacing_is_guess:
        volume = volume.noting(spacing_guess("No spacing is stated", f"{volume.spacing[2]:g} mm"))
    if how.is_ct:
        volume = volume.replace(modality="CT", other_unit=False)
    check_size(place, volume.reader.shape, volume.reader.frames)
    return untilted(volume) if how.untilt else volume


def is_staged(place: str, format: Format | None = None) -> bool:
    """Whether `place` is read through a local copy, as every URL is but that of a store."""
    if not places.is_url(place):
        return False
    if known := format or registry.format_by_suffix(place):
        return not known.remote or place.lower().endswith((".zip", ".ozx"))
    with transferring(place):
        return not places.has_zarr_metadata(place)


def fetch(
    staging: Staging, url: str, files: tuple[File, ...] = (), stored: Mapping[str, places.Stored] | None = None
) -> str:
    """Copy a source, or these `files` of it. A listing may have found it `stored`. A DICOMDIR stands for its folder."""
    folder, name = places.split(url)
    if name.upper() == "DICOMDIR":
        return f"{staging.fetch(folder)}/{name}"
    with transferring(url):
        stored, wanted = stored or places.objects(url), {file.path for file in files}
    return staging.fetch(url, {each: own for each, own in stored.items() if each in wanted or not files})


def _open_copy(url: str, how: Choice) -> Volume:
    staging = Staging()
    try:
        files = tuple(replace(file, path=staging.local(file.path)) for file in how.files)
        volume = open_source(fetch(staging, url, how.files), replace(how, files=files))
    except BaseException:
        staging.close()
        raise
    volume.reader.keeps = staging, volume.reader.keeps
    return volume.replace(name=url, notes=tuple(map(public, volume.notes)), staging=staging)


def _open_zipped(archive: str, zipped: Zipped, how: Choice) -> Volume:
    staging = Staging()
    volume = open_source(zipped.unpacked(staging), replace(how, format=None, files=()))
    volume.reader.keeps = staging
    return volume.replace(name=archive, notes=tuple(map(public, volume.notes)), files=(archive,))


def needs_local_copy(place: str, format: Format | None = None) -> bool:
    """Whether it is downloaded or unpacked, so that other machines cannot read along."""
    return is_staged(place, format) or scan_in(place) is not None


def list_contents(format: Format, place: str, files: tuple[File, ...] = ()) -> Contents | None:
    """None for a format that holds one image."""
    with reading(place):
        contents = format.contents(place, files) if format.contents else None
    if contents and not contents.series:
        raise _nothing_in(place, contents)
    return contents


def _nothing_in(place: str, contents: Contents) -> SourceError:
    titles = {name: _title(name) for name in contents.others}
    if readable := sorted({title for name, title in titles.items() if title and registry.format_by_suffix(name)}):
        remedy = "Give" if Path(place).is_dir() else "Unpack it, and give"
        return SourceError(
            f"{place} holds {' and '.join(readable)} files, not one scan. "
            f"{remedy} one of them, or use `whe batch` for all."
        )
    if any(name.lower().endswith(archives.SUFFIXES) and not titles[name] for name in titles):
        return SourceError(f"{place} holds archives or compressed files, which whe does not read. Unpack them.")
    if unread := sorted({title for title in titles.values() if title}):
        return _unread(place, " and ".join(unread))
    kinds = list(contents.others.values())
    found = "; ".join(f"{kinds.count(what)} × {what}" for what in dict.fromkeys(kinds)) or "no files"
    return SourceError(f"{place} holds no grey DICOM image ({found}). Give one of: {registry.source_titles()}.")


def _title(name: str) -> str | None:
    format = registry.format_by_suffix(name)
    return format.title if format and format is not registry.DICOM else registry.unread_title(name)


def _unread(place: str, title: str) -> SourceError:
    return SourceError(f"{place} holds {title}, which whe does not read. Save it as NIfTI, NRRD or a TIFF stack.")


def source_format(place: str) -> Format:
    """Content counts before the name. A URL must be one that is not staged."""
    named = registry.format_by_suffix(place)
    if places.is_url(place):
        return next(format for format in registry.FORMATS if format.remote)
    with reading(place):
        start = _start(place)
        if claimed := next((each for each in registry.FORMATS if each.claims and each.claims(place, start)), None):
            return claimed
    if start is None:
        return registry.DICOM
    if named and named.known_by_name:
        return named
    if title := registry.unread_title(place):
        raise _unread(place, title)
    if not named and place.lower().endswith(archives.SUFFIXES) and not _is_packed_nifti(place):
        raise SourceError(f"{place} is an archive or a compressed file of a kind that whe does not read. Unpack it.")
    if marked := next((format for format in registry.FORMATS if start.startswith(format.signatures)), None):
        return marked
    if named and named.signatures:
        raise SourceError(f"{place} does not start as a {named.title} file does. Check that it is what its name says.")
    return named or registry.DICOM


def format_inside(path: str) -> Format | None:
    """The format of the volume that a local file seems to hold, whatever its name; None if it holds none."""
    with suppress(SourceError):
        format, start = source_format(path), _start(path) or b""
        if format is registry.DICOM:  # That is what all is taken for which has no mark.
            return format if start.startswith(ZIP_MARKS) and archives.may_hold_dicom(path) else None
        is_other_gzip = start.startswith(registry.NIFTI.signatures[0]) and not _is_packed_nifti(path)
        return None if is_other_gzip or (format.is_picture and not format.contents) else format
    return None


def _is_packed_nifti(place: str) -> bool:
    with suppress(Exception), unpacked(place, "gzip") as file:
        return file.read(4).startswith(registry.NIFTI.signatures[1:])
    return False


def _start(place: str) -> bytes | None:
    """The first bytes of a file, or None for a folder."""
    if not places.exists(place):
        raise SourceError(f"{place} does not exist. Check the path.")
    status = Path(place).stat()
    if stat.S_ISDIR(status.st_mode):
        if Path(place, UNFINISHED).exists():
            raise unfinished(place)
        return None
    if not stat.S_ISREG(status.st_mode) or not status.st_size:
        raise SourceError(f"{place} is empty, or not a regular file. Copy or export it again.")
    check_is_no_pointer(place)
    with Path(place).open("rb") as file:
        return file.read(_START_BYTES)


def sidecar_files(files: Iterable[str], exists: Callable[[str], bool]) -> list[str]:
    """The files beside these that say something of them, and that several sources may share."""
    return sorted({found for file in files if (found := spacing_file(file, exists))})


def source_files(place: str) -> list[str]:
    """What holds a source, found without reading its voxels."""
    format = registry.format_by_suffix(place)
    with reading(place):
        return format.files(place) if format and format.files else [place]
