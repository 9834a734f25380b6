"""Images that are not mapped, but would pass for results if they were carried over."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

from whe_dask.batch.cases import without_channel
from whe_dask.batch.classify import Roles
from whe_dask.batch.discover.tree import Entry, Role

# A last word such as the PT of CHUM-001__PT says which of a case's images it is. A number says which case.
_LAST_WORD = re.compile(r"(?<=[^_.-])[_.-]+[A-Za-z][^_.-]*$")


def would_pass_for_results(carried: Iterable[Entry], mapped: Iterable[Entry], roles: Roles) -> set[Entry]:
    """Those of the `carried` that the dataset offers as its scans, and that it calls CT or keeps beside `mapped` ones.

    A further image of a mapped case, such as its PET, is not among them.
    """
    places = {entry.place for entry in mapped}
    folders, cases = {place.parent for place in places}, {_without_last_word(place) for place in places}

    def is_further_image(entry: Entry) -> bool:
        place = entry.place
        first_channel = place.parent / f"{without_channel(place.name)}_0000"
        return bool(roles.channel_number(entry)) or first_channel in places or _without_last_word(place) in cases

    def would_pass(entry: Entry) -> bool:
        is_image = not entry.what or (entry.format and entry.format.is_picture and not _is_illustration(entry, roles))
        if not is_image or (roles.stated(entry) or (None,))[0] is not Role.SCAN:
            return False
        return roles.is_called_ct(entry) or (entry.relative.parent in folders and not is_further_image(entry))

    return set(filter(would_pass, carried))


def _without_last_word(place: PurePosixPath) -> PurePosixPath:
    return place.parent / _LAST_WORD.sub("", place.name)


def _is_illustration(picture: Entry, roles: Roles) -> bool:
    """Whether it is neither a stack nor named as a channel."""
    return not picture.series and roles.channel_number(picture) is None
