"""The hidden folder beside a target in which a result grows until it is whole."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from whe_dask.errors import RunError, TargetError, WheError
from whe_dask.formats import places
from whe_dask.pipeline import locks
from whe_dask.pipeline.journal import Journal
from whe_dask.pipeline.targets import looking_at
from whe_dask.version import FORMAT_VERSION

_VALID = "format-version"
_PUBLISHING = "publishing"


def _beside(target: str, ending: str) -> str:
    folder, name = places.split(target)
    return f"{folder}/.{name}.whe-{ending}"


def has_work(target: str) -> bool:
    return places.exists(_beside(target, "work"))


class Workspace:
    """Holds the work of one job, named by its fingerprint; any other job's is discarded."""

    def __init__(self, target: str, key: str, confirm_lock: Callable[[], None]) -> None:
        self.target, self._confirm_lock = target, confirm_lock
        self._root = _beside(target, "work")
        self._previous = f"{self._root}/previous"
        if places.exists(self._previous) and not places.exists(target):  # A run died between its two renames.
            Path(self._previous).rename(target)
        # The random part keeps a cluster's stragglers from an earlier attempt out of this one.
        self.folder = f"{self._root}/{key}-{uuid.uuid4().hex[:8]}"
        for name in places.names(self._root):
            if name.startswith(key) and self._is_usable(f"{self._root}/{name}"):
                self.folder = f"{self._root}/{name}"
            else:
                _discard(f"{self._root}/{name}")
        self.result = f"{self.folder}/result"
        self.journal = Journal(f"{self.folder}/done")
        self.marker = f"{self.folder}/{_VALID}"
        places.write(self.marker, str(FORMAT_VERSION).encode())

    def _is_usable(self, folder: str) -> bool:
        lost = Journal(f"{folder}/done").has(_PUBLISHING) and not any(
            map(places.exists, (f"{folder}/result", self.target))
        )
        return places.read(f"{folder}/{_VALID}") == str(FORMAT_VERSION).encode() and not lost

    @property
    def publishing(self) -> bool:
        """Whether an earlier run had a whole result, and had begun to replace the target."""
        return self.journal.has(_PUBLISHING) and (places.is_url(self.target) or not places.exists(self.result))

    def publish(self) -> None:
        """Put the whole result in the target's place. Safe to repeat."""
        self._confirm_lock()
        self.journal.mark(_PUBLISHING)
        if places.is_url(self.target):
            self._copy_objects()
        elif (result := Path(self.result)).exists():
            for leftover in result.rglob("*.partial") if result.is_dir() else ():
                leftover.unlink()
            if result.is_dir() and places.exists(self.target):
                Path(self.target).rename(self._previous)
            result.replace(self.target)

    def _copy_objects(self) -> None:
        """Object stores cannot rename. The group's metadata goes first and comes last, so no mixture ever opens."""
        (system, result), (_, target) = places.remote(self.result), places.remote(self.target)
        places.remove(f"{self.target}/zarr.json")
        places.remove(self.target)
        for name in sorted(system.find(result), key=lambda name: name == f"{result}/zarr.json"):
            system.cp_file(name, target + name.removeprefix(result))

    def discard(self) -> None:
        _discard(self.folder)
        places.remove(self._root)


def _discard(folder: str) -> None:
    # First, so that a half-removed folder is never taken for work to continue.
    with suppress(NotADirectoryError):
        places.remove(f"{folder}/{_VALID}")
    places.remove(folder)


@contextmanager
def open_workspace(target: str, key: str) -> Iterator[Workspace]:
    """Lock `target`. The work stays after an interruption or a failure that may pass, and is removed otherwise."""
    with ExitStack() as stack:
        with looking_at(target):
            remote = places.is_url(target)
            if not remote:
                Path(target).parent.mkdir(parents=True, exist_ok=True)
            confirm = stack.enter_context((locks.lease if remote else locks.file_lock)(_beside(target, "lock"), target))
            workspace = Workspace(target, key, confirm)
        try:
            yield workspace
        except (OSError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "out of memory"
            raise RunError(f"Writing {target} failed: {cause}. Mend that, and the same command continues.") from error
        except WheError as error:
            if not isinstance(error, RunError):
                with suppress(OSError, TargetError):
                    confirm()
                    workspace.discard()
            raise
        workspace.discard()
