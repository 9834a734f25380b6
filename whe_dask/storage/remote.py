"""All that whe needs of a store, asked of fsspec by the methods of its base class.

A store must read a file or a range of it, write one so that it appears whole, list, and remove. It should create a file
only if there is none, for locks, and copy one. Sizes and folders may be missing.

fsspec has two kinds. Those that it calls asynchronous are object stores: any number of requests may wait at once, and a
write is whole by itself. The others are file systems behind one connection, with real folders.
"""

import errno
import inspect
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from whe_dask.errors import ArgumentError, transferring
from whe_dask.runtime import after_fork, thread_pool
from whe_dask.storage import waiting as patience
from whe_dask.storage.urls import REQUESTS_AT_ONCE, access, is_http
from whe_dask.storage.waiting import ANSWERS, check_not_given_up, unless_silent, waiting

# What fsspec says of a file.
Info = dict[str, Any]

# Transfers are held in memory in pieces of this size.
PIECE = 8 << 20

# The protocols that the tests run, with the extra that installs their packages.
_EXTRAS = {"s3": "s3", "gs": "gcs", "az": "azure", "abfs": "azure", "sftp": "sftp", "ssh": "sftp"}
_EXTRAS |= {"http": "http", "https": "http"}
_UNSHARED = {"skip_instance_cache": True}
_UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP)


def partial_name() -> str:
    """A new temporary name, for a file that is renamed once it is whole."""
    return f".{uuid.uuid4().hex[:8]}.partial"


class ObjectStore:
    """Its `system` knows the store's top, the URL `root`, by the path `base`."""

    def __init__(self, root: str, system: Any, base: str) -> None:
        self.system, self.root, self._base = system, root, base.rstrip("/")
        self.is_broken = False
        self._turn: AbstractContextManager[Any] = nullcontext()

    def path(self, url: str) -> str:
        return access().signed(url) if is_http(url) else self._base + url.removeprefix(self.root)

    @contextmanager
    def _asking(self, url: str) -> Iterator[str]:
        """Yields the path. What is raised is an OSError, or one of ours."""
        with self._turn, waiting(url), transferring(url, passing=(OSError,)):
            check_not_given_up(self.root)
            self.system.invalidate_cache()  # Other processes write here too.
            try:
                yield self.path(url)
            except Exception as error:
                self.is_broken |= not isinstance(error, ANSWERS)
                raise

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Make one request."""
        probe = partial(self.system.info, self.path(self.root))
        return unless_silent(self.root, partial(method, *arguments, **options), probe)

    def exists(self, url: str) -> bool:
        with self._asking(url) as path:
            return bool(self._call(self.system.exists, path))

    def is_folder(self, url: str) -> bool:
        with self._asking(url) as path:
            return bool(self._call(self.system.isdir, path))

    def info(self, url: str) -> Info:
        with self._asking(url) as path:
            return dict(self._call(self.system.info, path))

    def names(self, url: str) -> list[str]:
        with self._asking(url) as path:
            children = (child.rstrip("/") for child in self._call(self.system.ls, path, detail=False))
            return sorted(child.rpartition("/")[2] for child in children if child != path.rstrip("/"))

    def files(self, url: str) -> dict[str, Info]:
        """The file `url`, or all below it. An empty object may stand for a folder; its name ends in a slash."""
        with self._asking(url) as path:
            try:
                found = self._call(self.system.find, path, detail=True)
            except PermissionError:  # The right to read an object need not come with the right to list.
                found = [path]
            infos = found if isinstance(found, dict) else {name: self._call(self.system.info, name) for name in found}
        below = {url + name.removeprefix(path): info for name, info in infos.items()}
        return {name: info for name, info in below.items() if f"{name}/".startswith(f"{url}/")}

    def read(self, url: str, start: int | None = None, end: int | None = None) -> bytes:
        """The file, or the bytes from `start` to `end`. A negative `start` gives so many of the last."""
        if start and end is None:  # Not every store counts from the end, or takes an open range.
            if (end := self.info(url).get("size")) is None:
                return self.read(url)[start:]
            start = max(0, end + start) if start < 0 else start
        with self._asking(url) as path:
            content = bytes(self._call(self.system.cat_file, path, start=start, end=end))
        # A web server may ignore the range, and send it all.
        return content[start:end] if end is not None and len(content) > end - (start or 0) else content

    def pieces(self, url: str) -> Iterator[bytes]:
        """The content of a file, without holding all of it."""
        with self._asking(url) as path, self._call(self.system.open, path, "rb") as file:
            yield from iter(partial(self._call, file.read, PIECE), b"")

    def download(self, url: str, file: str) -> None:
        with self._asking(url) as path:
            self._call(self.system.get_file, path, file)

    def _writing(self, url: str) -> AbstractContextManager[str]:
        """Yields the path to write to."""
        return self._asking(url)

    def write(self, url: str, content: bytes) -> None:
        with self._writing(url) as path:
            self._call(self.system.pipe_file, path, content)

    def upload(self, file: str, url: str) -> None:
        with self._writing(url) as path:
            # Those that have this option would hold hundreds of megabytes without it.
            has_pieces = "chunksize" in inspect.signature(self.system.put_file).parameters
            self._call(self.system.put_file, file, path, **({"chunksize": PIECE} if has_pieces else {}))

    def create(self, url: str, content: bytes) -> None:
        """Raises FileExistsError if there is such a file."""
        try:
            with self._asking(url) as path:
                self._call(self.system.pipe_file, path, content, mode="create")
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        access().say_once(
            f"{self.root} has no conditional writes, which locks need. So two runs that start on one target at "
            "the same moment would not notice each other."
        )
        self._create_unguarded(url, content)

    def _create_unguarded(self, url: str, content: bytes) -> None:
        if self.exists(url):
            raise FileExistsError(url)
        self.write(url, content)

    def copy(self, url: str, target: str) -> None:
        with self._asking(url) as path, suppress(NotImplementedError):
            self._call(self.system.cp_file, path, self.path(target))
            return
        self.write(target, self.read(url))

    def remove_file(self, url: str) -> None:
        with suppress(FileNotFoundError), self._asking(url) as path:
            self._call(self.system.rm_file, path)

    def remove(self, url: str) -> None:
        """A file, or a folder with all in it."""
        with thread_pool(REQUESTS_AT_ONCE) as pool:
            list(pool.map(self.remove_file, self.files(url)))

    def remove_empty_folders(self, url: str) -> None:
        """`url` and those in it. Here they go by themselves."""


class FileSystem(ObjectStore):
    def __init__(self, root: str, system: Any, base: str) -> None:
        super().__init__(root, system, base)
        self._turn = threading.RLock()
        if hasattr(system, "ftp") and hasattr(system.ftp, "get_channel"):
            system.ftp.get_channel().settimeout(patience.GIVE_UP_SECONDS)

    @contextmanager
    def _asking(self, url: str) -> Iterator[str]:
        try:
            with super()._asking(url) as path:
                yield path
        except TimeoutError:
            raise patience.give_up(self.root) from None

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """The one connection can take no probe beside a request. SFTP's has a time limit of its own."""
        return method(*arguments, **options)

    def exists(self, url: str) -> bool:
        """fsspec's own would say no to any error, such as a lost connection."""
        return self._type(url) is not None

    def is_folder(self, url: str) -> bool:
        return self._type(url) == "directory"

    def _type(self, url: str) -> str | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return str(self.info(url)["type"])
        return None

    def _children(self, url: str) -> dict[str, Info]:
        with suppress(FileNotFoundError, NotADirectoryError), self._asking(url) as path:
            return {
                f"{url}/{each['name'].rstrip('/').rpartition('/')[2]}": each
                for each in self.system.ls(path, detail=True)
            }
        return {}

    def files(self, url: str) -> dict[str, Info]:
        """fsspec's own would skip a folder that it may not read, and give the sizes of links themselves."""
        try:
            info = self.info(url)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        if info["type"] != "directory":
            return {url: info}
        found: dict[str, Info] = {}
        for child, own in self._children(url).items():
            found |= {child: own} if own["type"] == "file" else self.files(child)
        return found

    @contextmanager
    def _writing(self, url: str) -> Iterator[str]:
        with self._asking(url) as path:
            folder = path.rpartition("/")[0]
            if not self.system.isdir(folder):
                with suppress(OSError):  # Another process may be making it. If not, the write says why.
                    self.system.makedirs(folder, exist_ok=True)
            unfinished = f"{folder}/{partial_name()}"
            try:
                yield unfinished
                self._rename(unfinished, path)
            except Exception:
                with suppress(Exception):
                    self.system.rm_file(unfinished)
                raise

    def _rename(self, old: str, new: str) -> None:
        """Put a file in the place of `new`. Only OpenSSH's extension of SFTP replaces a file in one step."""
        try:
            self.system.mv(old, new)
            return
        except OSError as error:
            if isinstance(error, TimeoutError) or not hasattr(getattr(self.system, "ftp", None), "posix_rename"):
                raise
        connection, aside = self.system.ftp, f"{new.rpartition('/')[0]}/{partial_name()}"
        if not self.system.isfile(new):
            connection.rename(old, new)
            return
        connection.rename(new, aside)
        try:
            connection.rename(old, new)
        except OSError:
            connection.rename(aside, new)
            raise
        connection.remove(aside)

    def create(self, url: str, content: bytes) -> None:
        self._create_unguarded(url, content)

    def remove(self, url: str) -> None:
        """Links in a folder are removed, and not followed."""
        if not self.is_folder(url):
            self.remove_file(url)
            return
        for child, info in self._children(url).items():
            (self.remove if info["type"] == "directory" else self.remove_file)(child)
        self.remove_empty_folders(url)

    def remove_empty_folders(self, url: str) -> None:
        for child, info in self._children(url).items():
            if info["type"] == "directory":
                self.remove_empty_folders(child)
        if self.is_folder(url) and not self._children(url):
            with suppress(OSError), self._asking(url) as path:
                self.system.rmdir(path)


# fsspec would keep a connection for each thread, and servers allow only a few.
_connections: dict[tuple[str, str], FileSystem] = {}
_connecting = threading.Lock()


@after_fork
def _forget_connections() -> None:
    global _connecting
    _connecting = threading.Lock()
    _connections.clear()


def store_of(url: str) -> ObjectStore:
    """After a fault, a file system is connected anew."""
    import fsspec

    root, options = "/".join(url.split("/")[:3]), access().options_for(url)
    scheme = root.partition(":")[0]
    if scheme not in _EXTRAS and scheme in fsspec.available_protocols():
        access().say_once(f"whe is not tested with {scheme}:// URLs. Check the results.")
    with _connecting, transferring(root):
        try:
            if fsspec.get_filesystem_class(scheme).async_impl:
                return ObjectStore(root, *fsspec.url_to_fs(root, **options))
            if (key := (root, repr(options))) not in _connections or _connections[key].is_broken:
                check_not_given_up(root)
                if scheme in ("sftp", "ssh"):
                    from whe_dask.storage.host_keys import checking_host_key

                    options = checking_host_key(str(urlsplit(root).hostname), urlsplit(root).port, options)
                with waiting(root):
                    _connections[key] = FileSystem(root, *fsspec.url_to_fs(root, **options | _UNSHARED))
            return _connections[key]
        except ImportError as error:
            package = f'the extra with pip install ".[{_EXTRAS[scheme]}]"' if scheme in _EXTRAS else "that package"
            raise ArgumentError(f"{root} cannot be opened: {str(error).rstrip('.')}. Install {package}.") from None
        except ValueError as error:
            raise ArgumentError(
                f"{root} cannot be opened: {str(error).rstrip('.')}. Check it and storage_options."
            ) from None
