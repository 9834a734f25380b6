"""URLs, and what gives access to them. Credentials are kept apart from the URLs, which can then be shown anywhere."""

import copy
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from whe_dask.addresses import URL, Address
from whe_dask.errors import ArgumentError, TargetError, hide
from whe_dask.runtime import log

# A series has a file for each slice, so the wait for each answer must overlap with many others.
REQUESTS_AT_ONCE = 48

_SAME_STORE = {"abfs": "az", "abfss": "az"}
_ANONYMOUS: dict[str, dict[str, Any]] = {
    "s3": {"anon": True},
    "gs": {"token": "anon"},
    "abfs": {"anon": True},
    "az": {"anon": True},
}
_SECRET = re.compile("key|secret|token|password|credential|authorization|connection_string", re.IGNORECASE)
_SHORTEST_SECRET = 8


def is_http(place: str) -> bool:
    return place.lower().startswith(("http://", "https://"))


def is_url(place: str) -> bool:
    return URL.match(place) is not None


def canonical(url: str) -> str:
    """For comparing URLs. Some stores take a doubled slash or a dot for nothing, so those do not count."""
    scheme, _, path = url.partition("://")
    return f"{_SAME_STORE.get(scheme, scheme)}:/{posixpath.normpath('/' + path.lstrip('/'))}"


@dataclass(frozen=True, repr=False)
class Access:
    """fsspec's `options`, for all URLs, or in tables for a scheme or a prefix; of each option, the longest counts.

    With `anonymous`, none go to any bucket but those `written`.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    anonymous: bool = False
    written: set[str] = field(default_factory=set)
    # Each URL that came with a login or a query, as it is shown and as it was given.
    secrets: dict[str, Address] = field(default_factory=dict)

    _said: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, options: Any = None, anonymous: bool = False) -> "Access":
        if options is not None and not isinstance(options, Mapping):
            raise ArgumentError("storage_options must be a table of fsspec's options, such as endpoint_url.")
        return cls(dict(options or {}), bool(anonymous))

    @contextmanager
    def granted(self) -> Iterator[None]:
        """Within this block, and on the threads that it starts."""
        _hide_secrets(self.options, False)
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def say_once(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            log.warning(warning)

    def options_for(self, url: str) -> dict[str, Any]:
        import fsspec

        scheme, protocols = url.partition("://")[0], fsspec.available_protocols()
        tables = {
            name if is_url(name) else f"{name}://": own
            for name, own in self.options.items()
            if isinstance(own, Mapping) and (is_url(name) or name in protocols)
        }
        options = {name: own for name, own in self.options.items() if name not in tables and f"{name}://" not in tables}
        tables = {str(Address.of(prefix)): own for prefix, own in tables.items()}
        for prefix in sorted(tables, key=len):
            if _begins(url, prefix):
                options |= tables[prefix]
        options = copy.deepcopy(options)
        if self.anonymous and _bucket(url) not in self.written:
            options = {name: value for name, value in options.items() if not _SECRET.search(name) and name != "profile"}
            options |= _ANONYMOUS.get(scheme, {})
        if scheme == "s3":
            options["config_kwargs"] = {"max_pool_connections": REQUESTS_AT_ONCE, **options.get("config_kwargs", {})}
        given = self._given(url)
        if given and is_http(url):
            options["encoded"] = True  # A signature holds for the letters as they are.
        elif given:
            options |= zip(("username", "password"), map(unquote, given.login.split(":", 1)), strict=False)
        return options

    def _given(self, url: str) -> Address | None:
        """That of `url`, or of the nearest folder above it."""
        above = [known for known in self.secrets if _begins(url, known)]
        return self.secrets[max(above, key=len)] if above else None

    def signed(self, url: str) -> str:
        """A web server's URL, with what `shown` took from it."""
        if not (given := self._given(url)):
            return url
        login = f"{quote(given.login, safe=':%')}@" if given.login else ""
        return url.replace("://", f"://{login}", 1) + given.query

    def shown(self, url: str) -> str:
        """Without a login or a signature, and spelt in one way."""
        address = Address.of(url)
        if address.fault:
            raise ArgumentError(f"{address} {address.fault.value}")
        plain = f"{address.scheme}://{(address.host + address.path).rstrip('/')}"
        if address.login or address.query:
            self.secrets[plain] = address
            # Libraries quote these in their errors. A user's name alone may well be a folder's too.
            _hide_secrets({"password": address.login.partition(":")[2], "query": address.query[1:]}, True)
        return plain


def _begins(url: str, folder: str) -> bool:
    return f"{url}/".startswith(f"{folder.rstrip('/')}/")


def _bucket(url: str) -> str:
    return "/".join(url.split("/")[:3])


def _hide_secrets(value: Any, is_secret: bool) -> None:
    if isinstance(value, Mapping):
        for name, each in value.items():
            _hide_secrets(each, is_secret or (not is_url(str(name)) and bool(_SECRET.search(str(name)))))
    elif is_secret and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        hide(value)


_WITHOUT_OPTIONS = Access()
_current: ContextVar[Access] = ContextVar("access", default=_WITHOUT_OPTIONS)


def access() -> Access:
    return _current.get()


def will_write(place: str) -> str:
    """The target `place`, whose drive must exist. Its bucket gets credentials, even if the sources are read without."""
    if is_url(place):
        access().written.add(_bucket(place))
    elif not (drive := Path(Path(place).anchor)).exists():
        raise TargetError(f"{place} cannot be written: there is no drive or share {drive}. Connect it.")
    return place
