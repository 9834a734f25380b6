"""What a run takes of a dataset. Whatever selects a scan selects its case."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.cases import case_of
from whe_dask.batch.discover.tree import EXCLUDED, Role, Selection
from whe_dask.batch.items import CARRIED, Inclusion, Item

NOT_INCLUDED, SCAN_EXCLUDED = "--include leaves it out.", "--exclude leaves its scan out."
LEFT_OUT = (NOT_INCLUDED, SCAN_EXCLUDED)


def selected(
    items: list[Item], selection: Selection, channels: Mapping[PurePosixPath, int], maps: bool, carries: bool
) -> list[Item]:
    """`items` with their `inclusion`, and with a cause if they are left out.

    A run that `maps` takes label maps only with their scans. One that `carries` also takes the files of no case.
    """
    images = [
        (item.entry, name)
        for item in items
        if item.role not in (Role.LABEL, Role.OTHER)
        and (name := case_of(item.entry, channels)) in item.cases
        and not selection.excludes(item.entry.relative)
    ]
    there, wanted = {name for _, name in images}, {name for entry, name in images if selection.takes(entry)}

    def included(item: Item) -> Item:
        entry = item.entry
        if selection.excludes(entry.relative):
            return replace(item, inclusion=Inclusion.EXCLUDED, cause=EXCLUDED)
        needs_its_scan = item.cases and (item.role is Role.OTHER or (item.role is Role.LABEL and maps))
        if not needs_its_scan and selection.takes(entry):
            return replace(item, inclusion=Inclusion.WANTED, is_selected=True)
        # What is no CT may have been mapped on purpose, with other settings. Such a result stays.
        is_selected = item.role is not Role.NOT_CT
        if not wanted.isdisjoint(item.cases):
            return replace(item, inclusion=Inclusion.WANTED, is_selected=is_selected)
        if carries and item.role in CARRIED and not item.cases:
            return replace(item, inclusion=Inclusion.ALONG, is_selected=is_selected)
        cause = SCAN_EXCLUDED if item.cases and there.isdisjoint(item.cases) else NOT_INCLUDED
        return replace(item, inclusion=Inclusion.LEFT_OUT, cause="" if entry.what and not carries else cause)

    return list(map(included, items))
