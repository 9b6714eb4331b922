from typing import Annotated, Any

import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.errors import InputError, UnknownTrackError, UsageError
from coverindex.escaping import printable
from coverindex.options import DEFAULT_TOP, METHODS, QueryOptions
from coverindex.results import QueryResult
from coverindex.sources.excerpts import WHOLE, checked_excerpt


def query(
    index: arguments.IndexOrServer,
    files: Annotated[
        list[str] | None,
        arguments.paths("FILE", "Audio, MIDI or feature files; - for standard input."),
    ] = None,
    ids: Annotated[
        list[str] | None, typer.Option("--id", help="Query with a stored track; may be repeated.")
    ] = None,
    text: Annotated[
        str | None, typer.Option(metavar="LINE", help="Search the stored words for a typed line.")
    ] = None,
    start: arguments.Start = None,
    end: arguments.End = None,
    top: Annotated[int, typer.Option(min=1, help="How many matches to list.")] = DEFAULT_TOP,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = "fused",
    shortlist: arguments.Shortlist = None,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Rerank every track.")] = False,
    threshold: arguments.Threshold = None,
    scheduler: arguments.Scheduler = None,
    allow_partial: arguments.AllowPartial = False,
    where: arguments.Where = None,
    fold_copies: Annotated[
        bool | None,
        typer.Option(
            help="List the copies of the recording itself as one match.",
            show_default="in the table, but not with --json",
        ),
    ] = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """Find the versions of each recording in an index."""
    if text is not None:
        if files or ids or start or end:
            raise UsageError("--text takes the place of a FILE, --id, --start and --end")
        with arguments.open_index(index, scheduler=scheduler) as opened:
            found = opened.query_text(
                text, top=top, threshold=threshold, allow_partial=allow_partial, where=where
            )
        _show(found, as_json)
        return
    if not files and not ids:
        raise UsageError("give a FILE to query with, or --id ID, or --text LINE")
    if checked_excerpt(start, end) != WHOLE and ids:
        raise UsageError("--start and --end are for a FILE, not for --id")
    given: list[tuple[Any, bool]] = [(file, False) for file in arguments.recordings(files or [])]
    folds = not as_json if fold_copies is None else fold_copies
    options: dict[str, Any] = vars(
        QueryOptions(
            top, method, shortlist, exhaustive, threshold, allow_partial, folds, tuple(where or ())
        )
    )
    options = options | {"words": arguments.transcriber(words, model, device)}
    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    failed = False
    with arguments.open_index(index, scheduler=scheduler) as opened:
        for name, stored in given + [(i, True) for i in ids or []]:
            try:
                if stored:
                    result = opened.query_id(arguments.stored_id(opened, name), **options)
                else:
                    result = opened.query(name, features=features, start=start, end=end, **options)
            except (InputError, UnknownTrackError) as error:
                output.tell("error", error)
                failed = True
                continue
            _show(result, as_json)
    if failed:
        raise typer.Exit(1)


def _show(result: QueryResult, as_json: bool) -> None:
    for warning in result.warnings:
        output.tell("warning", warning)
    if as_json:
        output.print_json(result)
    elif result.method == "text":
        _print_text_result(result)
    else:
        print_result(result)


def _print_text_result(result: QueryResult) -> None:
    rows = [
        (
            match.rank,
            f"{1 - match.distance:.0%}",
            Copyable(match.id),
            output.credit(match.metadata),
            "".join(output.phrases(match)[:1]).removeprefix("- / ").removeprefix("- "),
        )
        for match in result.matches
    ]
    if rows:
        output.print_table([("#", "of the line", "id", "artist and title", "words"), *rows])
    else:
        print("No track has these words.")


def print_result(result: QueryResult) -> None:
    versions = sum(1 + len(match.copies) for match in result.matches if match.same_work)
    found = (
        f"{output.counted(versions, 'recording')} of this work" if versions else "no version found"
    )
    if all(match.same_work for match in result.matches) and 0 < versions < result.tracks:
        found = f"at least {found}"
    partial = output.PARTIAL * result.partial
    print(
        f"{printable(result.query)}: {found} in {output.counted(result.tracks, 'track')}{partial}"
    )
    if not result.matches:
        return
    header = (
        "#",
        "same work",
        "distance",
        "E-value",
        "key",
        "tempo",
        "in query",
        "in match",
        "id",
        "artist and title" * any(output.credit(match.metadata) for match in result.matches),
    )
    rows = [
        (
            match.rank,
            output.verdict(match),
            f"{match.distance:.3f}",
            *output.evidence_cells(match),
            output.span(match.passage_a),
            output.span(match.passage_b),
            Copyable(match.id),
            output.credit(match.metadata),
        )
        for match in result.matches
    ]
    output.print_table([header, *rows])
    for match in result.matches:
        for phrase in output.phrases(match)[:3] if match.same_work else ():
            print(f"Row {match.rank} shares {printable(phrase)}")
        if match.copies:
            total = len(match.copies) + 1
            print(f"Row {match.rank} stands for {total:,} copies; --no-fold-copies lists them.")
    print()
