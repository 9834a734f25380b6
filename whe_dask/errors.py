"""The errors that a user can cause. Each message says what was found, what is needed and what to do.

A setting in `backticks` is named as in Python; the command line shows its flag instead.
"""

import errno
import os
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from whe_dask.addresses import harmless

_LONGEST_POINTER = 1024
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNREACHABLE = (PermissionError, FileNotFoundError, IsADirectoryError, NotADirectoryError, ConnectionError)
# Decoders have no common class of error for data that breaks off or fails its checksum.
_CORRUPTION = re.compile(
    r"^(Isal|Png)Error|while decompressing|Zstd decompression|checksum|CRC|Incorrect length|truncated", re.IGNORECASE
)

# A local copy of a URL lies in such a folder, below the URL's scheme.
STAGING_PREFIX = "whe-stage-"
# Windows allows no colon in a name, so this stands before a port there.
STAGED_COLON = "+whe-port+"
# The rest of a path up to its last backslash. The colon of the next path's drive ends it.
_FOLDERS_ON_WINDOWS = r"(?:[^:\n]*\\)?" if os.name == "nt" else ""


_secrets: set[str] = set()
_staging_folders: set[str] = set()
_stand_ins: dict[str, str] = {}


def hide(secret: str) -> None:
    _secrets.add(secret)


def note_staging_folder(folder: str) -> None:
    _staging_folders.add(folder)


def stand_for(folder: str, archive: str | None) -> None:
    """Note that an `archive` is unpacked in `folder`; or with None, that it no longer is."""
    if archive:
        _stand_ins[folder] = archive
    else:
        _stand_ins.pop(folder, None)


def public(text: str) -> str:
    """`text` without credentials, and with each URL and archive in place of its local copy."""
    for folder, archive in tuple(_stand_ins.items()):
        text = text.replace(folder, archive)
    # The longest first, since /scratch/tmp ends as /tmp does.
    for folder in sorted(_staging_folders, key=len, reverse=True) if STAGING_PREFIX in text else ():
        copy = rf"{re.escape(folder)}[/\\]{STAGING_PREFIX}\w+[/\\]([a-z0-9+.-]+)[/\\]({_FOLDERS_ON_WINDOWS})"
        text = re.sub(copy, lambda found: f"{found[1]}://{found[2].replace(os.sep, '/')}", text)
        text = text.replace(STAGED_COLON, ":")
    for secret in tuple(_secrets):
        text = text.replace(secret, "…")
    return harmless(text)


class WheError(Exception):
    """Base of all errors that a user can cause; `exit_code` is what the command line returns for it."""

    exit_code = 2

    def __init__(self, message: str = "", *more: object) -> None:
        super().__init__(public(str(message)), *more)


class ArgumentError(WheError, ValueError):
    """A setting or an argument is not valid."""


class SourceError(WheError):
    """A source is missing, damaged, ambiguous or past a limit."""


class CorruptError(SourceError):
    """A file is provably damaged: it is cut short, or fails its own checksum."""


class NotHounsfieldError(SourceError, ValueError):
    """The settings are in Hounsfield units, and the scan is not."""


class NotCTError(NotHounsfieldError):
    """It is not in Hounsfield units because it is something else, such as MR or PET."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class TargetError(WheError):
    """A target cannot be written as asked."""


class MemoryLimitError(WheError):
    """A job cannot fit in the memory that it may use."""


class RunError(WheError):
    """The job was valid, but the run failed: a full disk, a lost cluster."""

    exit_code = 1


class TakenOverError(RunError):
    """Another attempt at the same job has the target now."""


class UnavailableError(RunError):
    """Something that every scan needs is gone. That ends a whole batch."""


class NoWorkersError(UnavailableError):
    """The cluster has none left."""


class SilentStoreError(UnavailableError):
    """A store has stopped answering."""


class WorkerDiedError(RunError):
    """A task has killed every worker that took it."""


class InUseError(RunError):
    """A file cannot be replaced or removed. On Windows that means that a program has it open."""


class DiskFullError(RunError):
    """There is no room for the work or the result."""


def failure(target: str, error: OSError | MemoryError) -> RunError:
    cause = getattr(error, "strerror", None) or str(error) or "out of memory"
    error_type = DiskFullError if getattr(error, "errno", None) in _FULL else RunError
    return error_type(f"Writing {target} failed: {cause}. Mend that, and the same command continues.")


def damaged(name: str, cause: str) -> SourceError:
    """The error for a file that makes no sense to us. Another program may have meant to write it so.

    If it is only a pointer to the file, that error is raised instead.
    """
    check_is_no_pointer(name)
    return SourceError(f"{name} is damaged or cut short: {cause}. Copy or export it again.")


def check_is_no_pointer(path: str) -> None:
    """Refuse the few lines that stand for a large file in a clone which Git LFS has not filled."""
    start = b""
    with suppress(OSError, ValueError):
        start = Path(path).read_bytes() if 0 < Path(path).stat().st_size < _LONGEST_POINTER else b""
    if start.startswith(b"version https://git-lfs"):
        raise SourceError(
            f"{path} is a Git LFS pointer, and not the file itself. In its repository, run `git lfs install` and "
            "`git lfs pull`."
        )


def corrupt(name: str, cause: str) -> CorruptError:
    """The error for a file that is cut short, or fails its own checksum."""
    return CorruptError(str(damaged(name, cause)))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an error that names the file."""
    try:
        yield
    except (WheError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, _UNREACHABLE) or getattr(error, "errno", None) == errno.ELOOP:
            cause = getattr(error, "strerror", None) or error
            raise SourceError(f"{name} cannot be read: {cause}. Check the path and access.") from error
        cause = str(error).partition("\n")[0][:200].rstrip(". ") or type(error).__name__
        if _may_be_our_fault(error):
            raise SourceError(
                f"{name} is laid out in a way that whe does not expect, or whe is at fault ({type(error).__name__}: "
                f"{cause}). If other programs read it, save it again with one of them, and please report this."
            ) from error
        is_corrupt = isinstance(error, EOFError) or _CORRUPTION.search(f"{type(error).__name__}: {error}")
        raise (corrupt if is_corrupt else damaged)(name, cause) from error


def _may_be_our_fault(error: Exception) -> bool:
    """Libraries refuse bad files with errors of all kinds. Our own code raises these only where it did not foresee."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_ours = frame.f_globals.get("__name__", "").startswith(f"{__package__}.")
    unforeseen = (AttributeError, TypeError, LookupError, AssertionError)
    return isinstance(error, ImportError | NameError) or (is_ours and isinstance(error, unforeseen))


@contextmanager
def writing(target: str) -> Iterator[None]:
    """Name `target` in whatever a file system or an object store raises."""
    try:
        yield
    except WheError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _FULL:
            raise failure(target, error) from error
        cause = getattr(error, "strerror", None) or error
        raise TargetError(f"{target} cannot be written: {cause}. Choose a place that you may write to.") from error


@contextmanager
def transferring(url: str, passing: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """The libraries have tried again by the time that they raise. Their errors are not kept: they quote signatures."""
    passed: tuple[type[Exception], ...] = (WheError, MemoryError, *passing)
    try:
        yield
    except passed:
        raise
    except FileNotFoundError:
        raise SourceError(f"{url} does not exist, or cannot be reached. Check the path.") from None
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error).partition("\n")[0].rstrip(". ") or type(error).__name__
        if isinstance(error, PermissionError | TypeError) or re.search("credential|authenticat", cause, re.IGNORECASE):
            remedy = "Check the credentials and storage_options; a public bucket needs --anonymous"
            raise SourceError(f"{url} cannot be reached: {cause}. {remedy}.") from None
        raise RunError(f"{url} cannot be reached: {cause}. Check the connection, and run it again.") from None
