"""Reads a sheet of `identify` back in, after people and their spreadsheets have been at it."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from coverindex.errors import InputError
from coverindex.outputs import is_stream
from coverindex.results import Identification, from_json
from coverindex.sources.files import read_whole, suffix_of
from coverindex.sources.manifests.code_pages import decode_manifest
from coverindex.sources.manifests.rows import PREAMBLE_LINES, warn
from coverindex.sources.manifests.spreadsheets import SPREADSHEET_SUFFIXES
from coverindex.sources.manifests.workbooks import read_sheets
from coverindex.sources.sheets import sheet_rows
from coverindex.sources.text import DELIMITERS, is_text, read_rows, split_cells

_Line = tuple[str, list[str]]  # A place, such as "line 3", and its cells.

_MAX_BYTES = 1024 << 20
# The apostrophe that keeps a spreadsheet from running a cell, and the formula that keeps zeros.
_GUARD = re.compile(r"""'(\s*[=+@-].*)|="(.*)\"""", re.DOTALL)
_NO_HEADER = "has no header with the columns 'decision' and 'reference', as a sheet of identify has"


class SheetRow(NamedTuple):
    """The `cells` at `place`, by the key of their column. With a `problem` they are unreliable."""

    place: str
    cells: dict[str, str]
    problem: str | None = None

    def __call__(self, key: str) -> str:
        """Return a cell, which is empty if the sheet has no such column."""
        return self.cells.get(key, "")


class ReviewedSheet(NamedTuple):
    """A sheet's rows, and by key the headers of its `columns`, in order."""

    path: Path
    columns: dict[str, str]
    rows: list[SheetRow]


def read_reviewed_sheet(path: Path, encoding: str | None = None) -> ReviewedSheet:
    """Read CSV, a workbook or `identify`'s JSON. Raises `InputError` if it is no such sheet."""
    sheet = ReviewedSheet(path, {}, [])
    for (place, header), *lines in _tables(path, encoding):
        keys = _keys(header, path, place)
        sheet.columns.update(zip(keys, header, strict=True))
        for place, cells in lines:
            if list(map(_key, cells)) == list(map(_key, header)):  # Sheets joined end to end.
                continue
            problem = None
            if any(cells[len(keys) :]):
                problem = f"has {len(cells)} cells under a header of {len(keys)}"
            plain = dict(zip(keys, map(_unguarded, cells), strict=False))
            sheet.rows.append(SheetRow(place, plain, problem))
    if not sheet.columns:
        raise InputError(path, _NO_HEADER)
    return sheet


def check_not_reviewed(path: Path) -> None:
    """Raise `InputError` if the file, which is about to be replaced, has decisions in it."""
    if is_stream(path):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = read_reviewed_sheet(path).rows
    except InputError:  # It is not there, or is no such sheet.
        return
    if place := next((row.place for row in rows if row("decision")), None):
        raise InputError(
            path,
            f"{place}: holds a decision, which a new sheet would erase. Record the decisions with "
            "`coverindex decide INDEX --sheet FILE`; then move this file, or name another",
        )


def _tables(path: Path, encoding: str | None) -> Iterator[list[_Line]]:
    """Yield each table in the file, from its header down."""
    if suffix_of(path) in SPREADSHEET_SUFFIXES:
        yield from _workbook_tables(path)
        return
    data = read_whole(path, _MAX_BYTES)
    if data.startswith(b"PK"):
        yield from _workbook_tables(path)
        return
    if not is_text(data[:512]):
        raise InputError(path, _NO_HEADER if data else "is empty")
    lines = decode_manifest(data, path, encoding)
    if re.match(r'\s*(\[\s*)?\{\s*"', "".join(lines[:5])):
        yield _json_table("\n".join(lines), path)
        return
    for start, line in enumerate(lines[:PREAMBLE_LINES]):
        for delimiter in DELIMITERS:
            if _is_header(split_cells(line, delimiter)):
                yield [(f"line {n}", row) for n, row in read_rows(lines, start, delimiter, path)]
                return


def _workbook_tables(path: Path) -> Iterator[list[_Line]]:
    sheets = read_sheets(path)
    for sheet in sheets:
        head = islice(sheet.rows.items(), PREAMBLE_LINES)
        if (first := next((number for number, cells in head if _is_header(cells)), None)) is None:
            continue
        if sheet.is_hidden:
            warn(path, f"skipped the sheet {sheet.name!r}, which is hidden")
            continue
        if sheet.uncalculated:
            cause = "holds a formula with no value; open the file in a spreadsheet and save it"
            raise InputError(path, f"cell {sheet.uncalculated} {cause}")
        prefix = f"sheet {sheet.name!r}, " * (len(sheets) > 1)
        yield [(f"{prefix}row {n}", cells) for n, cells in sheet.rows.items() if n >= first]


def _json_table(text: str, path: Path) -> list[_Line]:
    try:
        is_array = text.lstrip().startswith("[")
        objects = json.loads(text) if is_array else map(json.loads, filter(None, text.split("\n")))
        table = list(sheet_rows(from_json(Identification, one) for one in objects))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(path, "is not the JSON that identify writes") from None
    return [(f"row {number}", list(map(str, cells))) for number, cells in enumerate(table)]


def _key(header: str) -> str:
    return re.sub(r"[\s_-]+", "_", header.strip().lower())


def _is_header(cells: Iterable[str]) -> bool:
    return {"decision", "reference"} <= set(map(_key, cells))


def _keys(header: Sequence[str], path: Path, place: str) -> list[str]:
    """Return a key for each column. One of the input's own may be spelt much like ours."""
    keys = list(map(_key, header))
    for key in "decision", "reference":
        if keys.count(key) > 1:
            raise InputError(path, f"{place}: two columns are called {key!r}; rename one")
    owners = [header.index(key) if key in header else keys.index(key) for key in keys]
    return [key if key and owners[n] == n else f"column {n + 1}" for n, key in enumerate(keys)]


def _unguarded(cell: str) -> str:
    found = _GUARD.fullmatch(cell)
    return found[1] or found[2] if found else cell
