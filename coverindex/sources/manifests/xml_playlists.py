"""Reads playlists and music libraries in XML: XSPF, WPL, ASX, iTunes and rekordbox."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

from coverindex.errors import InputError
from coverindex.sources.manifests.itunes import itunes_fields
from coverindex.sources.manifests.paths import PathResolver
from coverindex.sources.manifests.playlists import vlc_times
from coverindex.sources.manifests.rows import Row

_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w+;)", re.DOTALL)
_ABSOLUTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[\\/]|[\\/]")
_LIBRARY_FIELDS = ("name", "artist", "album", "composer", "genre", "year")
_MAX_DEPTH = 100


@dataclass(slots=True)
class _Element:
    """An XML element. `tag` and the keys of `attributes` are in lower case."""

    tag: str
    attributes: dict[str, str]
    line: int
    parent: "_Element | None"
    text: str = ""
    children: list["_Element"] = field(default_factory=list)

    def find_all(self, tag: str) -> list["_Element"]:
        return [child for child in self.children if child.tag == tag]

    def texts(self) -> dict[str, str]:
        """The text of the first child with each tag."""
        return {child.tag: child.text for child in reversed(self.children)}

    def lineage(self) -> list["_Element"]:
        """This element, its parent, and so on up to the root."""
        return [self, *self.parent.lineage()] if self.parent else [self]


def xml_rows(text: str, manifest: Path) -> Iterator[Row]:
    """A row for each track of a playlist or library."""
    resolve = PathResolver(manifest)
    for item in _items(text, manifest):
        _, read = _FORMATS[item.lineage()[-1].tag]
        locations, fields, fallback = read(item)
        if path := resolve.first_usable(locations):
            fields["path"] = path
        yield Row(f"line {item.line}", fields, fallback=fallback)


def _items(text: str, manifest: Path) -> Iterator[_Element]:
    """The elements that stand for tracks. None is kept, since a library can be large."""
    # Players write "Simon & Garfunkel" as it is.
    text = _BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", text)
    if re.search(r"(?i)<asx[\s>]", text[:4096]):  # It may close <Entry> with </ENTRY>.
        text = re.sub(r"</?\w+", lambda tag: tag[0].lower(), text)
    skipped_lines = text[: text.find("<")].count("\n")
    parser = expat.ParserCreate("utf-8")  # It is already decoded, whatever it declares.
    stack: list[_Element] = []
    finished: list[_Element] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2].lower()
        if (not stack and tag not in _FORMATS) or len(stack) > _MAX_DEPTH:
            cause = "is XML, but not an XSPF, WPL or ASX playlist or an iTunes or rekordbox library"
            if tag in ("html", "table", "workbook", "document"):  # Often named `.xls`.
                cause = "is a web page or an XML spreadsheet; open it and save it as xlsx or CSV"
            raise InputError(manifest, cause)
        lowered = {key.lower(): value.strip() for key, value in attributes.items()}
        line = parser.CurrentLineNumber + skipped_lines
        stack.append(_Element(tag, lowered, line, stack[-1] if stack else None))

    def add_text(part: str) -> None:
        if stack[-1].text or part.strip():
            stack[-1].text += part

    def end(name: str) -> None:
        is_item = re.fullmatch(_FORMATS[stack[0].tag][0], "/".join(one.tag for one in stack[1:]))
        element = stack.pop()
        element.text = element.text.strip()
        if stack:
            (finished if is_item else stack[-1].children).append(element)

    def refuse_entity(*declaration: object) -> None:
        raise InputError(manifest, "declares XML entities, which no playlist needs")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = add_text, refuse_entity
    try:
        for line in text.lstrip().encode("utf-8", "replace").splitlines(keepends=True):
            parser.Parse(line)
            yield from finished
            finished.clear()
        parser.Parse(b"", True)
        yield from finished
    except expat.ExpatError as error:
        cause = f"is not well-formed XML ({expat.ErrorString(error.code)})"
        raise InputError(manifest, f"line {error.lineno + skipped_lines}: {cause}") from None


# The places where a track's file may be, its metadata, and a title and artist that tags override.
_Track = tuple[list[str], dict[str, str], dict[str, str]]


def _xspf_track(track: _Element) -> _Track:
    """Locations are URIs, relative to the `xml:base` of each element around them."""
    paths = []
    for location in track.find_all("location"):
        uri = location.text
        for element in location.lineage():
            if uri and (base := element.attributes.get("xml:base")):
                uri = _joined(base, uri)
        is_url = re.match(r"(?i)file:|\w\w+://", uri)  # `PathResolver` unescapes these.
        paths.append(uri if is_url else unquote(uri, errors="surrogateescape"))
    options = (one.text for extension in track.find_all("extension") for one in extension.children)
    return paths, vlc_times(options), _renamed(track.texts(), title="title", artist="creator")


def _joined(base: str, uri: str) -> str:
    """Resolve `uri` against `base`. Unlike `urljoin`, keep a leading `..` of a relative base."""
    if uri.startswith("/") and (host := re.match(r"\w\w+://[^/]+", base)):
        return host[0] + uri
    if _ABSOLUTE.match(uri):
        return uri
    return (base + "/" if re.search(r"(^|/)\.\.$", base) else base[: base.rfind("/") + 1]) + uri


def _wpl_track(media: _Element) -> _Track:
    credit = _renamed(media.attributes, title="tracktitle", artist="trackartist")
    return [media.attributes.get("src", "")], {}, credit


def _asx_track(entry: _Element) -> _Track:
    """Players differ on whether `BASE` applies to a `REF`, so both readings are tried."""
    bases = (base for element in entry.lineage() for base in element.find_all("base"))
    base = next((base.attributes.get("href", "") for base in bases), "")
    paths = []
    for ref in (entry, *entry.find_all("ref")):
        href = ref.attributes.get("href", "")
        if base and href and not _ABSOLUTE.match(href):
            paths.append(base.rstrip("\\/") + "/" + href)
        paths.append(href)
    return paths, {}, _renamed(entry.texts(), title="title", artist="author")


def _itunes_track(track: _Element) -> _Track:
    pairs = zip(track.children[::2], track.children[1::2], strict=False)
    values = {key.text.lower(): value.text for key, value in pairs}
    kept = (*_LIBRARY_FIELDS, "work", "movement name", "movement number")
    fields = itunes_fields({key: values[key] for key in kept if values.get(key)})
    fields.pop("name", None)
    return [values.get("location", "")], fields, {}


def _rekordbox_track(track: _Element) -> _Track:
    names = {"title" if key == "name" else key: key for key in _LIBRARY_FIELDS}
    fields = _renamed(track.attributes, **names)
    if fields.get("year") == "0":  # Unknown.
        del fields["year"]
    return [track.attributes.get("location", "")], fields, {}


def _renamed(values: Mapping[str, str], **names: str) -> dict[str, str]:
    return {new: values[old] for new, old in names.items() if values.get(old)}


# For each root element: the pattern of the tags that lead to a track, and the track's reader.
_FORMATS: dict[str, tuple[str, Callable[[_Element], _Track]]] = {
    "playlist": ("(tracklist/)?track", _xspf_track),
    "smil": ("(.*/)?media", _wpl_track),
    "asx": ("(.*/)?entry(ref)?", _asx_track),
    "plist": ("dict/dict/dict", _itunes_track),
    "dj_playlists": ("collection/track", _rekordbox_track),
}
