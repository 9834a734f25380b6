"""Lists of a dataset's files, under any name and in any text format, made to lead to the results."""

import codecs
import io
import json
import re
import zipfile
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from whe_dask.batch.lists.spellings import Lead, Mention, Spellings
from whe_dask.formats import registry
from whe_dask.storage import places
from whe_dask.storage.listing import joined

# A list names a file within its start. One that is longer than the limit is not read.
START_BYTES, MAX_BYTES = 1 << 20, 256 << 20

_SPREADSHEETS = (".xlsx", ".xlsm", ".ods")
# Prose, programs and checksums mention files too, but another name would not make them right.
_NO_LISTS = re.compile(r"readme|licen[cs]e|\w*sums|.*\.(md|rst|html?|log|py|ipynb|sh|m|r|md5|sha\d+)$", re.IGNORECASE)
_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
# Those of Windows in western Europe and America, in Japan, and in China. The last takes any bytes.
CODE_PAGES = ("cp1252", "cp932", "gb18030", "latin-1")
_DELIMITERS = "\r\n\t,;\"'|<>[]{}=\ufeff"
_CELL = re.compile(rf'"(?P<quoted>(?:[^"\\\n]|\\.)*)"|[^{re.escape(_DELIMITERS)}]+')
_MOST_WORDS_IN_A_PATH = 12


def may_be_list(name: str, start: bytes) -> bool:
    """Whether a file that begins with `start` may name images: it has a format's ending, or is text with a slash."""
    letters = start.replace(b"\0", b"").lower()
    has_ending = any(suffix.encode() in letters for format in registry.FORMATS for suffix in format.suffixes)
    has_path = _encoding(start) is not None and (b"/" in letters or b"\\" in letters)
    return has_ending or has_path or name.lower().endswith(_SPREADSHEETS)


def _encoding(content: bytes) -> str | None:
    """One that gives the same bytes back; None unless it is text."""
    marked = _MARKS.get(content[:2])
    for encoding in [marked] if marked else ["utf-8", *CODE_PAGES]:
        with suppress(UnicodeError):
            text = content.decode(encoding)
            if text.encode(encoding) == content:
                return None if re.search("[\0-\x08]", text) else encoding
    return None


def _words_in(name: str, content: bytes) -> str:
    """What can be read in a file that is no text, such as a pickle or a spreadsheet."""
    if name.lower().endswith(_SPREADSHEETS):
        with suppress(Exception), zipfile.ZipFile(io.BytesIO(content)) as archive:
            sheets = [each for each in archive.infolist() if each.filename.endswith(".xml")]
            if sum(each.file_size for each in sheets) <= MAX_BYTES:
                content = b"".join(map(archive.read, sheets))
    return content.replace(b"\0", b"").decode(errors="replace")


@dataclass(frozen=True)
class Rewritten:
    """The new `content` of a list. Unless it `is_complete`, some of it still names sources, or files that are gone."""

    content: bytes
    is_complete: bool


class Moves:
    """Where the `files` of the dataset at `root` go below `folder`: `names` has the new paths, if any.

    Those that are `absent` have a new path, but no run has selected them yet.
    """

    def __init__(
        self,
        root: str,
        folder: str,
        files: Iterable[PurePosixPath],
        names: Mapping[PurePosixPath, PurePosixPath],
        absent: Container[PurePosixPath],
    ) -> None:
        self.root, self.folder, self.spellings, self.names = root, folder, Spellings(root, {*files, *names}), names
        self.absent = absent
        before, after = ({_ending(name) for name in own} for own in (names, names.values()))
        self.lost_endings = before - after - {""}

    def rewritten(self, place: PurePosixPath, content: bytes, bare_paths: Container[str] = ()) -> Rewritten:
        """The list at `place`. A lone word stays, as the name of a case, unless it is among `bare_paths`."""
        if (encoding := _encoding(content)) is None:
            text = _words_in(place.name, content).lower()
            return Rewritten(content, not any(each in text for each in (self.root.lower(), *self.lost_endings)))
        old, rewriter = content.decode(encoding), _Rewriter(self, place.parent, bare_paths)
        new = rewriter.text(old)
        if len(rewriter.earlier_places) > 1:  # It lists other datasets too, whose files have the same names.
            rewriter = _Rewriter(self, place.parent, bare_paths, trusts_earlier_place=False)
            new = rewriter.text(old)
        with suppress(UnicodeError):
            if new == old or not _NO_LISTS.match(place.name):
                return Rewritten(new.encode(encoding), rewriter.is_complete and not self._has_traces(new))
        return Rewritten(content, False)

    def _has_traces(self, text: str) -> bool:
        """Whether the source folder or a lost ending is still in it, as in a pattern, or a name that we misread."""
        text = text.replace("\\\\", "/").replace("\\/", "/").replace("\\", "/")
        root, folder = (each.replace("\\", "/") for each in (self.root, self.folder))
        traces = "|".join(map(re.escape, (root, *self.lost_endings)))
        return bool(re.search(rf"({traces})(?![\w-]|\.\w)", text.replace(folder, "\n"), re.IGNORECASE))


def _ending(name: PurePosixPath) -> str:
    return name.name.removeprefix(registry.stem(name.name)).lower()


class _Rewriter:
    """One pass through a list in `folder`."""

    def __init__(
        self, moves: Moves, folder: PurePosixPath, bare_paths: Container[str], trusts_earlier_place: bool = True
    ):
        self._moves, self._folder, self._bare_paths = moves, folder, bare_paths
        self._unsure = (Lead.UNCLEAR,) if trusts_earlier_place else (Lead.UNCLEAR, Lead.TO_AN_EARLIER_PLACE)
        self.is_complete, self.earlier_places = True, set[tuple[str, ...]]()

    def text(self, text: str) -> str:
        return _CELL.sub(lambda cell: self._plain(cell[0]) if cell["quoted"] is None else self._quoted(cell), text)

    def _quoted(self, cell: re.Match[str]) -> str:
        """A string of JSON, or else a cell of a table, in which a backslash is itself."""
        with suppress(ValueError):
            if "\\" in cell[0] and (mention := self._find(path := json.loads(cell[0]))):
                return cell[0] if (new := self._new(path, mention)) == path else json.dumps(new)
        path = cell["quoted"]
        if (mention := self._find(path)) and mention.lead is not Lead.UNCLEAR and '"' not in self._moves.folder:
            return f'"{self._new(path, mention)}"'
        return f'"{self.text(path)}"'

    def _plain(self, cell: str) -> str:
        """Text without delimiters. Blanks may part its paths, or lie within them."""
        pieces, done = [], 0
        for start, end, mention in self._paths_in(cell):
            path, new = cell[start:end], self._new(cell[start:end], mention)
            is_parted_by_blanks = cell[end:].strip() or cell[:start].strip()[-1:] not in ("", ":", "-")
            if not ({*new} - {*path}).isdisjoint(_DELIMITERS + (" " if is_parted_by_blanks else "")):
                self.is_complete, new = False, path
            pieces += [cell[done:start], new]
            done = end
        return "".join([*pieces, cell[done:]])

    def _paths_in(self, cell: str) -> Iterator[tuple[int, int, Mention]]:
        starts: list[int] = []
        for word in re.finditer(r"\S+", cell):
            starts = [*starts[-_MOST_WORDS_IN_A_PATH:], word.start()]
            if not self._moves.spellings.may_end_in(word[0]):
                continue
            found = [(start, mention) for start in starts if (mention := self._find(cell[start : word.end()]))]
            if found:
                start, mention = min(found, key=lambda each: _doubt(cell[each[0] : word.end()], each[1]))
                starts = []
                yield start, word.end(), mention

    def _find(self, path: str) -> Mention | None:
        is_bare = not re.search(r"[/\\]|\.[A-Za-z]", path)
        return None if is_bare and path not in self._bare_paths else self._moves.spellings.find(path, self._folder)

    def _new(self, path: str, mention: Mention) -> str:
        """The path of the result; or, if there is none that is sure, `path` itself."""
        names = self._moves.names
        is_there = mention.lead not in self._unsure and all(file in names for file in mention.files)
        ends = {names[file].relative_to(file.parent) for file in mention.files} if is_there else set()
        if len(ends) != 1:
            self.is_complete = False
            return path
        (file, *_), (end,) = mention.files, ends
        if all(each in self._moves.absent for each in mention.files):
            self.is_complete = False
        if mention.lead is Lead.BESIDE_THE_LIST:
            return path if names[file] == file else path.rstrip("/\\").removesuffix(file.name) + str(end)
        if mention.lead is Lead.TO_AN_EARLIER_PLACE:
            self.earlier_places.add(mention.prefix)
        new = joined(self._moves.folder, names[file]) if names[file].name else self._moves.folder
        if not places.is_url(new):
            new = Path(new).as_uri() if path.lower().startswith("file:") else Path(new).as_posix()
        return f"{new}/" if path.endswith(("/", "\\")) and names[file] == file else new


def _doubt(path: str, mention: Mention) -> tuple[int, int]:
    """Least for the best way to read some words as a path: the longest that is sure, or else the shortest guess."""
    is_sure = mention.lead in (Lead.BESIDE_THE_LIST, Lead.TO_THE_SOURCE) and not mention.prefix
    return (0, -len(path)) if is_sure else (mention.lead.value, len(path))
