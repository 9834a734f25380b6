"""The header of NRRD. pynrrd refuses many that the format allows, and that ITK reads."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.errors import SourceError
from whe_dask.formats.headers import data_files, header_lines, parsed

_SYNONYMS = {"centerings": "centers"}
_BY_AXIS = ("sizes", "kinds", "spacedirections", "spacings", "axismins", "centers", "units")


@dataclass(frozen=True)
class Header:
    """The `fields` by their names in lower case without blanks; the `pairs` of key and value; where the data lies."""

    path: str
    fields: dict[str, str]
    pairs: dict[str, str]
    files: list[str]
    start: int

    @classmethod
    def read(cls, path: str) -> "Header":
        fields, pairs, files = {}, {}, None
        with Path(path).open("rb") as file:
            lines = header_lines(path, file)
            if not next(lines, b"").startswith(b"NRRD"):
                raise SourceError(f"{path} does not start as NRRD does. Check that it is what its name says.")
            while line := next(lines, b"").strip():
                name, colon, value = line.partition(b":")
                if line.startswith(b"#"):
                    continue
                if not colon:
                    raise SourceError(f"{path} has a line in its header that is no field. End that with an empty line.")
                key = "".join(_text(name).lower().split())
                if value.startswith(b"="):
                    pairs[_text(name)] = _text(value[1:])
                elif key == "datafile":
                    files = data_files(path, os.fsdecode(value.strip()), lines)
                else:
                    fields[_SYNONYMS.get(key, key)] = _text(value).strip()
            return cls(path, fields, pairs, [path] if files is None else files, file.tell() if files is None else 0)

    def without_axis(self, axis: int) -> "Header":
        """For the first or the last, if it is not in space, and so has a single word in each field."""

        def rest(field: str) -> str:
            return "".join(field.split(None, 1)[1:] if axis == 0 else field.rsplit(None, 1)[:-1])

        shorter = {name: rest(self.fields[name]) for name in _BY_AXIS if name in self.fields}
        (count,) = self.numbers("dimension", 1, kind=int)
        return replace(self, fields=self.fields | shorter | {"dimension": str(count - 1)})

    def text(self, name: str, default: str | None = None) -> str:
        """In lower case. Without a `default`, the field must be there."""
        if (found := self.fields.get(name.replace(" ", ""), default)) is None:
            raise SourceError(f"{self.path} lacks the field '{name}' in its header. Add that, or export it again.")
        return found.lower()

    def numbers(self, name: str, count: int, default: str | None = None, kind: type = float) -> list[Any]:
        words = self.text(name, None if default is None else f"{default} " * count).split()
        return parsed(self.path, name, words, count, kind)

    def vectors(self, name: str) -> list[np.ndarray | None]:
        """None for an axis that has none."""
        vectors: list[np.ndarray | None] = []
        for inside, _ in re.findall(r"\(([^()]*)\)|(none)", self.text(name, "")):
            vector = np.array(parsed(self.path, name, inside.split(","))) if inside else np.array([np.nan])
            vectors.append(None if np.isnan(vector).all() else vector)
        return vectors

    def quoted(self, name: str) -> list[str]:
        text = self.fields.get(name.replace(" ", ""), "")
        return re.findall(r'"([^"]*)"', text) if '"' in text else text.split()


def _text(raw: bytes) -> str:
    """The format asks for ASCII, but µ turns up in both of these encodings."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
