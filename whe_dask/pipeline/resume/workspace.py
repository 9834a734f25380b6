"""The hidden folder beside a target in which a result grows until it is whole.

The names in it are short, because Windows allows paths of only 260 characters.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from whe_dask.errors import DiskFullError, RunError, WheError, failure, writing
from whe_dask.pipeline.execution.graph import Graph
from whe_dask.pipeline.execution.threads import Executor
from whe_dask.pipeline.resume import locks
from whe_dask.pipeline.resume.journal import Journal, fingerprint
from whe_dask.runtime import Progress
from whe_dask.storage import places
from whe_dask.storage.placing import merge
from whe_dask.storage.remote import store_of
from whe_dask.storage.staging import Staging, upload
from whe_dask.version import WORK_VERSION

_MARKER = "version"
_PUBLISHING = "publishing"
# Most file systems allow names of 255 bytes.
_LONGEST_NAME = 240
# A file system commits requests that wait together in one go.
_SYNCS_AT_ONCE = 16


def _beside(target: str, ending: str) -> str:
    folder, name = places.split(target)
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()[:12]
    return f"{folder}/.{name}{ending}"


def work_folder(target: str) -> str:
    return _beside(target, places.WORK_ENDING)


def has_work(target: str) -> bool:
    return places.exists(work_folder(target))


class Layout(NamedTuple):
    """How the work is cut up and written."""

    slab: int = 0
    level_block: int = 0
    layer_block: int = 0
    writing: str = ""


class EarlierWork(NamedTuple):
    layout: Layout
    began_publishing: bool


def _marker(key: str, layout: Layout) -> bytes:
    return json.dumps([WORK_VERSION, layout, fingerprint([], key, layout)]).encode()


def find_work(target: str, key: str) -> EarlierWork | None:
    """What an interrupted run of the job with the fingerprint `key` has left beside `target`."""
    for folder in (f"{work_folder(target)}/{name}" for name in places.names(work_folder(target))):
        with suppress(ValueError, TypeError, LookupError):
            layout = Layout(*json.loads(text := places.read(f"{folder}/{_MARKER}") or b"")[1])
            if text == _marker(key, layout):
                return EarlierWork(layout, Journal(folder).entry(_PUBLISHING) is not None)
    return None


class Workspace:
    """Holds the work of the job that `marker` names. Any other in `root` is discarded.

    The result is `result`, and for each of the target's `sidecars`, `result.data`.
    """

    def __init__(self, target: str, sidecars: Sequence[str], marker: bytes, lock: locks.Lock, root: str) -> None:
        self.target, self._sidecars, self._confirm_lock, self._root = target, sidecars, lock.confirm, root
        self._previous, self.has_discarded_work = f"{self._root}/previous", False
        if places.exists(self._previous) and not places.exists(target):  # A run died between its two renames.
            places.rename(self._previous, target)
        # The random name keeps a cluster's stragglers from an earlier attempt out of this one.
        self.folder = f"{self._root}/{uuid.uuid4().hex[:4]}"
        for name in places.names(self._root):
            if places.read(f"{self._root}/{name}/{_MARKER}") == marker:
                if lock.was_taken_over and not places.is_url(root):  # The lost task knows only the old name.
                    places.rename(f"{self._root}/{name}", self.folder)
                else:
                    self.folder = f"{self._root}/{name}"
            else:
                self.has_discarded_work |= bool(Journal(f"{self._root}/{name}").steps())
                _discard(f"{self._root}/{name}")
        self.result, self.marker = f"{self.folder}/result", f"{self.folder}/{_MARKER}"
        self.journal = Journal(self.folder)
        if not places.exists(self.marker):
            if not places.is_url(root):
                Path(self.folder).mkdir(parents=True, exist_ok=True)
            places.write_checked(self.marker, marker)

    def verify(self, executor: Executor, progress: Progress) -> None:
        """Keep the steps whose files are intact, and nothing else. What is removed is then simply done again."""
        graph = Graph("Checking earlier work", self.journal)
        for step in self.journal.steps():
            graph.add(Journal.intact_files, step)
        self._keep({file for files in executor.run(graph, progress) for file in files})

    def _keep(self, files: set[str]) -> None:
        for file in places.files_below(self.folder):
            if file not in files and file != self.marker:
                places.remove(file)

    @property
    def may_be_half_published(self) -> bool:
        """Whether an earlier run of this job has begun to replace a target that takes more than one step."""
        return bool(places.is_url(self.target) or self._sidecars) and self.journal.entry(_PUBLISHING) is not None

    @property
    def is_published(self) -> bool:
        """Whether the target is the very result that an earlier run of this job renamed."""
        entry = self.journal.entry(_PUBLISHING)
        if entry is None or places.is_url(self.target) or not all(map(places.exists, (self.target, *self._sidecars))):
            return False
        return bool(entry["value"] == _identity([self.target, *self._sidecars]))

    def finished(self) -> list[str]:
        """The result and its data files, once they are whole and this is still the run that may publish them."""
        self._confirm_lock()
        self._check_whole()
        return [self.result, *(f"{self.result}.data" for _ in self._sidecars)]

    def publish(self, spared: Sequence[str] = ()) -> None:
        """Put the whole result in the target's place, such that a power cut leaves the old one or the new one.

        If some names in the target's folder are `spared`, it may also leave one that is marked as unfinished.
        """
        _, *data = self.finished()
        if places.is_url(self.target):
            self.journal.mark(_PUBLISHING)
            publish = self._copy_objects if places.is_url(self.folder) else self._upload
            publish(spared)
            return
        result = Path(self.result)
        written = (*places.files_below(self.result), *data, *map(str, result.glob("**/") if result.is_dir() else ()))
        _sync(written)
        self.journal.mark(_PUBLISHING, _identity([self.result, *data]))
        if spared:
            merge(self.result, self.target, spared)
            places.sync(self.target)
            return
        if data:
            self._remove_old_pair()
            places.rename(data[0], self._sidecars[0])
        if result.is_dir() and places.exists(self.target):
            places.rename(self.target, self._previous)
        places.rename(self.result, self.target)
        places.sync(places.split(self.target)[0])

    def _remove_old_pair(self) -> None:
        """Remove the old header and its data file, or neither. The header must not describe the new voxels."""
        (old_data,), aside = self._sidecars, f"{self.folder}/old"
        if places.exists(old_data):
            places.rename(old_data, aside)
        try:
            places.remove(self.target)
        except BaseException:
            if places.exists(aside):
                places.rename(aside, old_data)
            raise

    def _check_whole(self) -> None:
        """Someone who frees disk space during the run may have removed a finished slab."""
        there = set(places.files_below(self.result))
        for entry in filter(None, map(self.journal.entry, self.journal.steps())):
            for file in self.journal.files_of(entry):
                if file.startswith(f"{self.result}/") and file not in there:
                    raise RunError(f"{file} was removed during the run. The same command makes it again.")
        if not places.exists(self.marker):
            raise RunError(f"{self._root} was removed during the run. Run the same command again.")

    def _upload(self, spared: Sequence[str]) -> None:
        for sidecar in self._sidecars:  # An old header must not describe the new voxels.
            places.remove(self.target)
            upload(f"{self.result}.data", sidecar)
        upload(self.result, self.target, spared)

    def _copy_objects(self, spared: Sequence[str]) -> None:
        """Object stores cannot rename. Metadata at the top goes first and comes last, so no mixture ever opens."""
        for name in (*places.ZARR_METADATA, *places.names(self.target)):
            if name not in spared:
                places.remove(f"{self.target}/{name}")
        for name in sorted(places.files_below(self.result), key=lambda name: -name.count("/")):
            if not places.is_partial(places.split(name)[1]):
                store_of(name).copy(name, self.target + name.removeprefix(self.result))

    def shrink(self, *steps: str) -> None:
        """Once the result is published: free the disk, and remember only that and `steps`."""
        self._keep({self.journal.place(step) for step in (_PUBLISHING, *steps)})

    def discard(self) -> None:
        _discard(self.folder)
        places.remove(self._root)


def _sync(paths: Sequence[str]) -> None:
    if len(paths) == 1:
        places.sync(paths[0])
        return
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(places.sync, paths))


def _identity(results: list[str]) -> list[str]:
    """What a rename keeps."""
    return [fingerprint([], list(places.stamps(place))) for place in results]


def _discard(folder: str) -> None:
    # First, so that a half-removed folder is never taken for work to continue.
    with suppress(NotADirectoryError):
        places.remove(f"{folder}/{_MARKER}")
    places.remove(folder)


@contextmanager
def open_workspace(
    target: str,
    key: str,
    layout: Layout,
    sidecars: Sequence[str] = (),
    lock_token: str | None = None,
    uploads: bool = False,
) -> Iterator[Workspace]:
    """Lock `target`. The work stays after an interruption or a failure that may pass, and is removed otherwise.

    With a `lock_token`, it is removed after a full disk too, to leave room for the other tasks. If the run `uploads`
    its result, the work is done in a temporary folder, and nothing of it stays.
    """
    with ExitStack() as stack:
        with writing(target):
            if not places.is_url(target):
                Path(target).parent.resolve().mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(locks.locked(_beside(target, ".whe-lock"), target, lock_token))
            beside = f"{stack.enter_context(Staging()).root}/target" if uploads else target
            workspace = Workspace(target, sidecars, _marker(key, layout), lock, work_folder(beside))
        try:
            try:
                yield workspace
            except (OSError, MemoryError) as error:
                raise failure(target, error) from error
        except WheError as error:
            if not isinstance(error, RunError) or (lock_token and isinstance(error, DiskFullError)):
                with suppress(OSError, WheError):
                    lock.confirm()
                    workspace.discard()
            raise
        lock.confirm()
        workspace.discard()
