"""A batch's own tables and pages. Like results, they are replaced only if nobody has changed them."""

import json
from collections.abc import Callable
from contextlib import suppress

from whe_dask.batch import rule
from whe_dask.batch.manifest import FOLDER, name_in
from whe_dask.batch.reports import write_or_number
from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish
from whe_dask.pipeline.report import Report
from whe_dask.runtime import log
from whe_dask.storage import places
from whe_dask.version import WORK_VERSION


class Documents:
    """Those of the batches into `folder`. Their checksums are kept beside the stamps."""

    def __init__(self, folder: str, overwrite: bool) -> None:
        self._folder, self._overwrite, self._record = folder, overwrite, f"{folder}/{FOLDER}/documents.json"
        self._checksums: dict[str, list[str]] = {}
        with suppress(ValueError, KeyError, TypeError):
            self._checksums = dict(json.loads(places.read(self._record) or "")["checksums"])

    def knows(self, place: str) -> bool:
        """Whether a batch has written a document there."""
        return self._name(place) in self._checksums

    def write(self, place: str, content: bytes, looks_unedited: Callable[[bytes], bool]) -> Report | None:
        """Returns a report if somebody has changed the document that is there.

        Releases before 0.5.0 kept no checksums. Their document is replaced if it `looks_unedited`, but a copy is kept.
        """
        name, old = self._name(place), places.read(place)
        checksum, old_checksum = (places.checksum_of([each or b""]) for each in (content, old))
        is_earlier = bool(old and not self.knows(place) and looks_unedited(old))
        is_intact = is_earlier or old_checksum in (checksum, *self._checksums.get(name, ()))
        found = Found.NOTHING if not old else Found.INTACT if is_intact else Found.EDITED
        action = rule.decide(Facts(found, Origin.OUTDATED, Wish.MAKE, self._overwrite))
        if not action.writes:
            return Report(place, place, *rule.outcome(action, place))
        if is_earlier and old != content:
            places.write(copy := f"{self._folder}/{FOLDER}/earlier-{places.split(place)[1]}", old)
            log.warning("%s is replaced. If you had changed it, see %s.", place, copy)
        if checksum not in self._checksums.get(name, ()):
            # The old one stays valid, in case the new one never takes its place.
            self._checksums[name] = [checksum, old_checksum] if is_intact else [checksum]
            places.write(self._record, json.dumps({"version": WORK_VERSION, "checksums": self._checksums}).encode())
        if old != content:
            write_or_number(place, content)
        return Report(place, place, "done", rule.REPLACED_EDIT) if action is Action.REPLACE_EDIT else None

    def _name(self, place: str) -> str:
        return name_in(self._folder, place) if places.lies_in(self._folder, place) else place
