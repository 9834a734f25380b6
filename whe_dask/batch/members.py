"""The members of each case: its images, its label maps, and the files that are named after those."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from whe_dask.batch.cases import case_of, scans_of_labels
from whe_dask.batch.classify import Roles, is_named_like_labels
from whe_dask.batch.discover.tree import EXCLUDED, Entry, Role
from whe_dask.batch.items import Item
from whe_dask.formats import registry
from whe_dask.storage import places
from whe_dask.storage.files import NOTE_SUFFIXES


def with_cases(items: list[Item], roles: Roles, masks: Iterable[tuple[str, Entry]]) -> list[Item]:
    """`items` with their `cases`, and the label maps with their `scans`. `masks` has the path of each scan's."""
    labels, scans, others = (
        [item.entry for item in items if item.role is role] for role in (Role.LABEL, Role.SCAN, Role.NOT_CT)
    )
    channels, listed = roles.channel_numbers, roles.stated_pairs([item.entry for item in items])
    paired = scans_of_labels(labels, scans, others, channels, masks, listed)
    images = paired | _excluded_images(paired, items, roles, listed)

    def names(entries: Iterable[Entry]) -> tuple[PurePosixPath, ...]:
        return tuple(dict.fromkeys(case_of(entry, channels) for entry in entries))

    # An image that is no CT is a case, or a channel of one, if anything says so. Otherwise it is like a label map.
    labelled = {image for own in paired.values() for image in own}
    further = [each for each in others if roles.channel_number(each) is None]
    further += [item.entry for item in items if item.role is Role.OTHER and item.entry.annotates]
    images |= scans_of_labels(further, scans, [], channels, [], []) | _series_beside(items)

    def cases(item: Item) -> tuple[PurePosixPath, ...]:
        entry = item.entry
        is_case = item.role in (Role.SCAN, Role.DOUBTFUL) or (
            item.role is Role.NOT_CT and (entry in labelled or entry not in images)
        )
        return names([*([entry] if is_case else []), *images.get(entry, ())])

    items = [replace(item, scans=paired.get(item.entry, ()), cases=cases(item)) for item in items]
    return _with_sidecars(items, roles)


def _excluded_images(
    paired: dict[Entry, tuple[Entry, ...]],
    items: list[Item],
    roles: Roles,
    listed: Collection[tuple[PurePosixPath, list[PurePosixPath]]],
) -> dict[Entry, tuple[Entry, ...]]:
    """The images of the label maps that have none but those of --exclude. Those are known by their names alone."""

    def is_image(entry: Entry) -> bool:
        role, _ = roles.stated(entry) or (Role.LABEL if is_named_like_labels(entry) else Role.SCAN, "")
        return role is not Role.LABEL and registry.format_by_suffix(entry.source) is not None

    excluded = {item.entry for item in items if item.entry.what == EXCLUDED and is_image(item.entry)}
    if not excluded or all(paired.values()):
        return {}
    images = [item.entry for item in items if item.role in (Role.SCAN, Role.NOT_CT) or item.entry in excluded]
    found = scans_of_labels(paired, images, [], roles.channel_numbers, [], listed)
    return {label: own for label, own in found.items() if not paired[label] and excluded.issuperset(own)}


def _series_beside(items: list[Item]) -> dict[Entry, tuple[Entry, ...]]:
    """For DICOM that is no volume, such as a localizer or a dose report: the scans that were found with it."""
    series = defaultdict(list)
    for item in (each for each in items if each.role is Role.SCAN and each.entry.is_dicom):
        series[item.entry.source].append(item.entry)
    others = (item.entry for item in items if item.role is Role.OTHER and item.entry.is_dicom)
    found = {entry: series.get(entry.source) or series.get(places.split(entry.source)[0]) for entry in others}
    return {entry: tuple(own) for entry, own in found.items() if own}


def _with_sidecars(items: list[Item], roles: Roles) -> list[Item]:
    """A file such as a.json belongs where a.nii.gz does."""
    by_stem = {}
    for item in (each for each in items if each.cases and each.role is not Role.OTHER):
        by_stem[item.entry.place] = item.cases
        by_stem.setdefault(case_of(item.entry, roles.channel_numbers), item.cases)

    def is_sidecar(item: Item) -> bool:
        is_note = item.role is Role.OTHER and item.entry.relative.suffix.lower() in NOTE_SUFFIXES
        return is_note and not roles.description_in(item.entry)

    return [
        replace(item, cases=by_stem.get(item.entry.relative.with_suffix(""), ())) if is_sidecar(item) else item
        for item in items
    ]
