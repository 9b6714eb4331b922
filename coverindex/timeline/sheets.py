"""Writes timelines as CSV: a row for each line, the totals by work, and a log that grows."""

import csv
import io
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

from coverindex.errors import InputError
from coverindex.escaping import spreadsheet_text
from coverindex.outputs import is_stream
from coverindex.platform.files import flush
from coverindex.platform.paths import openable
from coverindex.results import Occurrence, ScanResult, Unidentified
from coverindex.sources.audio.live import is_url
from coverindex.sources.labels import labelled

Line = Occurrence | Unidentified
Row = dict[str, Any]  # By column. Its text is already escaped.

_EVIDENCE = "transposition", "tempo_ratio", "e_value", "score", "same_recording", "chords_only"
COLUMNS = (
    *("query", "start", "end", "id", "title", "artist", *_EVIDENCE),
    *("match_start", "match_end", "other_versions", "heard", "seconds", "started_at", "ended_at"),
    *("work", "work_title", "writers", "iswc", "isrc", "gaps", "confirmed"),
)
_SUMS = "plays", "seconds", "copy_plays", "copy_seconds", "version_plays", "version_seconds"
_SAME_LINE_SECONDS = 10  # A restart may put an edge this much elsewhere.


def lines_of(result: ScanResult, *, unknown: bool) -> list[Line]:
    """Return the occurrences and missing sound in time order, and the `unknown` music if asked."""
    others = [line for line in result.unidentified if unknown or line.kind == "missing"]
    lines: list[Line] = [*result.occurrences, *others]
    return sorted(lines, key=lambda line: line.start)


def kind_of(line: Line) -> str:
    """Return what the column `heard` says of a line."""
    if isinstance(line, Unidentified):
        return line.kind
    return "copy" if line.same_recording else "chords only" if line.chords_only else "version"


def row_of(query: str, line: Line) -> Row:
    """Return the cells of a line in the recording `query`, with times in seconds."""
    row: Row = {name: getattr(line, name) for name in ("start", "end", "started_at", "ended_at")}
    row |= {"query": query, "heard": kind_of(line), "seconds": round(line.end - line.start, 2)}
    if isinstance(line, Occurrence):
        row |= {name: getattr(line, name) for name in ("id", "work", "seconds", "confirmed")}
        if line.components:  # A passage that a person has named was never measured.
            row |= {name: getattr(line, name) for name in _EVIDENCE}
        row |= {name: line.metadata.get(name) for name in ("title", "artist")}
        row |= {name: line.work_metadata.get(name) for name in ("writers", "iswc")}
        row |= {
            "work_title": line.work_metadata.get("title"),
            "isrc": labelled(line.metadata, "isrc") * line.same_recording,  # A version has its own.
            "match_start": line.passage_b and line.passage_b.start,
            "match_end": line.passage_b and line.passage_b.end,
            "other_versions": " | ".join(other.id for other in line.other_versions),
            "gaps": " | ".join(f"{gap.start} to {gap.end}" for gap in line.gaps),
        }
    return {k: spreadsheet_text(cell) if isinstance(cell, str) else cell for k, cell in row.items()}


def rows_of(results: Sequence[ScanResult], *, unknown: bool = False) -> list[Row]:
    return [row_of(one.query, line) for one in results for line in lines_of(one, unknown=unknown)]


def as_csv(rows: Iterable[Row], columns: Sequence[str] = COLUMNS, *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


class Totals:
    """The plays and the play time of each work, with copies and versions also apart."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._names: dict[str, Row] = {}
        self._sums: dict[str, Counter[str]] = defaultdict(Counter)
        for row in rows:
            self.add(row)

    def add(self, row: Row) -> None:
        if work := row.get("work"):
            names = {"title": row["work_title"], "writers": row["writers"], "iswc": row["iswc"]}
            self._names[work] = {"work": work, **names}
            play: dict[str, Any] = {"plays": 1, "seconds": float(row["seconds"])}
            kind = "copy" if row["heard"] == "copy" else "version"
            self._sums[work].update(play | {f"{kind}_{key}": one for key, one in play.items()})

    def as_csv(self) -> str:
        """Return a row for each work, the longest played first."""
        works = sorted(self._sums, key=lambda work: (-self._sums[work]["seconds"], work))
        rows = (
            self._names[w] | {key: round(self._sums[w][key], 2) for key in _SUMS} for w in works
        )
        return as_csv(rows, ("work", "title", "writers", "iswc", *_SUMS))


class Log:
    """A CSV file to which rows are added for good, one at a time, over any number of runs.

    `totals` count the rows of earlier runs too. With no `path`, there are only the totals, and `-`
    is standard output. The file stays open until `close`, so that Excel cannot lock it meanwhile.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path = path and Path(openable(path))
        self.totals = Totals()
        self._earlier: dict[tuple[str, str, bool], list[tuple[float, float]]] = defaultdict(list)
        self._file: BinaryIO | None = None
        self._is_stream = bool(path and (path == Path("-") or is_stream(path)))
        if path and self._is_stream:
            self._append(as_csv([]))
        elif path and path.exists() and path.stat().st_size:
            self._read(path)
            self._append("")
        elif path:
            self._append("\ufeff" + as_csv([]))  # Excel needs the mark to see UTF-8.

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # Only after a write that failed, and was reported.
                self._file.close()

    def add(self, row: Row) -> bool:
        """Put a row on the disk, unless an earlier run did. Returns whether it is new."""
        key, (start, end) = _identity(row)
        earlier = self._earlier.get(key, ())
        if any(max(abs(start - a), abs(end - b)) <= _SAME_LINE_SECONDS for a, b in earlier):
            return False
        self._append(as_csv([row], header=False))
        self.totals.add(row)
        return True

    def _read(self, path: Path) -> None:
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]
        try:
            rows = csv.DictReader(io.StringIO(whole.decode("utf-8-sig"), newline=""))
            if rows.fieldnames != list(COLUMNS):
                raise ValueError("its header is not that of a scan, with commas between the names")
            for row in rows:
                key, times = _identity(row)
                self._earlier[key].append(times)
                self.totals.add(row)
        except (ValueError, TypeError, csv.Error) as error:
            raise InputError(path, f"cannot be continued ({error}); name a new file") from None
        if len(whole) < len(data):  # A row that a crash cut short.
            os.truncate(path, len(whole))

    def _append(self, text: str) -> None:
        if not self._path:
            return
        try:
            if self._path == Path("-"):
                file = sys.stdout.buffer
            else:
                file = self._file = self._file or open(self._path, "ab")  # noqa: SIM115
            file.write(text.encode())
            if self._is_stream:
                file.flush()
            else:
                flush(file)
        except OSError as error:
            raise InputError(self._path, f"cannot be written: {error.strerror}") from None


def check_not_a_log(path: Path) -> None:
    """Raise `InputError` if the file, which is about to be replaced, lists what a stream played.

    That cannot be scanned again. A pipe counts only with clock times, as it may carry any file.
    """
    if is_stream(path):
        return
    with suppress(OSError, ValueError, csv.Error):  # It is not there, or is no scan's.
        with open(openable(path), encoding="utf-8-sig", newline="") as file:
            if file.readline(4096).rstrip() != ",".join(COLUMNS):
                return
            rows = csv.DictReader(file, COLUMNS)
            sources = {row["query"] for row in rows if row["started_at"]}
        if any(is_url(one) or one == spreadsheet_text("-") for one in sources):
            cause = "holds the plays of a stream, which this would erase"
            raise InputError(path, f"{cause}; name another file, or add to it with --follow")


def _identity(row: Row) -> tuple[tuple[str, str, bool], tuple[float, float]]:
    """Return what a row names, and its start and end: by the clock if it has one."""
    dated = bool(row["started_at"])
    start, end = (
        datetime.fromisoformat(row[f"{edge}ed_at"]).timestamp() if dated else float(row[edge])
        for edge in ("start", "end")
    )
    return (row["query"], row.get("work") or row["heard"], dated), (start, end)
