"""The paths that file: URLs stand for."""

import os
import re
import sys
from urllib.parse import unquote

_SCHEME = re.compile(r"(?i)(?P<scheme>file|local)(://(localhost(?=/|[a-z]:))?|:(?=/|[a-z]:))")
_DRIVE = re.compile(r"/?([A-Za-z]:)")
_UP_TO_LAST_ESCAPE = re.compile(r".*%[^/\\]*", re.DOTALL)


def path_of(text: str) -> str:
    """The local path in a file: URL, such as `Path.as_uri` gives. Any other text comes back as it is.

    fsspec's URLs escape nothing, so a name with a % is taken literally if it exists.
    """
    if not (start := _SCHEME.match(text)):
        return text
    path = text[start.end() :]
    if sys.platform == "win32" and _DRIVE.match(path):
        path = path.removeprefix("/")
    elif sys.platform == "win32" and not path.startswith(("/", "\\", ".", "~")):
        path = f"//{path}"  # A server and its share.
    escaped = _UP_TO_LAST_ESCAPE.match(path)
    is_literal = not escaped or start["scheme"].lower() == "local" or os.path.lexists(escaped[0])
    return path if is_literal else unquote(path, errors="surrogateescape")
