import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.errors import InputError, UsageError
from coverindex.escaping import clock, printable
from coverindex.options import check_threshold
from coverindex.outputs import check_destination, check_picture, write_file
from coverindex.results import ScanResult
from coverindex.sources.excerpts import checked_excerpt

_STANDARD_OUTPUT = Path("-")


def _destination(metavar: str, what: str) -> Any:
    return typer.Option(metavar=metavar, help=f"Write {what} here; - for standard output.")


def scan(
    index: arguments.IndexOrServer,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE", help="Recordings of up to 24 hours; - for standard input."),
    ],
    start: arguments.Start = None,
    end: arguments.End = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="False occurrences to put up with in an hour of music.",
            show_default="0.5, or 0.02 a track if that is less",
        ),
    ] = None,
    csv: Annotated[Path | None, _destination("OUT.csv", "the occurrences as CSV")] = None,
    cue: Annotated[Path | None, _destination("OUT.cue", "a CUE sheet")] = None,
    labels: Annotated[Path | None, _destination("OUT.txt", "Audacity labels")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the timeline (PNG, SVG or PDF).")
    ] = None,
    where: arguments.Where = None,
    scheduler: arguments.Scheduler = None,
    allow_partial: arguments.AllowPartial = False,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    as_json: arguments.Json = False,
) -> None:
    """List every work of an index that is heard in a concert, a mix or a broadcast, with times."""
    check_threshold(threshold)
    checked_excerpt(start, end)
    if len(files) > 1 and (cue or labels or plot):
        raise UsageError("--cue, --labels and --plot describe one recording: give one FILE")
    _check_outputs([path for path in (csv, cue, labels) if path], plot, files, as_json)
    piped = _STANDARD_OUTPUT in (csv, cue, labels)
    to_files = plot or {csv, cue, labels} - {None, _STANDARD_OUTPUT}
    recordings, results = arguments.recordings(files), []
    options: dict[str, Any] = {
        "threshold": threshold,
        "allow_partial": allow_partial,
        "where": where,
    }
    options["features"] = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    with arguments.open_index(index, scheduler=scheduler) as opened:
        for recording in recordings:
            try:
                with output.progress_bar("scanning", counting=False) as bar:
                    result = opened.scan(recording, start=start, end=end, progress=bar, **options)
            except InputError as error:
                output.tell("error", error)
                continue
            results.append(result)
            if not to_files:
                _show(result, as_json, table=not piped)
    # Files come first, so that they are written even if nobody reads standard output.
    written = not results or _write_outputs(results, csv, cue, labels, plot)
    for result in results if to_files else ():
        _show(result, as_json, table=not piped)
    if len(results) < len(recordings) or not written:
        raise typer.Exit(1)


def _show(result: ScanResult, as_json: bool, *, table: bool) -> None:
    for warning in result.warnings:
        output.tell("warning", warning)
    if as_json:
        output.print_json(result)
    elif table:
        print_timeline(result)


def _check_outputs(texts: list[Path], plot: Path | None, files: list[str], as_json: bool) -> None:
    """Refuse now what would otherwise fail after hours of work."""
    if texts.count(_STANDARD_OUTPUT) + as_json > 1:
        raise UsageError("standard output can take only one of --json, --csv, --cue and --labels")
    taken: list[str | Path] = list(files)
    for path in [path for path in texts if path != _STANDARD_OUTPUT] + ([plot] if plot else []):
        check_destination(path, taken)
        taken.append(path)
    if plot:
        check_picture(plot)


def _write_outputs(
    results: list[ScanResult],
    csv: Path | None,
    cue: Path | None,
    labels: Path | None,
    plot: Path | None,
) -> bool:
    """Whether all were written. One that fails does not cost the others."""
    from coverindex.timeline import writing

    def draw(path: Path) -> None:
        from coverindex.timeline.drawing import draw_timeline  # Matplotlib is slow to import.

        draw_timeline(results[0], path)

    def write_cue_sheet(path: Path) -> None:
        _write(path, writing.as_cue_sheet(results[0], path.parent), marked=True)
        name, exact = writing.cue_file_name(results[0].query, path.parent)
        if not exact:
            cause = f"a CUE sheet cannot name {results[0].query}; it expects the audio as {name}"
            warnings.append(f"{path}: {cause}")

    # Excel needs the mark to see UTF-8, and so do players in a CUE sheet. Audacity does not.
    writers: list[tuple[Path | None, Callable[[Path], None]]] = [
        (csv, lambda path: _write(path, writing.as_csv(results), marked=True)),
        (cue, write_cue_sheet),
        (labels, lambda path: _write(path, writing.as_labels(results[0]), marked=False)),
        (plot, draw),
    ]
    warnings: list[str] = []
    errors = []
    for path, write in sorted(writers, key=lambda writer: writer[0] == _STANDARD_OUTPUT):
        try:
            if path:
                write(path)
        except InputError as error:
            errors.append(error)
    for kind, messages in ("warning", warnings), ("error", errors):
        for message in messages:
            output.tell(kind, message)
    return not errors


def _write(path: Path, text: str, *, marked: bool) -> None:
    if path != _STANDARD_OUTPUT:
        write_file(path, text.encode("utf-8-sig" if marked and not text.isascii() else "utf-8"))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(newline="")  # CSV brings its own line ends.
    sys.stdout.write(text)


def print_timeline(result: ScanResult) -> None:
    """A line that sums the scan up, and a table of its occurrences."""
    found = result.occurrences
    what = output.counted(len(found), "occurrence") if found else "nothing found"
    length, tracks = clock(result.length), output.counted(result.tracks, "track")
    partial = output.PARTIAL * result.partial
    print(f"{printable(result.query)}: {what} in {length}, of {tracks}{partial}")
    if not found:
        return
    header = (
        "start",
        "end",
        "heard",
        "E-value",
        "key",
        "tempo",
        "in match",
        "id",
        "artist and title" * any(output.credit(one.metadata) for one in found),
        "other versions" * any(one.other_versions for one in found),
    )
    rows = [
        (
            clock(one.start),
            clock(one.end),
            "copy" if one.same_recording else "chords only" if one.chords_only else "version",
            *output.evidence_cells(one),
            output.span(one.passage_b),
            Copyable(one.id),
            output.credit(one.metadata),
            Copyable(", ".join(other.id for other in one.other_versions)),
        )
        for one in found
    ]
    output.print_table([header, *rows])
    print()
