"""Checking an SFTP server's key against the user's known_hosts, as OpenSSH does, before any secret is sent."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import paramiko

from whe_dask import checks
from whe_dask.errors import SourceError
from whe_dask.storage.urls import access

_FILES = ("~/.ssh/known_hosts", "~/.ssh/known_hosts2", "/etc/ssh/ssh_known_hosts")
_POLICIES = {"auto_add": paramiko.AutoAddPolicy, "warning": paramiko.WarningPolicy, "reject": paramiko.RejectPolicy}
_USUAL_PORT = 22


class _Entry(NamedTuple):
    """A line of a `file` of known hosts, with the `key` in base 64."""

    file: str
    kind: str
    key: str
    is_revoked: bool


def checking_host_key(host: str, port: int | None, options: dict[str, Any]) -> dict[str, Any]:
    """fsspec's `options`, with which a connection ends unless the server has the right key."""
    options = dict(options)
    policy = options.pop("host_key_policy", None) or "auto_add"
    if isinstance(policy, str):
        policy = _POLICIES[checks.choice("host_key_policy", policy, tuple(_POLICIES))]
    policy, port = policy() if isinstance(policy, type) else policy, int(options.get("port") or port or _USUAL_PORT)
    name = host.lower() if port == _USUAL_PORT else f"[{host.lower()}]:{port}"
    known = list(_entries_of(name))
    kinds = {entry.kind for entry in known if not entry.is_revoked}

    class Transport(paramiko.Transport):
        def start_client(self, *arguments: Any, **more: Any) -> None:
            # A server has several keys, and shows the first that we ask for.
            security = self.get_security_options()
            security.key_types = sorted(
                security.key_types, key=lambda each: re.sub(r"rsa-sha2-\d+", "ssh-rsa", each) not in kinds
            )
            super().start_client(*arguments, **more)
            try:
                _check(name, self.get_remote_server_key(), known, policy)
            except BaseException:
                self.close()
                raise

    return options | {"transport_factory": Transport}


def _check(name: str, key: Any, known: list[_Entry], policy: Any) -> None:
    shown, same = f"{key.get_name()} {key.fingerprint}", [each for each in known if each.key == key.get_base64()]
    if revoked := next((each for each in same if each.is_revoked), None):
        raise SourceError(f"{name} shows the key {shown}, which {revoked.file} revokes. Ask its owner for a new one.")
    if same:
        return
    if other := next((each for each in known if not each.is_revoked), None):
        raise SourceError(
            f"{name} shows the key {shown}, but {other.file} has another. Someone may be posing as that server, so "
            f'nothing was sent. If its owner confirms the new key, run: ssh-keygen -f "{other.file}" -R "{name}"'
        )
    remedy = "Compare that with its owner's, and log in once with ssh or sftp, which adds it"
    if isinstance(policy, paramiko.RejectPolicy):
        raise SourceError(f"{name} is not in known_hosts, and host_key_policy is reject. Its key is {shown}. {remedy}.")
    if type(policy) not in _POLICIES.values():
        policy.missing_host_key(paramiko.SSHClient(), name, key)
    access().say_once(f"{name} is not in known_hosts, so its key is trusted unchecked: {shown}. {remedy}.")


def _entries_of(name: str) -> Iterator[_Entry]:
    """paramiko's own reader knows no patterns, and fails on a line with a marker."""
    for file in _FILES:
        with suppress(FileNotFoundError, NotADirectoryError, RuntimeError):  # The last is for a user without a home.
            path = Path(file).expanduser()
            for words in map(str.split, path.read_text("utf-8-sig", "replace").splitlines()):
                marker = words.pop(0) if words and words[0].startswith("@") else ""
                if len(words) >= 3 and marker in ("", "@revoked") and _names(words[0], name):
                    yield _Entry(str(path), words[1], words[2], bool(marker))


def _names(patterns: str, name: str) -> bool:
    """Whether the first field of a line stands for this host."""
    if patterns.startswith(("|1|", "#")):
        with suppress(Exception):  # A damaged line names nobody.
            return bool(paramiko.HostKeys.hash_host(name, patterns) == patterns)
        return False
    own = [each for each in patterns.lower().split(",") if fnmatchcase(name, each.lstrip("!").replace("[", "[[]"))]
    return bool(own) and not any(each.startswith("!") for each in own)
