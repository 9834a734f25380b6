"""A zip that holds one scan is that scan. DICOM and Zarr are read where they lie in it; the rest is unpacked."""

from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from whe_dask.errors import reading
from whe_dask.formats import registry
from whe_dask.formats.description import Format
from whe_dask.storage import archives, places
from whe_dask.storage.files import NOTE_SUFFIXES, File, find_files
from whe_dask.storage.staging import Staging

# The voxels of a detached header, and the notes that come with a download.
_DATA_SUFFIXES = (".raw", ".zraw", ".raw.gz", ".img", ".img.gz")
_NOTE_NAMES = ("readme", "license", "licence")


@dataclass(frozen=True)
class Zipped:
    """`name` is the scan's file in the archive, or the folder of its pictures."""

    format: Format
    name: str
    files: list[File]

    def unpacked(self, staging: Staging) -> str:
        """The scan's path. Messages call it by the archive's."""
        archive = self.files[0].path
        folder = staging.stand_in(archive)
        with staging.room(archive, sum(file.size for file in self.files)), reading(archive):
            archives.unpack(self.files, folder)
        return str(Path(folder, self.name))


def scan_in(place: str) -> Zipped | None:
    """None unless `place` is a local zip with one scan that must be unpacked."""
    if places.is_url(place) or not place.lower().endswith(".zip") or not Path(place).is_file():
        return None
    with reading(place):
        files = find_files(place)
    paths = (PureWindowsPath(file.member) for file in files)
    names = [
        each for each in paths if not (each.name.lower().endswith(NOTE_SUFFIXES) or each.name.lower() in _NOTE_NAMES)
    ]
    formats = {
        name: registry.format_by_suffix(name.name) for name in names if not name.name.lower().endswith(_DATA_SUFFIXES)
    }
    if not formats or not all(each and each is not registry.DICOM and not each.is_folder for each in formats.values()):
        return None
    volumes = {name: format for name, format in formats.items() if format and not format.is_picture} or formats
    name, format = next(iter(volumes.items()))
    assert format
    if len(volumes) == 1:
        return Zipped(format, name.as_posix(), files)
    is_stack = format.is_picture and all(each.parent == name.parent for each in volumes)
    return Zipped(registry.STACK, name.parent.as_posix(), files) if is_stack else None
