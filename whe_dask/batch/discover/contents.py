"""Looking into a dataset's files, on the workers: what format, which series, and whether the voxels are labels."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from whe_dask.batch.discover.tree import ARCHIVE, Entry
from whe_dask.batch.lists import rewrite
from whe_dask.errors import RunError, SourceError, UnavailableError, WheError, reading
from whe_dask.formats import registry
from whe_dask.formats.description import Format
from whe_dask.formats.grids import VoxelGrid
from whe_dask.formats.labels import Content, content_of
from whe_dask.formats.opening import Choice, fetch, format_inside, is_staged, open_source, source_files, source_format
from whe_dask.formats.series import Contents, Rank
from whe_dask.formats.zipped import scan_in
from whe_dask.method.values import Kind
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.stages.inspecting import inspection
from whe_dask.storage import archives, places
from whe_dask.storage.files import NOTE_SUFFIXES, File
from whe_dask.storage.places import Stored
from whe_dask.storage.staging import Staging

# Most scans show what they are within this much of their start, so they need not be downloaded twice.
_GLANCE_SHARE, _GLANCE_BYTES = 0.08, 4096


@dataclass(frozen=True)
class Probe:
    """What to find out about a `unit`: a file, a store, or the `files` of a folder.

    Its voxels are looked at if `looks`; it may be `named` like labels. Its values are judged too if `judges`.
    With a choice of how to open it, the probe `measures` its grid. If it may be `carried`, an archive is searched.
    """

    unit: Entry
    looks: bool
    named: bool
    judges: bool
    pictures: bool
    measures: Choice | None = None
    carried: bool = False
    # What the listing of a store says of its files.
    stored: dict[str, Stored] = field(default_factory=dict)

    @property
    def question(self) -> tuple[object, ...]:
        """What is asked, as JSON can hold it."""
        return self.looks, self.named, self.judges, self.pictures, str(self.measures), self.carried


def probed(probe: Probe) -> list[Entry]:
    """One entry for each image in the unit."""
    unit = probe.unit
    try:
        if unit.what:
            return [_by_content(probe)]
        if not is_staged(unit.source, unit.format):
            return _probed(probe, None)
        if not unit.files and _is_worth_a_glance(probe) and (found := _at_a_glance(probe)):
            return found
        with Staging() as staging:
            return _in_copy(probe, staging, fetch(staging, unit.source, unit.files, probe.stored))
    except UnavailableError:
        raise
    except WheError as error:
        return [replace(unit, problem=str(error))]


def _by_content(probe: Probe) -> Entry:
    """Of a file whose name is no scan's: whether it is an archive, may be a list, or has a scan's format."""
    unit = probe.unit
    if not places.is_url(unit.source):
        with reading(unit.source):
            return _by_its_start(probe, unit.source, Path(unit.source).stat().st_size)
    is_packed = unit.source.lower().endswith(archives.SUFFIXES)
    with Staging(1 if is_packed else 0, rewrite.START_BYTES) as staging, reading(unit.source):
        path = staging.fetch(unit.source, probe.stored or None)
        return _by_its_start(probe, path, staging.fetched[unit.source].size or Path(path).stat().st_size)


def _by_its_start(probe: Probe, path: str, size: int) -> Entry:
    """`path` is the unit's file, or a copy of its start."""
    entry = _as_archive(probe.unit, probe, path)
    if not path.lower().endswith(NOTE_SUFFIXES) and (format := format_inside(path)):
        return replace(entry, format_name=format.name)
    with Path(path).open("rb") as file:
        is_list = entry.what != ARCHIVE and rewrite.may_be_list(path, file.read(rewrite.START_BYTES))
    return replace(entry, list_bytes=size) if is_list else entry


def _is_worth_a_glance(probe: Probe) -> bool:
    """Labels and values are judged from all of a file."""
    is_small = any(each.size is not None and each.size <= _GLANCE_BYTES for each in probe.stored.values())
    return not (probe.judges or probe.named or is_small)


def _at_a_glance(probe: Probe) -> list[Entry] | None:
    """From the start of each file, which must be cut off if it is compressed, and else have its whole size."""
    format = registry.format_by_suffix(probe.unit.source)
    if not (format and format.open and format.has_ijk_axes):
        return None
    with Staging(_GLANCE_SHARE, _GLANCE_BYTES) as staging:
        path = fetch(staging, probe.unit.source, stored=probe.stored)
        for _ in range(2):
            found = _in_copy(probe, staging, path)
            if found and all(not each.problem and (each.content is Content.SCAN or not probe.looks) for each in found):
                return found
            with suppress(WheError):
                if open_source(path).reader.sequential:
                    break
            staging.pad()
    return None


def _in_copy(probe: Probe, staging: Staging, path: str) -> list[Entry]:
    def moved(entry: Entry, move: Callable[[str], str]) -> Entry:
        files = tuple(replace(file, path=move(file.path)) for file in entry.files)
        return replace(entry, source=move(entry.source), paths=tuple(map(move, entry.paths)), files=files)

    unit = replace(moved(probe.unit, staging.local), source=path)
    return [moved(entry, staging.url) for entry in _probed(replace(probe, unit=unit), staging)]


def _probed(probe: Probe, staging: Staging | None) -> list[Entry]:
    unit = probe.unit
    try:
        if zipped := scan_in(unit.source):
            format = zipped.format
            entries = [replace(unit, format_name=format.name, inner=zipped.name)]
        else:
            format = unit.format or source_format(unit.source)
            if not unit.files:
                unit = replace(unit, format_name=format.name, paths=tuple(source_files(unit.source)))
            entries = _series_of(unit, format) if format.contents else [unit]
    except RunError:
        raise
    except WheError as error:
        return [replace(unit, problem=str(error), is_dicom=unit.source.lower().endswith(".zip"))]
    if len(entries) == 1 and entries[0].what and not entries[0].files and not unit.files:
        return [_as_archive(entries[0], probe, unit.source)]
    if format.is_picture and not probe.pictures:
        what = "Pictures are left out. Give --pictures to take TIFF stacks and folders of slices."
        return [replace(entry, what=what, problem="") for entry in entries]
    return [entry if entry.what or entry.problem else _looked_at(entry, probe, staging) for entry in entries]


def _as_archive(entry: Entry, probe: Probe, path: str) -> Entry:
    with reading(path):
        if not archives.is_archive(path):
            return entry
    is_dicom = entry.is_dicom or (probe.carried and archives.may_hold_dicom(path))
    return replace(entry, what=ARCHIVE, is_dicom=is_dicom)


def _looked_at(entry: Entry, probe: Probe, staging: Staging | None) -> Entry:
    if not (probe.looks or probe.judges or probe.measures) or (not entry.files and entry.source != entry.paths[0]):
        return entry
    try:
        volume = open_source(entry.source, entry.narrowing(Choice(uneven="keep" if entry.is_dicom else "resample")))
        if probe.measures:
            with suppress(SourceError):  # Its job will say why.
                entry = replace(entry, grid=VoxelGrid.of(open_source(entry.source, entry.narrowing(probe.measures))))
        if probe.looks:
            entry = replace(entry, content=content_of(volume.replace(staging=staging), probe.named))
        if probe.judges and (verdict := inspection(volume, Executor.of(1)).verdict).kind is Kind.NOT_HU:
            entry = replace(entry, not_ct=verdict.reason)
    except RunError:
        raise
    except WheError as error:
        return replace(entry, problem=str(error))
    return entry


def _series_of(unit: Entry, format: Format) -> list[Entry]:
    is_loose_pictures = format.is_picture and bool(unit.files)
    try:
        with reading(unit.source):
            assert format.contents
            contents = format.contents(unit.source, unit.files)
    except WheError:
        if not is_loose_pictures:
            raise
        contents = Contents([])
    if is_loose_pictures:  # Each that is in no stack may be one by itself.
        contents = Contents([each for each in contents.series if each.rank <= Rank.VOLUME])
        stacked = {file for each in contents.series for file in each.files}
        alone = (entry for file in unit.files if file not in stacked for entry in _picture(unit, file))
        return [*_entries(unit, contents), *alone]
    is_dicom = format is registry.DICOM
    if not unit.files:
        nothing = replace(unit, what="It holds no scan that whe reads.", is_dicom=is_dicom and bool(contents.notable))
        return _entries(replace(unit, is_dicom=is_dicom), contents) or [nothing]
    in_series = {file.path for each in contents.series for file in each.files}
    others = [
        # A DICOMDIR is among neither the series nor the others, and names patients as they do.
        replace(
            _alone(unit, path),
            what=f"It is {contents.others.get(path, 'a DICOMDIR')}.",
            is_dicom=True,
            annotates=path in contents.referring or path not in contents.others,
        )
        for path in unit.paths
        if path in contents.notable or (path not in in_series and path not in contents.others)
    ]
    return _entries(replace(unit, is_dicom=is_dicom), contents) + others


def _alone(unit: Entry, path: str) -> Entry:
    return Entry(path, unit.relative / Path(path).relative_to(unit.source).as_posix(), (path,))


def _picture(unit: Entry, file: File) -> list[Entry]:
    format = registry.format_by_suffix(file.path)
    entry = replace(_alone(unit, file.path), format_name=format.name if format else "")
    if format and format.contents:
        try:
            with reading(file.path):
                contents = format.contents(file.path, ())
        except WheError as error:
            return [replace(entry, problem=str(error))]
        if any(each.problem or each.shape[0] > 1 for each in contents.listed):
            return _entries(entry, contents)
    return [replace(entry, what="It is a single picture. `whe map` takes it.")]


def _entries(unit: Entry, contents: Contents) -> list[Entry]:
    entries, volumes = [], contents.candidates
    for series in contents.listed:
        alone = len(volumes) == 1 and series in volumes and unit.relative.name
        relative = unit.relative if alone else unit.relative.parent / unit.stem / f"series-{series.key}"
        paths = tuple(sorted({file.path for file in series.files})) or unit.paths
        entry = replace(unit, relative=relative, paths=paths, series=series.key, files=series.files)
        if series.rank == Rank.NO_SCAN:
            entry = replace(entry, what=f"Series {series.key} is {series.what}.", annotates=True)
        elif series.rank == Rank.LOCALIZER:
            entry = replace(entry, what=f"Series {series.key} is {series.what}.")
        elif series not in volumes:
            entry = replace(entry, what=f"Series {series.key} is an image that is in no volume.")
        entries.append(
            replace(entry, modality=series.modality, problem="" if entry.what else str(series.problem or ""))
        )
    return entries
