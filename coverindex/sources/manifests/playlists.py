"""The rows of playlists (M3U, PLS, XSPF, WPL and ASX) and of plain lists of paths."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

from coverindex.errors import InputError
from coverindex.sources.manifests.rows import Row

# The text follows the first comma outside the quotes of any attributes.
_EXTINF = re.compile(r'#EXTINF:(?:[^,"]|"[^"]*")*+,(.*)', re.IGNORECASE)
_PLS_LINE = re.compile(r"\s*(file|title)(\d{1,9})\s*=(.*)", re.IGNORECASE)
# For each root element: the element of an item, and the meaning of what is in it.
_XML_FORMS = {
    "playlist": ("track", {"location": "path", "title": "title", "creator": "artist"}),
    "smil": ("media", {"src": "path", "tracktitle": "title", "trackartist": "artist"}),
    "asx": ("entry", {"href": "path", "title": "title", "author": "artist"}),
}
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w+;)", re.DOTALL)


def unquoted(text: str) -> str:
    """A path without the quotes that shells and spreadsheets put around it."""
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1].replace('""', '"').strip()
    return text


def list_rows(lines: list[str], start: int, manifest: Path) -> Iterator[Row]:
    """A path a line from `lines[start]` on, with comments and M3U's directives."""
    fallback: dict[str, str] = {}
    for number, line in enumerate(islice(lines, start, None), start + 1):
        text = unquoted(line.strip())
        if text.upper().startswith("#EXTINF:"):
            found = _EXTINF.match(text)
            fallback = _credit(found[1] if found else text.partition(",")[2])
        elif text.upper().startswith("#EXT-X-"):
            raise InputError(manifest, f"line {number}: a streaming playlist lists no recordings")
        elif text.startswith("#") and not os.path.isfile(manifest.parent / text):
            continue  # A comment, unlike "#1 Crush.mp3".
        elif text:
            yield Row(f"line {number}", {"path": text}, fallback=fallback)
            fallback = {}


def _credit(text: str) -> dict[str, str]:
    *artist, title = re.split(r"\s[-–—]\s", text, maxsplit=1)
    named = {"artist": "".join(artist), "title": title}
    return {key: value.strip() for key, value in named.items() if value.strip()}


def pls_rows(lines: list[str]) -> Iterator[Row]:
    """The `FileN` lines of a PLS playlist, each with its `TitleN`."""
    files, titles = [], defaultdict(list)
    for number, line in enumerate(lines, 1):
        if found := _PLS_LINE.match(line):
            key, item, text = found[1].lower(), int(found[2]), unquoted(found[3].strip())
            if key == "file":
                files.append((number, item, text))
            else:
                titles[item].append(text)
    for number, item, path in files:  # Playlists joined end to end repeat their numbers.
        fallback = _credit(titles[item].pop(0)) if titles[item] else {}
        yield Row(f"line {number}", {"path": path} if path else {}, fallback=fallback)


def xml_rows(text: str, manifest: Path) -> Iterator[Row]:
    """The items of an XSPF, WPL or ASX playlist."""
    parser = expat.ParserCreate("utf-8")  # It is already decoded, whatever it declares.
    reader = _XmlReader(parser, manifest)
    # Players write "Simon & Garfunkel" as it is.
    text = _BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", text.lstrip())
    try:
        parser.Parse(text.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        cause = f"is not well-formed XML ({expat.ErrorString(error.code)})"
        raise InputError(manifest, f"line {error.lineno}: {cause}") from None
    return iter(reader.rows)


class _XmlReader:
    """Gathers `rows` as the parser reports elements."""

    def __init__(self, parser: "expat.XMLParserType", manifest: Path) -> None:
        self.rows: list[Row] = []
        self._parser, self._manifest = parser, manifest
        self._open: list[str] = []
        self._text: list[str] = []
        self._item: dict[str, str] = {}
        self._line = 0
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = self._refuse_entity

    def _refuse_entity(self, *declaration: object) -> None:
        raise InputError(self._manifest, "declares XML entities, which no playlist needs")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._open.append(name.rpartition(":")[2].lower())
        if self._open[0] not in _XML_FORMS:
            raise InputError(self._manifest, "is XML, but not an XSPF, WPL or ASX playlist")
        self._text.clear()
        item = _XML_FORMS[self._open[0]][0]
        if self._open[-1] == item:
            self._item, self._line = {}, self._parser.CurrentLineNumber
        if self._open[-1] == item or self._open[-2:] == [item, "ref"]:
            for key, value in attributes.items():
                self._note(key.lower(), value)

    def _end(self, name: str) -> None:
        root, item = self._open[0], _XML_FORMS[self._open[0]][0]
        if self._open[-2:-1] == [item]:
            self._note(self._open[-1], "".join(self._text))
        if self._open.pop() == item:
            path = self._item.pop("path", "")
            if root == "playlist" and not re.match(r"(?i)file:|\w\w+://", path):
                path = unquote(path, errors="surrogateescape")  # XSPF holds URIs.
            fields = {"path": path} if path else {}
            self.rows.append(Row(f"line {self._line}", fields, fallback=self._item))
            self._item = {}

    def _note(self, key: str, value: str) -> None:
        if (meaning := _XML_FORMS[self._open[0]][1].get(key)) and value.strip():
            self._item.setdefault(meaning, value.strip())
