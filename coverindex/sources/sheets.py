"""Writes the rows of `identify` as one sheet: CSV, XLSX or JSON."""

import csv
import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import IO

from coverindex.errors import InputError
from coverindex.escaping import clock, printable, spreadsheet_text
from coverindex.outputs import atomic_write, check_destination, is_stream
from coverindex.results import Identification, Passage, from_json
from coverindex.sources.labels import labelled

Cell = str | float
Cells = dict[str, Cell]

_ANSWER = ("status", "decision", "decided_by", "decided_at", "work", "work_title", "work_writers")
_EVIDENCE = (
    *("e_value", "reference", "reference_title", "reference_artist", "reference_isrc", "score"),
    *("transposition", "tempo_ratio", "query_passage", "reference_passage", "remark"),
    *("runner_up", "runner_up_title", "runner_up_e_value", "runner_up_reference"),
    *("error", "digest", "reference_digest", "runner_up_reference_digest"),
)
_FIXED = {"query", "path", *_ANSWER, *_EVIDENCE}
_MAX_CELL = 32767  # Characters, in Excel.


class RowSpool:
    """Rows that wait in a temporary file, to be read any number of times once all are there."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile("w+", encoding="ascii")  # noqa: SIM115

    def append(self, row: Identification) -> None:
        print(json.dumps(asdict(row)), file=self._file)

    def __iter__(self) -> Iterator[Identification]:
        self._file.seek(0)
        return (from_json(Identification, json.loads(line)) for line in self._file)

    def close(self) -> None:
        self._file.close()


def write_sheet(
    path: str | PathLike[str], rows: Iterable[Identification], *, kind: str | None = None
) -> None:
    """Write the rows of `Index.identify` to a file, which appears only when it is whole.

    `kind` is `csv`, `xlsx`, `json` (an array) or `jsonl` (an object a line). By default it is the
    file's extension, or else `csv`. Raises `InputError` if the file cannot be written.

    >>> write_sheet("sheet.xlsx", index.identify("delivery.csv"))
    """
    path = Path(path)
    check_destination(path, [])
    kind = kind or path.suffix[1:].lower()
    try:
        with nullcontext(path) if is_stream(path) else atomic_write(path) as target:
            if kind in _JSON_WRITERS:
                _JSON_WRITERS[kind](target, rows)
            else:
                TABLE_WRITERS.get(kind, _write_csv)(target, sheet_rows(rows))
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None


def sheet_rows(rows: Iterable[Identification]) -> Iterator[list[Cell]]:
    """Yield the header, and then the cells of each row. Text is not yet escaped.

    The header depends on every row, so they wait in a temporary file.
    """
    own: list[str] = []
    of_works: set[str] = set()
    with tempfile.TemporaryFile("w+", encoding="ascii") as waiting:
        for row in rows:
            given, found = _own_cells(row), _answer_cells(row)
            _extend_in_order(own, given)
            of_works |= found.keys() - _FIXED
            print(json.dumps([given, found]), file=waiting)
        ours = [*_ANSWER, *sorted(of_works), *_EVIDENCE]
        taken, names = _FIXED | of_works, []
        for name in own:
            shown = name
            while shown in taken or (shown != name and shown in own):
                shown = f"input_{shown}"
            names.append(shown)
        yield ["query", "path", *names, *ours]
        waiting.seek(0)
        for given, found in map(json.loads, waiting):
            cells = [given.get(key, "") for key in own] + [found.get(key, "") for key in ours]
            yield [found["query"], found["path"], *cells]


def _extend_in_order(columns: list[str], keys: Iterable[str]) -> None:
    """Put each new key after the one before it, since a row lacks the keys of its empty cells."""
    place = 0
    for key in keys:
        if key not in columns:
            columns.insert(place, key)
        place = columns.index(key) + 1


def _own_cells(row: Identification) -> Cells:
    times = {"start": row.start, "end": row.end}
    unsaid = {k: time for k, time in times.items() if time is not None and k not in row.metadata}
    return {**row.metadata, **unsaid}


def _answer_cells(row: Identification) -> Cells:
    cells: Cells = {"query": row.query, "path": row.path or "", "status": row.status}
    cells |= {"error": row.error or "", "digest": row.digest or ""}
    others = row.works
    if row.works and row.status != "none":
        work, *others = row.works
        match = work.matches[0]
        remarks = {"copy": match.same_recording, "chords only": match.chords_only}
        cells |= {f"work_{key}": value for key, value in work.metadata.items()}
        cells |= {
            "work": work.work,
            "e_value": _rounded(work.e_value),
            "reference": match.id,
            "reference_digest": match.digest,
            "reference_title": match.metadata.get("title", ""),
            "reference_artist": match.metadata.get("artist", ""),
            "reference_isrc": labelled(match.metadata, "isrc"),
            "score": round(match.score, 2),
            "transposition": match.transposition,
            "tempo_ratio": match.tempo_ratio or "",
            "query_passage": _span(match.passage_a),
            "reference_passage": _span(match.passage_b),
            "remark": _listed(remarks | {"a shard is missing": row.partial}),
        }
    if others:
        cells |= {
            "runner_up": others[0].work,
            "runner_up_title": others[0].metadata.get("title", ""),
            "runner_up_e_value": _rounded(others[0].e_value),
            "runner_up_reference": others[0].matches[0].id,
            "runner_up_reference_digest": others[0].matches[0].digest,
        }
    return cells


def _listed(remarks: Mapping[str, bool]) -> str:
    return "; ".join(text for text, holds in remarks.items() if holds)


def _rounded(e_value: float) -> float:
    return float(f"{e_value:.2g}")


def _span(passage: Passage | None) -> str:
    return f"{clock(passage.start)}-{clock(passage.end)}" if passage else ""


def _write_csv(path: Path, table: Iterable[list[Cell]]) -> None:
    # Without the byte-order mark, Excel reads UTF-8 as the system's code page.
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(
            [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells]
            for cells in table
        )


def _write_xlsx(path: Path, table: Iterable[list[Cell]]) -> None:
    from openpyxl import Workbook  # Slow to import.
    from openpyxl.cell import WriteOnlyCell

    def typed(value: Cell) -> object:
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        cell = WriteOnlyCell(sheet, printable(value)[:_MAX_CELL])
        cell.data_type = "s"  # Even if it begins with "=".
        return cell

    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("identified")
    sheet.freeze_panes = "B2"
    for cells in table:
        sheet.append(list(map(typed, cells)))
    workbook.save(path)


def _write_json_lines(path: Path, rows: Iterable[Identification]) -> None:
    with _text_file(path) as file:
        file.writelines(json.dumps(asdict(row)) + "\n" for row in rows)


def _write_json(path: Path, rows: Iterable[Identification]) -> None:
    with _text_file(path) as file:
        file.write("[")
        for number, row in enumerate(rows):
            file.write((",\n" if number else "\n") + json.dumps(asdict(row)))
        file.write("\n]\n")


def _text_file(path: Path) -> IO[str]:
    return open(path, "w", encoding="ascii", newline="\n")


TABLE_WRITERS = {"csv": _write_csv, "xlsx": _write_xlsx}
_JSON_WRITERS = {"json": _write_json, "jsonl": _write_json_lines}
