"""Reads M3U and PLS playlists, and plain lists of paths."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from coverindex.errors import InputError
from coverindex.sources.manifests.rows import Row

# The text follows the first comma outside the quotes of any attributes.
_EXTINF = re.compile(r'#EXTINF:(?:[^,"]|"[^"]*")*+,(.*)', re.IGNORECASE)
_VLC_TIME = re.compile(r"(start|stop)-time=(.+)")
_PLS_LINE = re.compile(r"\s*(file|title)(\d{1,9})\s*=(.*)", re.IGNORECASE)


def unquoted(text: str) -> str:
    """A path without the quotes that shells and spreadsheets put around it."""
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1].replace('""', '"').strip()
    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1].replace("'\\''", "'")
    return text


def vlc_times(options: Iterable[str]) -> dict[str, str]:
    """Return the `start` and `end` that VLC's options give a track. A time of 0 means none."""
    found = filter(None, (_VLC_TIME.fullmatch(option.strip()) for option in options))
    return {"start" if one[1] == "start" else "end": one[2] for one in found if one[2].strip("0.")}


def list_rows(lines: list[str], start: int, manifest: Path) -> Iterator[Row]:
    """A path a line from `lines[start]` on, with comments and M3U's directives."""
    fallback: dict[str, str] = {}
    options: list[str] = []
    for number, line in enumerate(islice(lines, start, None), start + 1):
        text = unquoted(line.strip())
        if text.upper().startswith("#EXTINF:"):
            found = _EXTINF.match(text)
            fallback = _credit(found[1] if found else text.partition(",")[2])
        elif text.upper().startswith("#EXTVLCOPT:"):
            options.append(text.partition(":")[2])
        elif text.upper().startswith("#EXT-X-"):
            raise InputError(manifest, f"line {number}: a streaming playlist lists no recordings")
        elif text.startswith("#") and not os.path.isfile(manifest.parent / text):
            continue  # A comment, unlike "#1 Crush.mp3".
        elif text:
            yield Row(f"line {number}", {"path": text} | vlc_times(options), fallback=fallback)
            fallback, options = {}, []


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
