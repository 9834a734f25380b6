"""Windows refuses to replace or remove a file that is read-only, or that any program has open."""

import os
import stat
import time
from collections.abc import Callable
from pathlib import Path

from whe_dask.errors import InUseError, TargetError

# Virus scanners and indexers open each new file for a moment.
_PAUSES_IN_SECONDS = (0, 0.05, 0.2, 0.5)


def changing(path: Path, change: Callable[[], object]) -> None:
    """Call `change`, which replaces, moves or removes the file or folder `path`. If that is refused, say why."""
    for pause in (*_PAUSES_IN_SECONDS, None):
        try:
            change()
            return
        except PermissionError as error:
            if not (os.path.lexists(path) and os.access(path.parent, os.W_OK)):
                raise
            if pause is None or not getattr(error, "winerror", None):
                raise InUseError(
                    f"{path} cannot be replaced or removed: another program has it open, or you may not change it. "
                    "Close it there, and run the same command again."
                ) from error
        _make_writable(path)
        time.sleep(pause)


def is_read_only(file: Path) -> bool:
    return not file.stat().st_mode & stat.S_IWUSR


def _make_writable(path: Path) -> None:
    """Clear the read-only flag of a file, or of those in a folder. Raises if that would change another file too."""
    for file in [path] if path.is_symlink() or not path.is_dir() else path.rglob("*"):
        if not file.is_symlink() and is_read_only(file):
            if file.is_file() and file.stat().st_nlink > 1:
                raise TargetError(
                    f"{file} is a hard link to a read-only file, so Windows neither replaces nor removes it. "
                    "Clear the read-only flag of either, or delete this link."
                )
            file.chmod(file.stat().st_mode | stat.S_IWUSR)
