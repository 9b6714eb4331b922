"""The rows of a manifest in any of its forms: a table, JSON Lines, M3U or a plain list."""

import json
import os
import re
from collections.abc import Iterator
from itertools import compress, islice
from pathlib import Path
from typing import Any

from coverindex.errors import InputError
from coverindex.sources.columns import column_keys, meaning
from coverindex.sources.files import TRACK_SUFFIXES, suffix_of
from coverindex.sources.text import DELIMITERS, read_rows, split_cells

# A line number, with the row's non-empty fields or what is wrong with it.
Row = tuple[int, dict[str, str] | str]

_PREAMBLE_LINES = 50
# Numbers stay as written, so that the label 1.10 is not 1.1.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
_JSON_GAP = re.compile(r"[\s,]*")


def parse_rows(lines: list[str], manifest: Path) -> Iterator[Row]:
    """Tell the form from the content. A fault that spoils the whole file is an `InputError`."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(' \t,;"'))
    head = list(islice(filled, _PREAMBLE_LINES))
    if not head:
        return iter(())
    first = head[0][1].strip()
    if first.upper().startswith("#EXTM3U") or suffix_of(manifest) in (".m3u", ".m3u8"):
        return _list_rows(lines, 0, manifest)
    if re.match(r'\[\s*\{\s*"', "".join(line.strip() for _, line in head[:3])):
        return _json_array_rows("\n".join(lines), manifest)
    if re.match(r'\{\s*"', first) or suffix_of(manifest) in (".jsonl", ".ndjson"):
        return _json_rows(lines)
    if header := _find_header(head):
        index, delimiter = header
        if delimiter not in lines[index]:  # With one column, a comma belongs to the name.
            return _list_rows(lines, index + 1, manifest)
        return _table_rows(lines, index, delimiter, manifest)
    for _, line in head:
        path = _unquoted(line.strip())
        # "Hello, Goodbye.mp3" is a name, but "7,song.mp3" is a table without its header.
        is_name = _names_track(path) and not re.search(r"\t|[,;|]\S", path)
        if is_name or os.path.isfile(manifest.parent / path):
            return _list_rows(lines, 0, manifest)
    raise InputError(
        manifest,
        f"line {head[0][0] + 1}: neither a header with a 'path' column nor the path of a recording",
    )


def _names_track(text: str) -> bool:
    return suffix_of(text) in TRACK_SUFFIXES


def _unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1].replace('""', '"').strip()
    return text


def _find_header(head: list[tuple[int, str]]) -> tuple[int, str] | None:
    """The line and delimiter that give the most known columns: a title may also say "Files"."""
    best, found = 1, None
    for index, line in head:
        for delimiter in DELIMITERS:
            cells = split_cells(line, delimiter)
            if found and any(map(_names_track, cells)):
                return found
            known = set(map(meaning, cells)) - {None}
            score = len(known) + (len(cells) > 1)
            if "path" in known and score >= best and not any(map(_names_track, cells)):
                best, found = score, (index, delimiter)
    return found


def _table_rows(lines: list[str], start: int, delimiter: str, manifest: Path) -> Iterator[Row]:
    rows = read_rows(lines, start, delimiter, manifest)
    _, header = next(rows)
    try:
        keys = column_keys(tuple(header))
    except ValueError as error:
        raise InputError(manifest, f"line {start + 1}: {error}") from None
    for number, cells in rows:
        if cells == header:  # Files joined end to end repeat it.
            continue
        fields = dict(compress(zip(keys, cells, strict=False), cells))
        if cells[0].startswith("#") and not _names_track(fields.get("path", "")):
            continue
        if len(cells) > len(keys) and any(cells[len(keys) :]):
            counts = f"has {len(cells)} cells under a header of {len(keys)}"
            yield number, f"{counts}; put quotes around a value that holds {delimiter!r}"
            continue
        if '="' in lines[number - 1]:  # ="007" is how exports keep Excel from dropping zeros.
            fields = {key: re.sub(r'^="(.+)"$', r"\1", cell) for key, cell in fields.items()}
        yield number, fields


def _json_rows(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith(("#", "//")):
            continue
        try:
            yield number, _json_fields(_JSON.decode(line.strip().removesuffix(",")))
        except json.JSONDecodeError as error:
            yield number, f"is not one JSON object ({error.msg}, column {error.colno})"
        except RecursionError:
            yield number, "is nested too deeply"


def _json_array_rows(text: str, manifest: Path) -> Iterator[Row]:
    """Decode item by item, to know the line of each."""
    number, counted, position = 1, 0, text.index("[") + 1
    while gap := _JSON_GAP.match(text, position):
        if text.startswith("]", gap.end()):
            return
        number += text.count("\n", counted, gap.end())
        counted = gap.end()
        try:
            record, position = _JSON.raw_decode(text, counted)
        except json.JSONDecodeError as error:
            raise InputError(manifest, f"line {error.lineno}: is not JSON ({error.msg})") from None
        yield number, _json_fields(record)


def _json_fields(record: Any) -> dict[str, str] | str:
    if not isinstance(record, dict):
        return 'expected an object such as {"path": "song.mp3"}'
    try:
        keys = column_keys(tuple(record))
    except ValueError as error:
        return str(error)
    texts = map(_json_text, record.values())
    return {key: text for key, text in zip(keys, texts, strict=True) if text}


def _json_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    return json.dumps(value, ensure_ascii=False)


def _list_rows(lines: list[str], start: int, manifest: Path) -> Iterator[Row]:
    fields: dict[str, str] = {}
    for number, line in enumerate(islice(lines, start, None), start + 1):
        text = _unquoted(line.strip())
        if text.upper().startswith("#EXTINF:"):
            artist, dash, title = text.partition(",")[2].partition(" - ")
            named = {"artist": artist, "title": title} if dash else {"title": artist}
            fields = {key: value.strip() for key, value in named.items() if value.strip()}
        elif text.upper().startswith("#EXT-X-"):
            raise InputError(manifest, f"line {number}: a streaming playlist lists no recordings")
        elif text.startswith("#") and not os.path.isfile(manifest.parent / text):
            continue  # A comment, unlike "#1 Crush.mp3".
        elif text:
            yield number, {"path": text, **fields}
            fields = {}
