"""What a dataset seems to hold by its names alone. That is enough to look up cases, and to deal them out to shards."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from whe_dask.batch.classify import Roles, is_named_like_labels
from whe_dask.batch.discover.tree import NO_IMAGE, Entry
from whe_dask.batch.words import has_number
from whe_dask.formats import registry
from whe_dask.formats.labels import Content
from whe_dask.storage import places

# Of the files in which headers keep their voxels.
_DATA_ENDINGS = (".raw", ".zraw", ".img")


class Guesses:
    """`files` are all those of the dataset. Folders of `pictures` may count as scans."""

    def __init__(self, files: Iterable[str], roles: Roles, pictures: bool) -> None:
        self._roles, self._pictures = roles, pictures
        self._data_files = defaultdict(list)
        for file in files:
            if file.lower().removesuffix(".gz").endswith(_DATA_ENDINGS):
                self._data_files[file.removesuffix(".gz").rpartition(".")[0]].append(file)

    def __call__(self, unit: Entry) -> Entry:
        """The entry that a look into `unit` would probably give."""
        if unit.what:
            return unit
        if not unit.files:
            data_files = self._data_files.get(registry.stem(unit.source), [])
            unit = unit if unit.source in data_files else replace(unit, paths=(unit.source, *data_files))
        elif self._are_slices(unit):
            unit = replace(unit, is_dicom=unit.format is registry.DICOM)
        else:
            return replace(unit, what=NO_IMAGE)
        if self._roles.stated(unit):
            return unit
        if is_named_like_labels(unit):
            return replace(unit, content=Content.LABELS)
        return replace(unit, not_ct="its name says so") if self._roles.is_named_like_other(unit) else unit

    def _are_slices(self, unit: Entry) -> bool:
        if unit.format is not registry.DICOM:
            return self._pictures
        names = [places.split(path)[1] for path in unit.paths]
        return any(map(registry.format_by_suffix, names)) or 2 * sum(map(has_number, names)) > len(names)
