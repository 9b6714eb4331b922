"""Tells the form of a manifest in text from its content, and reads tables and JSON."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from coverindex.errors import InputError
from coverindex.sources.columns import ColumnError, column_keys
from coverindex.sources.files import suffix_of
from coverindex.sources.manifests import playlists
from coverindex.sources.manifests.cue_sheets import cue_rows, is_cue_sheet
from coverindex.sources.manifests.itunes import is_itunes_header, itunes_rows
from coverindex.sources.manifests.paths import PathError, PathResolver
from coverindex.sources.manifests.rows import (
    PREAMBLE_LINES,
    Row,
    find_header,
    names_track,
    no_path_column,
    table_rows,
)
from coverindex.sources.manifests.works import find_works_header, text_header
from coverindex.sources.manifests.xml_playlists import xml_rows
from coverindex.sources.text import DELIMITERS, read_rows, split_cells

# Numbers stay as written, so that the label 1.10 is not 1.1. NaN is how pandas says "none".
_JSON = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda word: None if word == "NaN" else word
)
_JSON_START = re.compile(r'\s*(\[\s*(\{|$)|\{\s*")')
_XML_START = re.compile(
    r"(?i)<(\?xml|\?[wz]pl|!--|!doctype|playlist|smil|asx|plist|dj_play|html|table)"
)
_JSON_GAP = re.compile(r"[\s,]*")
# All that `export`, `list --json` and a review write of a track.
_TRACK_KEYS = {"id", "path", "metadata", "start", "end", "duration", "lyrics"}
_WORK_KEYS = {"work", "metadata", "tracks"}  # And `export` and `works --json` of a work.


def parse_rows(lines: list[str], manifest: Path, *, works: bool = False) -> Iterator[Row]:
    """The rows of a manifest, which with `works` may be a table of works.

    A fault that spoils the whole file is an `InputError`.
    """
    if next(filter(str.strip, lines), "").startswith("```"):  # Pasted from Markdown.
        lines = ["" if line.startswith("```") else line for line in lines]
    filled = ((index, line) for index, line in enumerate(lines) if line.strip(' \t,;"'))
    head = list(islice(filled, PREAMBLE_LINES))
    if not head:
        return iter(())
    first, suffix = head[0][1].strip(), suffix_of(manifest)
    if first.lower() == "[playlist]" or suffix == ".pls":
        return playlists.pls_rows(lines)
    if _XML_START.match(first):
        return xml_rows("\n".join(lines), manifest)
    if first.upper().startswith("#EXTM3U") or suffix in (".m3u", ".m3u8"):
        return playlists.list_rows(lines, 0, manifest)
    if suffix == ".cue" or is_cue_sheet(line for _, line in head):
        return cue_rows(lines, manifest)
    if re.match(r'\[\s*\{?\s*"', "".join(line.strip() for _, line in head[:3])):
        return _with_paths(_json_array_rows("\n".join(lines), manifest), manifest, works)
    if re.match(r'\{\s*"', first) or suffix in (".jsonl", ".ndjson"):
        return _with_paths(_json_rows(lines), manifest, works)
    if first == "{":
        cause = "is one JSON object; a manifest is an array of objects, or an object on each line"
        raise InputError(manifest, cause)
    splits = [(index, mark, split_cells(line, mark)) for index, line in head for mark in DELIMITERS]
    if (found := find_header(enumerate(cells for _, _, cells in splits))) is not None:
        index, delimiter, header = splits[found]
        if delimiter not in lines[index]:  # With one column, a comma belongs to the name.
            return playlists.list_rows(lines, index + 1, manifest)
        advice = f"put quotes around a value that holds {delimiter!r}"
        rows = table_rows(_cells(lines, index, delimiter, manifest), manifest, advice)
        return itunes_rows(rows, manifest) if is_itunes_header(header) else rows
    if works and (place := text_header(head)):
        advice = f"put quotes around a value that holds {place[1]!r}"
        rows = table_rows(_cells(lines, *place, manifest), manifest, advice)
        return (row._replace(is_work=True) for row in rows)
    resolve = PathResolver(manifest)
    if any(_is_path(playlists.unquoted(line.strip()), resolve) for _, line in head):
        return playlists.list_rows(lines, 0, manifest)
    if opening := next((index for index, line in head if _JSON_START.match(line)), None):
        raise InputError(
            manifest,
            f"line {head[0][0] + 1}: remove what comes before the JSON on line {opening + 1}",
        )
    index, _, cells = max(splits, key=lambda split: len(split[2]))
    if len(cells) > 1 and not any(map(names_track, cells)):
        raise no_path_column(manifest, f"line {index + 1}", cells)
    raise InputError(
        manifest,
        f"line {head[0][0] + 1}: neither a header with a 'path' column nor the path of a recording",
    )


def _is_path(text: str, resolve: PathResolver) -> bool:
    # "Hello, Goodbye.mp3" is a name, but "7,song.mp3" is a table without its header.
    if names_track(text) and not re.search(r"\t|[,;|]\S", text):
        return True
    with suppress(PathError):
        return os.path.isfile(resolve(text))
    return False


def _cells(
    lines: list[str], start: int, delimiter: str, manifest: Path
) -> Iterator[tuple[str, list[str]]]:
    for number, cells in read_rows(lines, start, delimiter, manifest):
        if '="' in lines[number - 1]:  # ="007" is how exports keep Excel from dropping zeros.
            cells = [re.sub(r'^="(.+)"$', r"\1", cell) for cell in cells]
        yield f"line {number}", cells


def _with_paths(rows: Iterator[Row], manifest: Path, works: bool) -> Iterator[Row]:
    """Objects have no header, so only the whole file shows that no key is the path."""
    waiting = []
    for row in rows:
        waiting.append(row)
        if "path" in row.fields:
            break
    else:
        keys = dict.fromkeys(key for row in waiting for key in row.fields)
        values = [text for row in waiting[:PREAMBLE_LINES] for text in row.fields.values()]
        if works and find_works_header([(1, [*keys, ""]), (0, values)]):
            waiting = [row._replace(is_work=True) for row in waiting]
        elif keys:
            raise no_path_column(manifest, waiting[0].place, keys)
    yield from waiting
    yield from rows


def _json_rows(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith(("#", "//")):
            continue
        place = f"line {number}"
        try:
            yield _json_row(place, _JSON.decode(line.strip().removesuffix(",")))
        except json.JSONDecodeError as error:
            yield Row(place, problem=f"is not one JSON object ({error.msg}, column {error.colno})")
        except RecursionError:
            yield Row(place, problem="is nested too deeply")


def _json_array_rows(text: str, manifest: Path) -> Iterator[Row]:
    """Decode item by item, to know the line of each."""
    number, counted, position = 1, 0, text.index("[") + 1
    while gap := _JSON_GAP.match(text, position):
        number += text.count("\n", counted, gap.end())
        counted = gap.end()
        if text.startswith("]", counted):
            if text[counted + 1 :].strip():
                raise InputError(manifest, f"line {number}: more follows the end of the array")
            return
        try:
            record, position = _JSON.raw_decode(text, counted)
            yield _json_row(f"line {number}", record)
        except json.JSONDecodeError as error:
            raise InputError(manifest, f"line {error.lineno}: is not JSON ({error.msg})") from None
        except RecursionError:
            raise InputError(manifest, f"line {number}: is nested too deeply") from None


def _json_row(place: str, record: Any) -> Row:
    match record:
        case {"id": str(name), "path": str(), "metadata": dict(metadata)} if (
            name
            and record.keys() <= _TRACK_KEYS
            and all(isinstance(value, str) for value in metadata.values())
        ):
            keys = (
                key
                for key in ("id", "path", "start", "end", "lyrics")
                if isinstance(record.get(key), str)
            )
            return Row(place, {key: record[key] for key in keys if record[key]}, verbatim=metadata)
        case {"work": str(name), "metadata": dict(metadata)} if record.keys() <= _WORK_KEYS and all(
            isinstance(text, str) for text in metadata.values()
        ):
            return Row(place, {"work": name}, verbatim=metadata)
        case str() if names_track(record.strip()):
            return Row(place, {"path": record.strip()})
        case dict():
            try:
                columns = column_keys(tuple(record))
            except ColumnError as error:
                return Row(place, problem=str(error))
            texts = map(_json_text, record.values())
            return Row(place, {key: text for key, text in zip(columns, texts, strict=True) if text})
    return Row(place, problem='expected an object such as {"path": "song.mp3"}')


def _json_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    return json.dumps(value, ensure_ascii=False)
