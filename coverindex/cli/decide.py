from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.errors import UsageError
from coverindex.escaping import clock, printable
from coverindex.results import DecidedRecording

_UNDO = "undo"
_WORDS = {"same": "the same work", "different": "not the same work", "unsure": "unsure"}


def decide(
    index: arguments.IndexFolder,
    a: Annotated[str | None, Argument(metavar="A", help="A file, or a track's id.")] = None,
    b: Annotated[str | None, Argument(metavar="B", help="Another.")] = None,
    decision: Annotated[
        str | None, Argument(metavar="DECISION", help="same, different, unsure or undo.")
    ] = None,
    sheet: Annotated[
        Path | None,
        Option(metavar="FILE", help="Record the column `decision` of a sheet of identify."),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="NAME", help="Who decides.", show_default="your login name")
    ] = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    encoding: arguments.Encoding = None,
    as_json: arguments.Json = False,
) -> None:
    """Record whether two recordings are the same work. Later answers follow it."""
    if sheet is None and a is not None and b is None and Path(a).is_file():
        raise UsageError(f"give a second recording and a decision, or write --sheet {a}")
    if sheet is not None:
        if a is not None:
            raise UsageError("give --sheet, or two recordings and a decision, but not both")
        with arguments.open_folder(index) as opened:
            return output.finish_adding(
                opened.decide_sheet(sheet, by=by, encoding=encoding), as_json
            )
    if a is None or b is None or decision not in (*_WORDS, _UNDO):
        raise UsageError("give two files or ids, and then same, different, unsure or undo")
    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    with arguments.open_folder(index) as opened:
        mark = None if decision == _UNDO else decision
        made = opened.decide(a, b, mark, by=by, features=features)
    said = _WORDS.get(decision or "", "undecided again")
    output.finish(made, printable(f"{made.a.name} and {made.b.name}: {said}"), as_json)


def decisions(
    index: arguments.IndexFolder,
    history: Annotated[
        bool, Option("--history", help="Also those that were changed or undone.")
    ] = False,
    as_json: arguments.Json = False,
) -> None:
    """List the decisions, oldest first, with who made them and when."""
    with arguments.open_folder(index) as opened:
        found = opened.decisions(history=history)
    if as_json:
        for one in found:
            output.print_json(one)
    elif found:
        rows = [(m.time, m.by or "-", m.decision or _UNDO, _cell(m.a), _cell(m.b)) for m in found]
        output.print_table([("time", "by", "decision", "A", "B"), *rows])
    else:
        output.tell("note", "there are no decisions")


def _cell(recording: DecidedRecording) -> str:
    part = recording.part
    return Copyable(recording.name + (f" ({clock(part[0])}-{clock(part[1])})" if part else ""))
