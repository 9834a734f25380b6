"""A URL taken apart, so that it can be shown by its harmless parts alone."""

import re
from dataclasses import dataclass
from enum import Enum

URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")

_ALIASES = {"s3a": "s3", "gcs": "gs"}
# Their URLs begin with a bucket, and fsspec drops any slashes before it.
_BUCKETS = ("s3", "gs", "az", "abfs", "abfss")
_WEB = ("http", "https")
# Azure names a container with its account. That looks like a login, but is part of the place.
_CONTAINER = re.compile(r"[a-z0-9-]{3,63}@[a-z0-9]+\.(?:dfs|blob)\.core\.[a-z.]+(?=[/?#]|$)")
_HOST = re.compile(r"(?:\[[0-9a-fA-F:.]+\]|[^/?#@:]*)(?::\d*)?(?=[/?#]|$)")
_CHAIN = re.compile(rf"::{URL.pattern}|^\w+cache::")
# Elsewhere than on the web, ? and # are letters of a name, unless a setting or a long token follows.
_WEB_TAIL, _OTHER_TAIL = re.compile(r"[?#].*", re.DOTALL), re.compile(r"[?#](.*=.*|[^./]{12,})$", re.DOTALL)


class Fault(Enum):
    """Why a URL cannot be used, with the remedy."""

    CHAINED = "is a chain of URLs, which whe does not follow. Give the last one alone."
    UNCLEAR = "has no clear host. In a password, write @ as %40 and / as %2F, or give the password in storage_options."
    SIGNED = "ends in a signature, which only http and https URLs can have. Give the credentials in storage_options."


@dataclass(frozen=True, repr=False)
class Address:
    """`login` and `query` are secret. A fragment is dropped, as no server gets it."""

    scheme: str
    host: str = "…"
    path: str = ""
    login: str = ""
    query: str = ""
    fault: Fault | None = None

    @classmethod
    def of(cls, url: str) -> "Address":
        scheme, _, rest = url.partition("://")
        scheme = _ALIASES.get(scheme.lower(), scheme.lower())
        if is_chain(url):
            return cls(scheme, fault=Fault.CHAINED)
        rest = rest.lstrip("/") if scheme in _BUCKETS else rest
        if not (host := _host_in(rest)):
            return cls(scheme, fault=Fault.UNCLEAR)
        login, path = rest[: max(0, host.start() - 1)], rest[host.end() :]
        tail = (_WEB_TAIL if scheme in _WEB else _OTHER_TAIL).search(path)
        if not tail:
            return cls(scheme, host[0], path, login)
        fault = None if scheme in _WEB else Fault.SIGNED
        return cls(scheme, host[0], path[: tail.start()], login, tail[0].partition("#")[0], fault)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{self.path}"


def _host_in(rest: str) -> re.Match[str] | None:
    """In what follows the scheme. A password may hold any letter, so there may be no telling where it ends."""
    if plain := _CONTAINER.match(rest) or _HOST.match(rest):
        return plain
    hosts = [host for at in re.finditer("@", rest) if (host := _HOST.match(rest, at.end()))]
    has_password = bool(hosts) and ":" in rest[: hosts[0].start()]
    return hosts[0] if hosts and not (has_password and hosts[1:]) else None


def is_chain(text: str) -> bool:
    return _CHAIN.search(text) is not None


def harmless(text: str) -> str:
    """With each URL in it rebuilt. One is taken to end at a blank, and punctuation after it stays."""
    return re.sub(rf"{URL.pattern}\S*[^\s.,:;'\")]", lambda url: str(Address.of(url[0])), text)
