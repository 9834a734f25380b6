"""What a run takes of a dataset. Whatever selects a scan selects its case."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.cases import case_of
from whe_dask.batch.discover.tree import EXCLUDED, Role, Selection
from whe_dask.batch.items import CARRIED, Inclusion, Item

NOT_INCLUDED, NOT_LISTED = "--include leaves it out.", "--cases leaves it out."
SCAN_EXCLUDED = "--exclude leaves its scan out."
LEFT_OUT = (NOT_INCLUDED, NOT_LISTED, SCAN_EXCLUDED)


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
    listed = {name for item in items if selection.lists(item.entry.relative) for name in item.cases}
    there = {name for _, name in images}
    wanted = {name for entry, name in images if name in listed and selection.includes(entry)}

    def included(item: Item) -> Item:
        entry = item.entry
        if selection.excludes(entry.relative):
            return replace(item, inclusion=Inclusion.EXCLUDED, cause=EXCLUDED)
        if item.role is Role.LABEL and selection.labels and entry.relative not in selection.labels:
            return replace(item, inclusion=Inclusion.LEFT_OUT, cause=NOT_LISTED)
        is_listed = selection.lists(entry.relative) or not listed.isdisjoint(item.cases)
        needs_its_scan = item.cases and (item.role is Role.OTHER or (item.role is Role.LABEL and maps))
        if is_listed and selection.includes(entry) and not needs_its_scan:
            return replace(item, inclusion=Inclusion.WANTED, is_selected=True)
        # What is no CT may have been mapped on purpose, with other settings. Such a result stays.
        is_selected = item.role is not Role.NOT_CT
        if not wanted.isdisjoint(item.cases):
            return replace(item, inclusion=Inclusion.WANTED, is_selected=is_selected)
        if carries and item.role in CARRIED and not item.cases:
            return replace(item, inclusion=Inclusion.ALONG, is_selected=is_selected)
        cause = NOT_INCLUDED if is_listed else NOT_LISTED
        cause = SCAN_EXCLUDED if item.cases and there.isdisjoint(item.cases) else cause
        return replace(item, inclusion=Inclusion.LEFT_OUT, cause="" if entry.what and not carries else cause)

    return list(map(included, items))
