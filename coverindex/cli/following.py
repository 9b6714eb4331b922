"""`scan --follow`: prints and stores each line of a stream's timeline as soon as it is settled."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from coverindex.cli import output
from coverindex.errors import InputError
from coverindex.escaping import clock, printable
from coverindex.outputs import write_text
from coverindex.results import Occurrence
from coverindex.timeline.sheets import Line, Log, kind_of, row_of


def write_lines(
    name: str,
    lines: Iterable[Line],
    csv: Path | None,
    totals: Path | None,
    *,
    as_json: bool,
    unknown: bool,
) -> None:
    """Add each line to `csv`, renew `totals`, and print it, unless `csv` already had it."""
    with closing(Log(csv)) as log:
        if totals:
            write_text(totals, log.totals.as_csv())
        is_behind = False
        for line in lines:
            if (kind_of(line) == "unknown" and not unknown) or not log.add(row_of(name, line)):
                continue
            if totals and (is_behind or isinstance(line, Occurrence)):
                try:
                    write_text(totals, log.totals.as_csv())
                    is_behind = False
                except InputError as error:  # Someone may be looking at it. The station plays on.
                    if not is_behind:
                        output.tell("warning", f"{error}. It is tried again with the next line")
                    is_behind = True
            _show(name, line, as_json, unknown=unknown, table=csv != Path("-"))
        if totals and is_behind:
            write_text(totals, log.totals.as_csv())


def _show(name: str, line: Line, as_json: bool, *, unknown: bool, table: bool) -> None:
    kind = kind_of(line)
    start, end = line.started_at or clock(line.start), line.ended_at or clock(line.end)
    if kind == "missing":
        output.tell("warning", f"{name}: the sound from {start} to {end} is missing")
    if as_json and (isinstance(line, Occurrence) or unknown):
        output.print_json({"query": name, "kind": kind, **vars(line)})
    elif table and not as_json:
        track = (line.id, output.credit(line.metadata)) if isinstance(line, Occurrence) else ()
        print(printable("  ".join([start, end, kind.ljust(7), *track]).rstrip()), flush=True)
