import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.errors import UsageError
from coverindex.options import DEFAULT_WORKS, STATUSES
from coverindex.outputs import check_destination, is_stream
from coverindex.platform.paths import openable
from coverindex.results import Identification

_ROWS_AT_ONCE = 5000


def identify(
    index: arguments.IndexOrServer,
    sources: Annotated[list[str], arguments.paths("SOURCE", "Recordings, folders and manifests.")],
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the sheet as CSV.")
    ] = None,
    xlsx: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the sheet as a workbook.")
    ] = None,
    to: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write it as .csv, .xlsx, .json or .jsonl."
        ),
    ] = None,
    journal: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Keep finished rows here, to go on after a kill.",
            show_default="beside the sheet, until that is written",
        ),
    ] = None,
    top: Annotated[int, typer.Option(min=2, help="Works in each JSON row.")] = DEFAULT_WORKS,
    threshold: Annotated[
        float | None, typer.Option(help="The largest E-value that is a match.")
    ] = None,
    review_threshold: Annotated[
        float | None, typer.Option(help="The largest E-value that is for review.")
    ] = None,
    shortlist: arguments.Shortlist = None,
    where: arguments.Where = None,
    column: arguments.Columns = None,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    allow_partial: arguments.AllowPartial = False,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    scores: arguments.Scores = False,
    encoding: arguments.Encoding = None,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """Say which work each recording is, with one row for each input, in order.

    With a sheet to write, the same command finishes an interrupted run.
    """
    from coverindex.sources.reviewed_sheets import check_not_reviewed
    from coverindex.sources.sheets import RowSpool

    named = (csv, "xlsx" if csv and csv.suffix.lower() == ".xlsx" else "csv"), (xlsx, "xlsx")
    sheets = [(path, kind) for path, kind in (*named, (to, None)) if path]
    taken: list[str | Path] = [*sources]
    for path in filter(None, [*(path for path, _ in sheets), journal]):
        check_destination(path, taken)
        taken.append(path)
    for path, _ in sheets:
        check_not_reviewed(path)
    if to and to.suffix.lower() not in (".csv", ".xlsx", ".json", ".jsonl"):
        raise UsageError(f"{to}: name the output .csv, .xlsx, .json or .jsonl")
    beside = next((Path(f"{path}.journal") for path, _ in sheets if not is_stream(path)), None)
    counts: Counter[str] = Counter()
    told: set[str] = set()
    with closing(RowSpool()) as spool:
        with (
            arguments.open_index(index, scheduler=scheduler) as opened,
            output.progress_bar("identifying") as progress,
        ):
            rows = opened.identify(
                sources,
                top=top,
                threshold=threshold,
                review_threshold=review_threshold,
                shortlist=shortlist,
                allow_partial=allow_partial,
                where=where,
                features=arguments.feature_options(frame_rate, variable, first_pitch, audio_track),
                workers=workers,
                progress=progress,
                scores=scores,
                encoding=encoding,
                columns=arguments.column_names(column),
                journal=journal or beside,
                words=arguments.transcriber(words, model, device),
            )
            with closing(rows):
                for row in rows:
                    _tell_of(row, told, as_json)
                    counts[row.status] += 1
                    spool.append(row)
        for path, kind in sheets:
            _write(path, kind, spool, all_failed=set(counts) == {"error"})
        if not sheets and not as_json:
            _print_rows(spool)
    if beside and not journal:
        os.unlink(openable(beside))
    summary = ", ".join(f"{counts[status]:,} {status}" for status in STATUSES if counts[status])
    output.tell("note", f"{output.counted(counts.total(), 'row')}: {summary}")
    if counts["error"]:
        raise typer.Exit(1)


def _write(
    path: Path, kind: str | None, rows: Iterable[Identification], *, all_failed: bool
) -> None:
    from coverindex.sources.reviewed_sheets import check_not_reviewed
    from coverindex.sources.sheets import write_sheet

    if all_failed and os.path.exists(openable(path)) and not is_stream(path):
        output.tell("note", f"{path}: is left as it was, since no input could be read")
    else:
        check_not_reviewed(path)  # Someone may have typed in it during the run.
        write_sheet(path, rows, kind=kind)


def _tell_of(row: Identification, told: set[str], as_json: bool) -> None:
    for warning in row.warnings:
        if warning not in told:  # One about the index comes with every row.
            told.add(warning)
            output.tell("warning", warning)
    if row.error:
        output.tell("error", f"{row.query}: {row.error}")
    if as_json:
        output.print_json(row)


def _print_rows(rows: Iterable[Identification]) -> None:
    table: list[tuple[str, ...]] = [("query", "status", "E-value", "work", "title and writers")]
    for cells in _cells(rows):
        table.append(cells)
        if len(table) == _ROWS_AT_ONCE:
            output.print_table(table)
            table = []
    output.print_table(table)


def _cells(rows: Iterable[Identification]) -> Iterator[tuple[str, ...]]:
    for row in rows:
        if row.status in ("none", "error"):
            yield Copyable(row.query), row.status, "", "", ""
        else:
            work = row.works[0]
            found = f"{work.e_value:.2g}", Copyable(work.work), output.work_credit(work.metadata)
            yield Copyable(row.query), row.status, *found
