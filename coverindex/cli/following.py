"""`scan --follow`: prints and stores each line of a stream's timeline as soon as it is settled."""

from collections.abc import Iterable
from pathlib import Path

from coverindex.cli import output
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
    piped = csv == Path("-")
    log = Log(Path("/dev/stdout") if piped else csv)
    if totals:
        write_text(totals, log.totals.as_csv())
    for line in lines:
        kind, is_occurrence = kind_of(line), isinstance(line, Occurrence)
        if (kind == "unknown" and not unknown) or not log.add(row_of(name, line)):
            continue
        if totals and is_occurrence:
            write_text(totals, log.totals.as_csv())
        start, end = line.started_at or clock(line.start), line.ended_at or clock(line.end)
        if kind == "missing":
            output.tell("warning", f"{name}: the sound from {start} to {end} is missing")
        if as_json and (is_occurrence or unknown):
            output.print_json({"query": name, "kind": kind, **vars(line)})
        elif not (as_json or piped):
            track = (line.id, output.credit(line.metadata)) if isinstance(line, Occurrence) else ()
            print(printable("  ".join([start, end, kind.ljust(7), *track]).rstrip()), flush=True)
