"""URLs, and what gives access to them. Credentials are kept apart from the URLs, which can then be shown anywhere."""

import copy
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from whe_dask.errors import ArgumentError, hide

# A series has a file for each slice, so the wait for each answer must overlap with many others.
REQUESTS_AT_ONCE = 48

_ALIASES = {"s3a": "s3", "gcs": "gs"}
_SAME_STORE = {"abfs": "az", "abfss": "az"}
# Their URLs begin with a bucket, and fsspec drops any slashes before it.
_BUCKETS = ("s3", "gs", "az", "abfs", "abfss")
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
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", place) is not None


def canonical(url: str) -> str:
    """For comparing URLs. Some stores take a doubled slash or a dot for nothing, so those do not count."""
    scheme, _, path = url.partition("://")
    return f"{_SAME_STORE.get(scheme, scheme)}:/{posixpath.normpath('/' + path.lstrip('/'))}"


@dataclass(frozen=True, repr=False)
class Access:
    """fsspec's `options`, for all URLs or by scheme. With `anonymous`, none go to any bucket but those `written`."""

    options: Mapping[str, Any] = field(default_factory=dict)
    anonymous: bool = False
    written: set[str] = field(default_factory=set)
    # For a URL that came with them: its "user:password@", and its "?query".
    secrets: dict[str, tuple[str, str]] = field(default_factory=dict)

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

    def options_for(self, url: str) -> dict[str, Any]:
        import fsspec

        scheme = url.partition("://")[0]
        is_by_scheme = self.options and set(self.options) <= set(fsspec.available_protocols())
        options = copy.deepcopy(dict(self.options.get(scheme, {}) if is_by_scheme else self.options))
        if self.anonymous and _bucket(url) not in self.written:
            options = {name: value for name, value in options.items() if not _SECRET.search(name) and name != "profile"}
            options |= _ANONYMOUS.get(scheme, {})
        if scheme == "s3":
            options["config_kwargs"] = {"max_pool_connections": REQUESTS_AT_ONCE, **options.get("config_kwargs", {})}
        if is_http(url) and any(self._secrets_of(url)):
            options["encoded"] = True  # A signature holds for the letters as they are.
        return options

    def _secrets_of(self, url: str) -> tuple[str, str]:
        return next((own for known, own in self.secrets.items() if f"{url}/".startswith(f"{known}/")), ("", ""))

    def signed(self, url: str) -> str:
        """With what `shown` took from it, or from a folder above it."""
        login, query = self._secrets_of(url)
        return url.replace("://", f"://{login}", 1) + query

    def shown(self, url: str) -> str:
        """Without a password or a signature, and spelt in one way."""
        scheme, _, rest = url.partition("://")
        login = found[0] if (found := re.match(r"[^/@:]*:[^/]*@", rest)) else ""
        rest, mark, query = (
            rest.removeprefix(login).partition("?") if is_http(url) else (rest.removeprefix(login), "", "")
        )
        scheme = _ALIASES.get(scheme.lower(), scheme.lower())
        plain = f"{scheme}://{rest.strip('/') if scheme in _BUCKETS else rest.rstrip('/')}"
        if login or query:
            self.secrets[plain] = login, mark + query
        return plain


def _bucket(url: str) -> str:
    return "/".join(url.split("/")[:3])


def _hide_secrets(value: Any, is_secret: bool) -> None:
    if isinstance(value, Mapping):
        for name, each in value.items():
            _hide_secrets(each, is_secret or bool(_SECRET.search(str(name))))
    elif is_secret and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        hide(value)


_WITHOUT_OPTIONS = Access()
_current: ContextVar[Access] = ContextVar("access", default=_WITHOUT_OPTIONS)


def access() -> Access:
    return _current.get()


def will_write(place: str) -> str:
    """Note that the bucket of `place` needs credentials, even if the sources are read without."""
    access().written.add(_bucket(place))
    return place
